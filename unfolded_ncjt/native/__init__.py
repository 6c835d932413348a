"""The compiled CPU path. It repeats what the torch code defines, for inference only.

Nothing outside this folder knows more of it than these names. `problem` has the calls that take
a user's arrays, and `iterations` those that take reduced networks. Both fill a structure of `jobs`
and give it to `threads`. The C++ is in src/, where network.hpp explains the layout of the data.
"""

from .choice import BACKENDS, chosen
from .iterations import advance, benefit_and_cost, best_new_streams, regularised_zf, unroll
from .jobs import Structure, structure
from .problem import Answer, CompiledProblem, Start
from .twins import remember as remember_twins

__all__ = [
    "BACKENDS",
    "Answer",
    "CompiledProblem",
    "Start",
    "Structure",
    "advance",
    "benefit_and_cost",
    "best_new_streams",
    "chosen",
    "regularised_zf",
    "remember_twins",
    "structure",
    "unroll",
]
