"""A training run, from its settings to an exported model."""

import contextlib
import dataclasses
import logging
import pickle
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import nn

from ..files.description import describe
from ..problem.criteria import Function
from ..support.atomic import PathLike
from ..support.checks import InputError, warn
from ..support.memory import is_out_of_memory, keep_freed_memory
from ..support.settings import in_full_precision, standard_settings
from ..support.torch_files import load_weights_only
from ..unfolded.checkpoints import SHIPPED, checked_contents, load_model
from ..unfolded.model import UnfoldedModel, generalised
from ..unfolded.own_loss import mark_own_loss
from ..unfolded.standard import has_standard_forward, is_standard
from .aim import Aim, OwnCode
from .config import ARCHITECTURE, GAINED, TrainingConfig, read_settings
from .data import GPU_BATCH_SCALE, GPU_SHAPES, FromFile, source_for
from .devices import report_devices
from .folder import RunFolder, RunRecord, run_folder
from .interruptions import exiting_on_signals
from .loss import LOSSES, Loss, name_of
from .module import Training
from .resuming import record_of, require_same_code, require_same_run
from .torch_settings import training_settings
from .trainer import build_trainer, check_trainer_options

log = logging.getLogger(__name__)


def train(
    config: TrainingConfig | PathLike | None = None,
    *,
    model: nn.Module | None = None,
    loss: Loss | None = None,
    constraints: Function | None = None,
    **settings: Any,
) -> Path:
    """Train a model without labels, and return the path of the best one.

    The run uses Lightning, on CUDA if there is a GPU. It takes one device, unless `trainer` or a
    cluster's launcher asks for more. Matrix products keep full precision, whatever torch is set to,
    and those settings are left as they were.

    A step's networks depend only on the seed, the step and the process, so the same seed gives the
    same weights on the same machine and thread count. However often a run is interrupted and
    resumed, it ends with the weights of an unbroken run. Resuming with another model or loss is
    refused, and so is a change of any setting but `steps`, `trainer`, `workers`, `replay` and
    `max_bad_steps`, except that a model may become `general`. If there is nothing to resume, the
    run warns and starts afresh. A SLURM job that is requeued resumes by itself.

    The run folder holds these files:

    - `model.pt` is the model of least loss on a fixed validation set, the untrained one included.
    - `last.ckpt` is Lightning's checkpoint, for resuming. `load_model` reads it too.
    - `config.yaml` has every setting, but those of groups, antenna limits, samples, the book's
      square and GPUs only if they are set.
    - `run.json` has the format version, and says which model and loss of your own the run has.
    - The event files give TensorBoard the validation score, its share of that of `rwmmse-lsa`, the
      score after each layer, the norm of the gradient, and the numbers of skipped steps and of
      failed factorisations.

    Args:
        config: a `TrainingConfig`, or the path of a YAML file of its settings.
        model: any module from a `Problem` to precoders [B, I, K, M, D], which ends up with the best
            weights. By default an `UnfoldedModel` is built from the settings. The problem that it
            gets has no `true_channels`, and its size varies unless each range has one value. If
            `forward` has an argument `precision` or `objective`, it gets the run's. The output is
            scored after `make_feasible`, with a warning if it was infeasible. The module's random
            draws are seeded by the step, but you seed its initial weights. With `checkpoint`, those
            weights are loaded into it first. To resume, pass the module again. For a problem with
            samples in S subbands, its precoders are [B, S, I, K, M, D].
        loss: a function from rates [B, K] in bit/s/Hz and weights [B, K] to one loss per network
            [B]. It also decides which model is the best. The default is −ln of the WSR, or of the
            geometric-mean or least rate under a fair `objective`. To resume, pass it again.
            Options that rank answers, such as `layers="auto"`, do not know it, and warn of that. It
            also gets those of `precoders`, `powers` [B, I] and `problem` for which it has further
            arguments of these names, without defaults.
        constraints: a function of rates and powers, as for `solve`. The loss charges for what it
            misses. The setting `objective` may be such a function too. Both must take networks of
            every size that is drawn. To resume, pass them again.
        **settings: those of `TrainingConfig`, which override `config`.

    Returns:
        The path of `model.pt`, which `load_model` and the `checkpoint` of `solve` take.

    Raises:
        InputError: if a setting is bad, the folder holds another run, a batch does not fit in
            memory, or `max_bad_steps` steps in a row are not finite.
        SystemExit: with status 130 on Ctrl-C and 143 on SIGTERM, once the current step is finished
            and saved. A second Ctrl-C exits at once.
    """
    objective = settings.pop("objective") if callable(settings.get("objective")) else None
    config = _resolve(config, settings)
    # The library's own loss for the run's objective is no loss of the user's.
    own = OwnCode(None if loss is LOSSES.get(config.objective) else loss, objective, constraints)
    for _, kind in config.kinds():
        Aim.of(config, kind.objective, own)  # a fault is found before a folder is made
    check_trainer_options(config.trainer)
    keep_freed_memory()
    # A user's own model or loss may count on a default of float64.
    is_own = own != OwnCode() or (model is not None and not is_standard(model))
    keeps_double = is_own and torch.get_default_dtype() == torch.float64
    with standard_settings():
        model = _initial_model(config, model)
    _warn_of_unused_depths(config, model)
    with training_settings(torch.float64 if keeps_double else torch.float32):
        return _run(config, model, own)


