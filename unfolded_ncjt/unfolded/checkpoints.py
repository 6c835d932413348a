"""Saving and loading models. Loading never unpickles code."""

import copy
import dataclasses
import functools
import inspect
import weakref
from pathlib import Path
from typing import Any, TypeVar, overload

import torch
from torch import Tensor, nn

from ..support.atomic import PathLike, replacing
from ..support.checks import InputError, require_choice, require_finite
from ..support.devices import CPU
from ..support.formats import require_readable_version
from ..support.settings import standard_settings
from ..support.torch_files import load_weights_only
from .migration import migrate_weights
from .model import Architecture, UnfoldedModel
from .own_loss import mark_own_loss, own_loss_of, stored_own_loss
from .standard import has_standard_layers, is_standard

FORMAT = "unfolded-ncjt checkpoint"
FORMAT_VERSION = 5
"""A model is written in the first version that can hold it, which for any graph model is 3.

Version 2 added graph controllers and `tied`. Version 3 renames two parameters and stores a tied
controller once; see `migration`. Version 4 adds `general`, and 5 `guarded`.
"""
WEIGHTS_FORMAT = "unfolded-ncjt weights"
"""A module of the user's own. The file holds its `state_dict`, and never its code."""
WEIGHTS_VERSION = 1
SHIPPED = ("default", "fast", "fair")
LIGHTNING_KEY = "unfolded_ncjt"
"""Where Lightning's own checkpoints carry one of ours."""
_frozen: weakref.WeakSet[UnfoldedModel] = weakref.WeakSet()
Module = TypeVar("Module", bound=nn.Module)


def pack(model: nn.Module, training: dict[str, Any] | None = None) -> dict[str, Any]:
    """A model, and the record of its `training`, as tensors and plain values."""
    weights = {
        name: value.detach().cpu().clone() if isinstance(value, Tensor) else copy.deepcopy(value)
        for name, value in model.state_dict().items()
    }
    if is_standard(model):
        head = _standard_head(model)
    else:
        name = type(model).__name__
        head = {"format": WEIGHTS_FORMAT, "format_version": WEIGHTS_VERSION, "module": name}
    own_loss = {} if (loss := own_loss_of(model)) is None else {"loss": loss}
    return head | {"weights": weights, "training": (training or {}) | own_loss}


def _standard_head(model: UnfoldedModel) -> dict[str, Any]:
    architecture = dataclasses.asdict(model.architecture)
    version = FORMAT_VERSION
    if not architecture["guarded"]:
        version = 4
        del architecture["guarded"]
    if version == 4 and not architecture["general"]:
        version = 3 if architecture["learn"] == "graph" else 1
        del architecture["general"]
    if version == 1:
        del architecture["tied"]
    return {"format": FORMAT, "format_version": version, "architecture": architecture}


def write_checkpoint(contents: dict[str, Any], path: PathLike) -> None:
    """Write a checkpoint whole or not at all."""
    with replacing(path) as scratch, scratch.open("wb") as stream:
        torch.save(contents, stream)


def save_model(model: nn.Module, path: PathLike) -> None:
    """Write a model to a checkpoint that `load_model` reads.

    The file is written whole or not at all, and it never holds code. Of an `UnfoldedModel` it holds
    the architecture and the weights. Of any other module, and of a model with a controller or
    other parts of your own, it holds the weights alone, which `load_model(path, into=model)` loads.

    Args:
        model: An `UnfoldedModel`, or any other `torch.nn.Module`.
        path: The file to write, usually ending in ".pt".

    Raises:
        InputError: If `model` is not a module, or the file cannot be written.
    """
    if not isinstance(model, nn.Module):
        raise InputError(
            f"model must be an UnfoldedModel or another nn.Module, not {type(model).__name__}"
        )
    contents = pack(model)
    # A subclass that adds no weights opens as an `UnfoldedModel`, as release 0.1 has it.
    if (
        isinstance(model, UnfoldedModel)
        and has_standard_layers(model)
        and not list(model.buffers())
    ):
        contents.pop("module", None)
        contents |= _standard_head(model)
    write_checkpoint(contents, path)


@functools.cache
def shipped_folder() -> Path:
    """The shipped models are inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    inside = package / "checkpoints"
    return inside if inside.is_dir() else package.parent / "checkpoints"


def locate(checkpoint: PathLike) -> Path:
    """The file behind a shipped model's name, or the path as given."""
    if isinstance(checkpoint, str) and checkpoint in SHIPPED:
        return shipped_folder() / f"{checkpoint}.pt"
    try:
        path = Path(checkpoint)
    except TypeError:
        raise InputError(f"checkpoint must be a name or a path, not {checkpoint!r}") from None
    if len(path.parts) == 1 and not path.suffix and not path.exists():
        require_choice("shipped checkpoint", str(checkpoint), SHIPPED)
    return path


