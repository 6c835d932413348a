"""Models that were trained on a user's own loss, which the options that rank answers ignore."""

import contextlib
import json
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..support.checks import warn

ATTRIBUTE = "_own_loss"


def own_loss_of(model: nn.Module) -> str | None:
    """The name of the user's loss that the model was last trained on, if any."""
    return vars(model).get(ATTRIBUTE)


def mark_own_loss(model: nn.Module, name: str | None) -> None:
    """Note the loss on a model and on its parts, as one of ours may be inside a user's."""
    for part in model.modules():
        if name is not None or ATTRIBUTE in vars(part):
            vars(part)[ATTRIBUTE] = name


def stored_own_loss(contents: dict[str, Any], path: Path) -> str | None:
    """The loss that a checkpoint names. Up to release 0.3, only its run folder did."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        if "loss" in contents["training"]:
            return contents["training"]["loss"]
        if path.name in ("model.pt", "last.ckpt"):
            return json.loads(path.with_name("run.json").read_bytes())["loss"]
    return None


def warn_of_ranking(model: Any, layers: int | str | None, starts: int, **others: bool) -> None:
    """Warn of the options that would undo such a model's training."""
    if (loss := own_loss_of(model)) is None or torch.compiler.is_compiling():
        return
    deeper = isinstance(layers, str) or (layers or 0) > len(model.layers)
    given = {f"layers={layers!r}": deeper, f"starts={starts}": starts > 1} | others
    if ranking := [name for name, ranks in given.items() if ranks]:
        warn(
            f"the model was trained on your own loss {loss}, but {' and '.join(ranking)} chooses "
            "or improves its answers by the objective alone, which can undo what it has learned; "
            "run it at its own depth, from its one start and without refine"
        )
