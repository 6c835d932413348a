"""The compiled CPU path. It repeats what the torch code defines, for inference only.

Nothing outside this folder knows more of it than these names.
"""

from .calls import advance, unfold
from .choice import BACKENDS, chosen

__all__ = ["BACKENDS", "advance", "chosen", "unfold"]