@in_full_precision
def _run(config: TrainingConfig, model: nn.Module, own: OwnCode) -> Path:
    if is_standard(model):
        config = config.model_copy(update=dataclasses.asdict(model.architecture))
    with run_folder(config) as folder, contextlib.ExitStack() as stack:
        trainer = build_trainer(config, folder)
        module = _set_up(model, config, own, folder, trainer.strategy.root_device)
        if trainer.is_global_zero:
            stack.enter_context(folder.locked(config.resume))
            _begin(module, folder)
            report_devices(trainer, config)
        if any(weight.requires_grad for weight in model.parameters()):
            _fit(trainer, module, folder)
        else:
            module.classic_wsr = module.reference_score()
            module.validate()
    if trainer.is_global_zero and module.best:
        _report(module)
    return folder.export


def _set_up(
    model: nn.Module, config: TrainingConfig, own: OwnCode, folder: RunFolder, device: torch.device
) -> Training:
    """Build the Lightning module. A resumed run keeps its batches, even on another device."""
    on_gpu = device.type != "cpu"
    scale = GPU_BATCH_SCALE if on_gpu else 1
    if on_gpu and config.channels is None and "shapes" not in config.model_fields_set:
        config = config.model_copy(update={"shapes": GPU_SHAPES})
    if config.replay and not on_gpu:
        warn("replay is ignored, as it needs a GPU")
    if config.resume and folder.settings.exists():
        scale = (folder.saved_record() or RunRecord()).batch_scale
    mark_own_loss(model, None if own.loss is None else name_of(own.loss))
    return Training(model, config, source_for(config, scale), own, folder.export)


def _begin(module: Training, folder: RunFolder) -> None:
    """Check a run that is resumed, log what will happen, and write the run's record."""
    source, record = module.source, record_of(module)
    if isinstance(source, FromFile):
        log.info("%s\n%d more are held out", describe(source.training), len(source.held_out))
    if module.config.resume:
        require_same_code(folder.saved_record() or record, record)
        if folder.last.exists():
            require_same_run(module, folder)
        else:
            warn(f"{folder.path} holds no checkpoint to resume, so this run starts afresh")
    log.info("Training in %s precision, into %s", module.config.precision, folder.path)
    folder.write_record(_saveable_settings(module), record, module.validation[0].problem)


def _fit(trainer: lightning.Trainer, module: Training, folder: RunFolder) -> None:
    """Run the steps, and leave the best weights in the model, on the device that it came on."""
    device = next(module.model.parameters()).device
    last = folder.last if module.config.resume and folder.last.exists() else None
    spawns = getattr(trainer.strategy, "_start_method", None) == "spawn"
    if spawns:
        _require_picklable(module)
    try:
        with warnings.catch_warnings(), exiting_on_signals(trainer):
            _hide_advice_that_does_not_apply()
            trainer.fit(module, ckpt_path=last)
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(
            f"step {trainer.global_step} ran out of memory; lower batch_size, or the largest "
            "aps, ues, antennas, tones or draws, and start again in a new folder"
        ) from error
    if module.best:
        module.model.load_state_dict(module.best["weights"])
    elif folder.export.exists():  # the steps ran in other processes
        load_model(folder.export, into=module.model)
        if folder.last.exists():
            module.restore_progress(load_weights_only(folder.last, "checkpoint"))
    module.model.to(device)


def _require_picklable(module: Training) -> None:
    try:
        pickle.dumps((module.model, module.own))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"ddp_spawn has to pickle the model and your functions ({error}); define them at the "
            "top level of a module, or use strategy=ddp"
        ) from None


