"""Deciding between the native path and torch."""

import functools
import os

from ..problem.problem import Problem, needs_gradient
from ..support.checks import InputError, require_choice
from ..support.derivatives import in_transform
from . import twins
from .build import Unavailable, library, log

BACKENDS = ("auto", "native", "torch")
VARIABLE = "NCJT_BACKEND"


def chosen(
    backend: str, problem: Problem, obstacle: str | None = None, single: bool = False
) -> str:
    """Return "native" where it is wanted and can serve `problem`, and otherwise "torch".

    `obstacle` is the caller's own reason why it cannot. Asking for it by name then is an error.
    """
    if backend == "auto":
        backend = os.environ.get(VARIABLE) or "auto"
        require_choice(f"value of {VARIABLE}", backend, BACKENDS)
    if backend == "torch":
        return "torch"
    if not problem.channels.is_cpu:
        obstacle = f"the problem is on {problem.channels.device}"
    elif needs_gradient(problem) or in_transform():
        obstacle = "the problem requires gradients"
    elif obstacle is None and (change := twins.change()):
        obstacle = f"{change}, and the compiled path would not follow that"
        if backend == "auto":
            _say_once(obstacle)
    elif obstacle is None and isinstance(found := library(single), Unavailable):
        obstacle = found.reason
    if obstacle is not None and backend == "native":
        raise InputError(f"backend is 'native', but {obstacle}")
    return "native" if obstacle is None else "torch"


@functools.cache
def _say_once(obstacle: str) -> None:
    log.warning("unfolded-ncjt runs on the slower torch path, since %s", obstacle)