@overload
def load_model(checkpoint: PathLike = "default") -> UnfoldedModel: ...
@overload
def load_model(checkpoint: PathLike, *, into: Module) -> Module: ...
def load_model(checkpoint: PathLike = "default", *, into: nn.Module | None = None) -> nn.Module:
    """Load a shipped model or a checkpoint. No code in the file is ever run.

    The files of every earlier release load too.

    Args:
        checkpoint: "default", "fast" or "fair" for a shipped model, or the path of a file from
            `save_model` or from training, including the ".ckpt" files of a run.
        into: A module that you have built, to load the weights into. A file holds no code, so this
            is needed for a module of your own, and for a model with a controller of your own. If
            the names or shapes of the weights do not fit, the module is left as it was.

    Returns:
        A new, differentiable `UnfoldedModel` on the CPU, or else `into`.

    Raises:
        InputError: If the file is missing, damaged or from a later release, if it needs `into`, or
            if it does not fit `into`.
    """
    path = locate(checkpoint)
    contents = checked_contents(load_weights_only(path, "checkpoint"), path)
    if into is not None:
        return restore(into, contents, path)
    if contents["format"] == WEIGHTS_FORMAT:
        raise InputError(
            f"{path} holds the weights of your own {contents.get('module')}, without its code; "
            "in Python, use ncjt.load_model(path, into=your_module) and ncjt.evaluate"
        )
    try:
        architecture = _stored_architecture(contents)
    except InputError as error:
        raise InputError(f"the checkpoint {path} is damaged: {error}") from None
    # Building the layers draws random numbers, which must not move the user's generator.
    with torch.random.fork_rng(devices=[]), standard_settings():
        model = UnfoldedModel(**architecture)
    if fault := _misfit(model, contents.get("weights")):
        raise InputError(f"the checkpoint {path} is damaged: {fault}")
    model.load_state_dict(contents["weights"], assign=True)
    for name, weight in model.state_dict().items():
        require_finite(f"the checkpoint {path} is damaged: {name}", weight)
    mark_own_loss(model, stored_own_loss(contents, path))
    return model


def _stored_architecture(contents: dict[str, Any]) -> dict[str, Any]:
    stored = contents.get("architecture")
    try:
        inspect.signature(Architecture).bind(**stored)  # type: ignore[arg-type]
    except TypeError as error:
        raise InputError(f"its architecture is not that of a model ({error})") from None
    return dataclasses.asdict(Architecture(**stored))  # type: ignore[arg-type]


def checked_contents(contents: Any, path: Path) -> dict[str, Any]:
    """Find what `pack` made in the `contents` of the file at `path`, and check its version."""
    if isinstance(contents, dict):
        contents = contents.get(LIGHTNING_KEY, contents)
    if not isinstance(contents, dict) or contents.get("format") not in (FORMAT, WEIGHTS_FORMAT):
        raise InputError(f"{path} is not a checkpoint of an unfolded-ncjt model")
    newest = FORMAT_VERSION if contents["format"] == FORMAT else WEIGHTS_VERSION
    require_readable_version(path, contents.get("format_version"), newest)
    return contents


def restore(module: Module, contents: dict[str, Any], path: Path) -> Module:
    """Load packed weights into `module`. If they do not fit, it is left as it was."""
    require_fit(module, contents, path)
    module.load_state_dict(contents["weights"])
    mark_own_loss(module, stored_own_loss(contents, path))
    return module


def require_fit(module: nn.Module, contents: dict[str, Any], path: Path) -> None:
    """Refuse packed weights whose names or shapes are not those of `module`."""
    if not isinstance(module, nn.Module):
        raise InputError(f"weights go into an nn.Module, not into {type(module).__name__}")
    if not isinstance(contents.get("weights"), dict):
        raise InputError(f"the checkpoint {path} is damaged: it has no weights")
    if fault := _misfit(module, contents["weights"]):
        raise InputError(f"{path} does not fit this {type(module).__name__}: {fault}")


def _misfit(module: nn.Module, weights: Any) -> str | None:
    """The first way in which stored `weights` do not fit `module`, if there is one."""
    if not isinstance(weights, dict):
        return "it has no weights"
    stored, own = dict(weights), module.state_dict()
    for name, part in module.named_modules(remove_duplicate=False):
        if isinstance(part, UnfoldedModel):
            migrate_weights(part, stored, f"{name}." if name else "")
    for name in dict.fromkeys([*stored, *own]):
        if name not in stored or name not in own:
            return f"only the {'module' if name in own else 'file'} has {name}"
        if not isinstance(own[name], Tensor) or nn.parameter.is_lazy(own[name]):
            continue
        if getattr(stored[name], "shape", None) != own[name].shape:
            return f"its {name} has another shape than {list(own[name].shape)}"
        if own[name].is_floating_point() and not stored[name].is_floating_point():
            return f"its {name} holds {stored[name].dtype} values"
    return None


def frozen_model(checkpoint: PathLike, device: torch.device = CPU) -> UnfoldedModel:
    """A model for inference on a `device`, shared between calls until its file changes."""
    if isinstance(checkpoint, str) and checkpoint in SHIPPED:
        return _load_frozen(checkpoint, device)
    path = locate(checkpoint)
    try:
        status = path.stat()
    except OSError:
        return load_model(path)
    return _load_frozen(path.absolute(), device, status.st_ino, status.st_mtime_ns, status.st_size)


@functools.lru_cache(maxsize=16)
def _load_frozen(path: PathLike, device: torch.device, *identity: int) -> UnfoldedModel:
    # Tensors made in inference mode could not serve a later call that needs gradients.
    with torch.inference_mode(False):
        model = load_model(path).requires_grad_(False).to(device)
    _frozen.add(model)
    return model


def is_frozen(model: UnfoldedModel) -> bool:
    """Whether `frozen_model` made it. Such a model never reaches a user, so it cannot change."""
    return model in _frozen
