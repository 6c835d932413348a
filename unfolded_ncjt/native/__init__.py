"""The compiled CPU path. It repeats what the torch code defines, for inference only.

Nothing outside this folder knows more of it than these names.
"""

from .calls import advance, standing
from .choice import BACKENDS, chosen
from .direct import Answer, Call, Start
from .jobs import LayerSpec, Model

__all__ = [
    "BACKENDS",
    "Answer",
    "Call",
    "LayerSpec",
    "Model",
    "Start",
    "advance",
    "chosen",
    "standing",
]
