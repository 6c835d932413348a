"""Translating the keys of stored weights to those that a model has now.

Every way of loading weights comes here, so this is the only module that knows the old names.
"""

from typing import Any

import torch
from torch import Tensor, nn

from ..support.checks import warn
from .layer import Layer

RENAMED = {"heeding": "discount_exponents", "traits": "start_table"}
"""The parameters that format version 2 had under other names."""
GENERAL_ONLY = ("shaping_shifts", "embed_general.weight")
"""The endings of the keys that only a general model has."""


def migrate_weights(model: nn.Module, weights: dict[str, Any], prefix: str) -> None:
    """Rewrite in place those keys of the state dict `weights` that belong to an unfolded `model`.

    The model's keys begin with `prefix`. A plain state dict has no version, so the keys decide.
    """
    for path, part in model.named_modules():
        owner = f"{prefix}{path}." if path else prefix
        for old, new in RENAMED.items():
            is_old = new in part._parameters and not hasattr(part, old)
            if is_old and owner + old in weights and owner + new not in weights:
                weights[owner + new] = weights.pop(owner + old)
        if isinstance(part, Layer) and path.startswith("layers.") and f"{owner}stage" in weights:
            _match_tying(part, weights, f"{owner}controller.", f"{prefix}layers.0.controller.")
    if f"{prefix}shaping" in weights:
        _match_generality(model, weights, prefix)


def _match_generality(model: nn.Module, weights: dict[str, Any], prefix: str) -> None:
    """The shipped graph models are general and those of release 0.2 are not, yet each fits both.

    Zeros leave a general model the same answers as the other kind.
    """
    own = {prefix + name: x for name, x in model.named_parameters() if name.endswith(GENERAL_ONLY)}
    stored = [key for key in weights if key.startswith(prefix) and key.endswith(GENERAL_ONLY)]
    if not stored:
        weights.update({key: torch.zeros_like(weight) for key, weight in own.items()})
    elif not own:
        for key in stored:
            del weights[key]
        warn(
            "these weights are a general model's, and what they learned of coherent groups, "
            "antenna limits and samples is left out; build the model with general=True to keep it"
        )


def migrate_optimiser(model: nn.Module, saved: dict[str, Any]) -> None:
    """Renumber in place the state of an optimiser whose model was not general, if this one is."""
    names = [name for name, _ in model.named_parameters()]
    known = [number for number, name in enumerate(names) if not name.endswith(GENERAL_ONLY)]
    group = saved["param_groups"][0]
    if len(group["params"]) == len(known) < len(names):
        saved["state"] = {known[number]: state for number, state in saved["state"].items()}
        group["params"] = list(range(len(names)))


def _match_tying(layer: Layer, weights: dict[str, Any], own: str, first: str) -> None:
    """Version 2 stored a tied controller under every layer, and version 3 under the first alone."""
    shared = {
        own + key.removeprefix(first): weights[key] for key in weights if key.startswith(first)
    }
    if "controller" not in layer._modules:
        # Copies that differ are those of an untied model. They stay, and so they are refused.
        for key, value in shared.items():
            copy = weights.get(key)
            if isinstance(copy, Tensor) and isinstance(value, Tensor) and torch.equal(copy, value):
                del weights[key]
    elif not any(key.startswith(own) for key in weights):
        weights.update(shared)  # the weights of a tied model also fit an untied one
