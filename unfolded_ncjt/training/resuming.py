"""Checks that a resumed run has the settings, the model and the loss that it began with."""

import copy
import math
from dataclasses import replace
from typing import Any

import torch

from ..problem.criteria import SUM_RATE
from ..problem.precoders import precoder_shape
from ..scoring.feasibility import ap_powers
from ..support.checks import InputError
from ..support.torch_files import load_weights_only
from ..unfolded.checkpoints import checked_contents, require_fit, restore
from ..unfolded.standard import is_standard
from .aim import OwnCode
from .config import GAINED
from .folder import OLD_SETTINGS, RunFolder, RunRecord
from .loss import name_of
from .module import Training
from .scoring import Outcome, seeded

MAY_CHANGE = ("out", "resume", "trainer", "steps", "max_bad_steps", "workers", "replay")


def record_of(module: Training) -> RunRecord:
    """Return the record of the run that is about to start."""
    name = None if is_standard(module.model) else type(module.model).__name__
    batch_scale = module.source.batch_scale
    if (own := module.own) == OwnCode():
        return RunRecord(name, batch_scale=batch_scale)
    problem, aim = module.validation[0].problem, module.aims[module.validation[0].objective]
    weights = problem.weights
    rates = torch.linspace(0.1, 9, weights.numel(), dtype=weights.dtype).view_as(weights)
    precoders = problem.channels.new_full(precoder_shape(problem), 0.1)
    with torch.no_grad(), seeded(weights.device, 0):
        # The weights are the problem's own, as they were for the probes of earlier releases.
        plain = aim if own.loss is None else replace(aim, criteria=SUM_RATE)
        (loss,) = plain.losses(problem, [Outcome(rates, ap_powers(problem, precoders), precoders)])
    probe = float(loss.double().mean().nan_to_num())
    loss_name = None if own.loss is None else name_of(own.loss)
    return RunRecord(name, loss_name, probe, batch_scale, own.functions)


def require_same_code(before: RunRecord, now: RunRecord) -> None:
    """Refuse another model or loss. Files hold no code, so both have to be given again."""
    if (before.module is None) != (now.module is None):
        raise InputError(
            f"the run to resume trained {_described(before.module, 'model')}, not "
            f"{_described(now.module, 'model')}; resume it from Python with the same model="
        )
    probes = before.loss_probe or 0, now.loss_probe or 0
    is_alike = math.isclose(*probes, rel_tol=1e-5)
    has_functions = [record.functions is not None for record in (before, now)]
    if any(has_functions) and not (all(has_functions) and is_alike):
        raise InputError(
            f"the run to resume had {before.functions or 'no function of yours'}, which differs "
            f"from {now.functions or 'none'}; resume it from Python with the same objective= and "
            "constraints="
        )
    if (before.loss is None) != (now.loss is None) or not is_alike:
        raise InputError(
            f"the run to resume had {_described(before.loss, 'loss')}, which differs from "
            f"{_described(now.loss, 'loss')}; resume it from Python with the same loss="
        )


def require_same_run(module: Training, folder: RunFolder) -> None:
    """Refuse settings or weights that do not fit the folder's last checkpoint."""
    contents = load_weights_only(folder.last, "checkpoint")
    packed = checked_contents(contents, folder.last)
    if "progress" not in contents:
        raise InputError(f"{folder.last} holds a model, but not the state of a run")
    before = OLD_SETTINGS | packed["training"]["config"]
    now = OLD_SETTINGS | module.provenance({})["config"]
    # Earlier shipped models were not general, or not guarded, and their runs go on with today's.
    for name in GAINED:
        before[name] |= now[name]
    for name in sorted(before.keys() & now.keys() - set(MAY_CHANGE)):
        if before[name] != now[name]:
            raise InputError(
                f"{name} is {now[name]!r}, but the run to resume had {before[name]!r}; "
                "to change it, fine-tune from that run's checkpoint in a new folder"
            )
    if contents["global_step"] > module.config.steps:
        done = contents["global_step"]
        raise InputError(f"steps is {module.config.steps}, but the run has done {done} already")
    require_fit(module.model, packed, folder.last)
    if not folder.record_file.exists():
        _require_same_validation_loss(module, contents["progress"][3], folder)


def _require_same_validation_loss(
    module: Training, best: dict[str, Any], folder: RunFolder
) -> None:
    """Recognise the loss by its value on the best model, as version 1 does not store its name."""
    loss, *_ = module.measure(restore(copy.deepcopy(module.model), best, folder.last))
    if not math.isclose(loss, best["training"]["validation"]["loss"], rel_tol=1e-4, abs_tol=1e-9):
        raise InputError(
            "the run to resume had another loss, or other validation networks; resume it from "
            "Python with the same loss="
        )


def _described(name: str | None, kind: str) -> str:
    return f"the library's {kind}" if name is None else f"your own {kind} {name}"
