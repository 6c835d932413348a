"""Saving and loading models. Loading never unpickles code."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import torch

from ..support.atomic import PathLike, replacing
from ..support.checks import InputError, require_choice, require_finite
from ..support.formats import require_readable_version
from ..support.torch_files import load_weights_only
from .model import UnfoldedModel

FORMAT = "unfolded-ncjt checkpoint"
FORMAT_VERSION = 1
SHIPPED = ("default", "fast")
LIGHTNING_KEY = "unfolded_ncjt"
"""Where Lightning's own checkpoints carry one of ours."""


def pack(model: UnfoldedModel, training: dict[str, Any] | None = None) -> dict[str, Any]:
    """A model, and the record of its `training`, as tensors and plain values."""
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "architecture": dataclasses.asdict(model.architecture),
        "weights": {name: value.cpu().clone() for name, value in model.state_dict().items()},
        "training": training or {},
    }


def write_checkpoint(contents: dict[str, Any], path: PathLike) -> None:
    """Write a checkpoint whole or not at all."""
    with replacing(path) as scratch, scratch.open("wb") as stream:
        torch.save(contents, stream)


def save_model(model: UnfoldedModel, path: PathLike) -> None:
    """Write a checkpoint that `load_model` and `solve(..., checkpoint=path)` read."""
    if not isinstance(model, UnfoldedModel):
        raise InputError(f"model must be an UnfoldedModel, not {type(model).__name__}")
    write_checkpoint(pack(model), path)


def shipped_folder() -> Path:
    """Inside the package when installed from a wheel, and beside it in a checkout."""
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


def load_model(checkpoint: PathLike = "default") -> UnfoldedModel:
    """Load "default", "fast", a file written by training or `save_model`, or Lightning's .ckpt."""
    path = locate(checkpoint)
    return unpack(load_weights_only(path, "checkpoint"), path)


def unpack(contents: Any, path: Path) -> UnfoldedModel:
    """Rebuild the model in the `contents` of the file at `path`."""
    if isinstance(contents, dict):
        contents = contents.get(LIGHTNING_KEY, contents)
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise InputError(f"{path} is not a checkpoint of an unfolded-ncjt model")
    require_readable_version(path, contents.get("format_version"), FORMAT_VERSION)
    try:
        # Building the layers draws random numbers, which must not move the user's generator.
        with torch.random.fork_rng(devices=[]):
            model = UnfoldedModel(**contents["architecture"])
        model.load_state_dict(contents["weights"], assign=True)
        for name, weight in model.state_dict().items():
            require_finite(name, weight)
    except (KeyError, TypeError, AttributeError, RuntimeError, InputError) as error:
        raise InputError(f"the checkpoint {path} is damaged: {error}") from None
    return model


def frozen_model(checkpoint: PathLike) -> UnfoldedModel:
    """A model for inference, shared between calls until its file changes."""
    path = locate(checkpoint)
    try:
        status = path.stat()
    except OSError:
        return load_model(path)
    return _load_frozen(path.absolute(), status.st_ino, status.st_mtime_ns, status.st_size)


@functools.lru_cache(maxsize=8)
def _load_frozen(path: Path, *identity: int) -> UnfoldedModel:
    # Tensors made in inference mode could not serve a later call that needs gradients.
    with torch.inference_mode(False):
        return load_model(path).requires_grad_(False)
