"""Telling the library's own models from those that a user has changed."""

import functools
from dataclasses import asdict
from typing import Any, TypeGuard

import torch
from torch import nn

from .layer import Layer
from .model import Architecture, UnfoldedModel


def has_standard_forward(model: object) -> TypeGuard[UnfoldedModel]:
    """Whether calling `model` does no more than `unroll` and lift."""
    if not isinstance(model, UnfoldedModel) or model._forward_hooks or model._forward_pre_hooks:
        return False
    return type(model).forward is UnfoldedModel.forward


def is_standard(model: nn.Module) -> TypeGuard[UnfoldedModel]:
    """Whether the model can be built again from its `architecture` alone."""
    return type(model) is UnfoldedModel and has_standard_layers(model)


def has_standard_layers(model: UnfoldedModel) -> bool:
    """Whether its parts are those that its `architecture` builds, whatever its own class."""
    (_, *own), *parts = _outline(model)
    (_, *standard_own), *standard_parts = _standard_outline(model.architecture)
    return own == standard_own and parts == standard_parts


def _outline(model: UnfoldedModel) -> list[tuple[Any, ...]]:
    """The type of every module, its flags, the shapes of its parameters, and what is tied."""
    first = next((part.controller for part in model.modules() if isinstance(part, Layer)), None)
    return [
        (
            type(part),
            [
                value
                for name, value in vars(part).items()
                if name in ("exact", "selects", "general")
            ],
            [weight.shape for weight in part._parameters.values() if weight is not None],
            isinstance(part, Layer) and part.controller is first,
        )
        for part in model.modules()
    ]


@functools.cache
def _standard_outline(architecture: Architecture) -> list[tuple[Any, ...]]:
    with torch.random.fork_rng(devices=[]):
        return _outline(UnfoldedModel(**asdict(architecture)))