def _resolve(given: TrainingConfig | PathLike | None, settings: dict[str, Any]) -> TrainingConfig:
    """Merge, from weakest to strongest: a resumed run's own settings, the config, overrides."""
    if isinstance(given, TrainingConfig):
        merged = {name: getattr(given, name) for name in given.model_fields_set}
    else:
        merged = {} if given is None else read_settings(given)
    merged = _overridden(merged, settings)
    config = TrainingConfig(**merged)
    if config.out is not None and RunFolder(Path(config.out)).was_requeued():
        config = TrainingConfig(**(merged := merged | {"resume": True}))
    if not config.resume:
        return config
    if config.out is None:
        raise InputError("resume needs out, the folder of the run to continue")
    return TrainingConfig(**_overridden(RunFolder(Path(config.out)).saved_settings(), merged))


def _overridden(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = base | changes
    for name in base.keys() & changes.keys():
        if isinstance(base[name], dict) and isinstance(changes[name], dict):
            merged[name] = base[name] | changes[name]
    return merged


def _saveable_settings(module: Training) -> dict[str, Any]:
    """Return the settings without the trainer options that are Python objects, which YAML lacks."""
    saved = module.provenance({})["config"]
    given = module.config.trainer
    saved["trainer"] = {
        name: value for name, value in saved["trainer"].items() if value == given[name]
    }
    return saved


def _checkpoint_to_build_from(config: TrainingConfig, checkpoint: str) -> str | Path:
    """A shipped model may have changed since a run began, so a resumed one takes its own file."""
    if config.resume and config.out is not None and checkpoint in SHIPPED:
        last = RunFolder(Path(config.out)).last
        if last.exists():
            stored = checked_contents(load_weights_only(last, "checkpoint"), last)
            return last if "architecture" in stored else checkpoint
    return checkpoint


def _initial_model(config: TrainingConfig, given: nn.Module | None) -> nn.Module:
    if not isinstance(given, nn.Module | None):
        raise InputError(
            f"model must be an nn.Module, not {given!r}; a saved one goes in checkpoint"
        )
    if given is not None:
        model = given if config.checkpoint is None else load_model(config.checkpoint, into=given)
    elif config.checkpoint is not None:
        model = load_model(_checkpoint_to_build_from(config, config.checkpoint))
        if gained := {name: True for name in GAINED if getattr(config, name)}:
            model = generalised(model, **gained)
    else:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(config.seed)
            return UnfoldedModel(**{name: getattr(config, name) for name in ARCHITECTURE})
    stated = [name for name in ARCHITECTURE if name in config.model_fields_set]
    if not isinstance(model, UnfoldedModel):
        defaults = TrainingConfig()
        if unused := [name for name in stated if getattr(config, name) != getattr(defaults, name)]:
            warn(f"{', '.join(unused)} is ignored, as it describes the library's model")
        return model
    for name in stated:
        asked, found = getattr(config, name), getattr(model.architecture, name)
        # Leaving one of these off does not ask for its removal.
        if asked not in (None, found) and (asked or name not in GAINED):
            owner = "checkpoint to fine-tune" if given is None else "model given"
            raise InputError(f"{name} is {asked!r}, but the {owner} has {found!r}")
    return model


def _warn_of_unused_depths(config: TrainingConfig, model: nn.Module) -> None:
    """Only our own `forward` can be run at another depth, or from other starts."""
    kinds = [kind for _, kind in config.kinds()]
    names = ("depth", "shallow_share", "steady_share", "starts_share")
    unused = [name for name in names if any(getattr(kind, name) for kind in kinds)]
    if unused and not has_standard_forward(model):
        warn(f"{', '.join(unused)} is ignored, as your model's own forward decides what runs")


def _hide_advice_that_does_not_apply() -> None:
    """Hide Lightning's advice on the loader and on checkpoints, since we manage both ourselves."""
    warnings.filterwarnings("ignore", ".*does not have many workers", PossibleUserWarning)
    warnings.filterwarnings("ignore", ".*resuming from a checkpoint that ended before the epoch")
    warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
    warnings.filterwarnings(
        "ignore", r"Be aware that when using .*callbacks: \[.ModelCheckpoint[^}]*}.\]"
    )
    warnings.filterwarnings("ignore", ".*recommended to use `self.log.*sync_dist=True")
    warnings.filterwarnings("ignore", ".*LeafSpec.* is deprecated", FutureWarning)


def _report(module: Training) -> None:
    record = module.best["training"]
    log.info(
        "Validation %s went from %.2f%% to %.2f%% of rwmmse-lsa (best at step %d); "
        "%d steps were skipped.\nThe model is %s",
        "WSR" if module.aims[module.config.objective].metric == "wsr" else "score",
        100 * module.first["share"],
        100 * record["validation"]["share"],
        record["step"],
        module.skipped,
        module.export,
    )
