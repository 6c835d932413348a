"""The optimisers, and how they leave out a step that is not finite."""

from typing import Any

import torch
from torch import Tensor, nn

from .config import TrainingConfig


def fuses(model: nn.Module, device: torch.device) -> bool | None:
    """Return the option `fused` of torch's optimisers. It is on for real weights on a GPU."""
    return (device.type != "cpu" and all(x.is_floating_point() for x in model.parameters())) or None


def build_optimiser(
    model: nn.Module, config: TrainingConfig, rate: float, device: torch.device
) -> torch.optim.Optimizer:
    """Build the optimiser that the config names."""
    options: dict[str, Any] = {"weight_decay": config.weight_decay, "fused": fuses(model, device)}
    if config.optimizer != "sgd":
        adam = torch.optim.AdamW if config.optimizer == "adamw" else torch.optim.Adam
        return adam(model.parameters(), rate, betas=(0.9, 0.98), **options)
    return torch.optim.SGD(model.parameters(), rate, momentum=0.9, **options)


def skip_if(optimiser: torch.optim.Optimizer, is_bad: Tensor) -> None:
    """Have the next step change nothing if `is_bad`. A fused one finds that out on the device."""
    if (group := optimiser.param_groups[0])["fused"]:
        # Fused SGD would leave its buffers uninitialised if their first step were skipped.
        for weight in group["params"] if isinstance(optimiser, torch.optim.SGD) else ():
            if optimiser.state[weight].get("momentum_buffer") is None:
                optimiser.state[weight]["momentum_buffer"] = torch.zeros_like(weight)
        vars(optimiser)["found_inf"] = is_bad.float()  # as torch's GradScaler tells it
    elif is_bad:
        optimiser.zero_grad(set_to_none=True)
