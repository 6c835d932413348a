"""The Lightning module: steps, validation and the best model so far."""

import logging
import math
from functools import cached_property
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor

from ..methods import solve
from ..support.checks import InputError
from ..unfolded.checkpoints import LIGHTNING_KEY, pack, write_checkpoint
from ..unfolded.model import UnfoldedModel
from .config import TrainingConfig
from .data import Source
from .loss import Loss, rates_by_layer

log = logging.getLogger(__name__)
WARMUP_SHARE = 0.05


def schedule(step: int, steps: int) -> float:
    """The share of the peak learning rate: a linear warm-up, then a cosine down to zero."""
    rising = min(1.0, (step + 1) / max(1.0, WARMUP_SHARE * steps))
    return rising * (1 + math.cos(math.pi * step / steps)) / 2


class Training(lightning.LightningModule):
    """Trains `model`, and keeps the version with the least validation loss in `export`."""

    def __init__(
        self, model: UnfoldedModel, config: TrainingConfig, source: Source, loss: Loss, export: Path
    ) -> None:
        super().__init__()
        self.model = model
        self.config = config
        self.source = source
        self.loss = loss
        self.export = export
        self.validation = source.validation()
        self.peak_rate = config.learning_rate or (1e-3 if config.checkpoint else 6e-3)
        self.skipped = 0
        self.skipped_in_a_row = 0
        self.first: dict[str, float] = {}
        self.best: dict[str, Any] = {}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        weights, decay = self.model.parameters(), self.config.weight_decay
        if self.config.optimizer == "sgd":
            return torch.optim.SGD(weights, self.peak_rate, momentum=0.9, weight_decay=decay)
        adam = torch.optim.AdamW if self.config.optimizer == "adamw" else torch.optim.Adam
        return adam(weights, self.peak_rate, betas=(0.9, 0.98), weight_decay=decay)

    def training_step(self, _: Tensor, index: int) -> Tensor:
        # Drawn here rather than by the loader, so that a resumed run meets the same networks.
        parts = self.trainer.accumulate_grad_batches
        problem = self.source.batch(self.global_step * parts + index % parts, self.global_rank)
        problem = problem.to(self.device)
        rates = rates_by_layer(self.model, problem)[1:]
        losses = torch.stack([self.loss(layer, problem.weights).mean() for layer in rates])
        earlier = losses[:-1].sum() / max(1, len(losses) - 1)
        total = losses[-1] + self.config.layer_loss * earlier
        self.log("train/loss", losses[-1].detach().float(), batch_size=len(problem))
        # A non-finite loss poisons the gradient, which is how every process comes to skip it.
        return total * (1 + 0 * total.detach())

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for group in optimizer.param_groups:
            group["lr"] = self.peak_rate * schedule(self.global_step, self.config.steps)
        norm = torch.nn.utils.clip_grad_norm_(self.model.parameters(), self.config.gradient_clip)
        if norm.isfinite():
            self.skipped_in_a_row = 0
            self.log("train/gradient_norm", norm.float())
        else:
            self._skip(optimizer)
        self.log("train/skipped_steps", float(self.skipped))
        self.log("train/learning_rate", optimizer.param_groups[0]["lr"])

    def _skip(self, optimizer: torch.optim.Optimizer) -> None:
        optimizer.zero_grad(set_to_none=True)
        self.skipped += 1
        self.skipped_in_a_row += 1
        log.warning("step %d is not finite: skipped (%d so far)", self.global_step, self.skipped)
        if self.skipped_in_a_row >= self.config.max_bad_steps:
            raise InputError(
                f"training stopped after {self.skipped_in_a_row} non-finite steps in a row; check "
                f"the loss and the learning rate. The best model so far is {self.export}"
            )

    def on_train_start(self) -> None:
        if not self.best:
            self.validate()
        self.write_best()

    def on_train_epoch_end(self) -> None:
        self.log("share", self.validate()["share"], prog_bar=True, logger=False)

    @cached_property
    def classic_wsr(self) -> Tensor:
        """What `rwmmse-lsa` reaches on each validation network."""
        return torch.cat([solve(problem.to(self.device)).wsr for problem in self.validation])

    @torch.no_grad()
    def validate(self) -> dict[str, float]:
        """Score the model, log the scores, and export it if it is the best yet."""
        losses, wsr = [], []
        for problem in self.validation:
            problem = problem.to(self.device)
            rates = rates_by_layer(self.model, problem)
            losses.append(self.loss(rates[-1], problem.weights))
            wsr.append((torch.stack(rates) * problem.weights).sum(-1))
        by_layer = torch.cat(wsr, 1).mean(1).tolist()
        scores = {
            "loss": float(torch.cat([loss.flatten() for loss in losses]).mean()),
            "wsr": by_layer[-1],
            "share": by_layer[-1] / max(float(self.classic_wsr.mean()), 1e-300),
        }
        shown = {f"validation/{name}": value for name, value in scores.items()}
        shown |= {f"wsr_by_layer/{depth:02}": value for depth, value in enumerate(by_layer)}
        for logger in self.loggers:
            logger.log_metrics(shown, step=self.global_step)
            logger.save()
        self.first = self.first or scores
        best_loss = self.best["training"]["validation"]["loss"] if self.best else math.nan
        if not self.best or (math.isfinite(scores["loss"]) and not scores["loss"] >= best_loss):
            self.best = pack(self.model, self.record(scores))
            self.write_best()
        return scores

    def record(self, scores: dict[str, float]) -> dict[str, Any]:
        """How the model came about, for its checkpoint."""
        config = self.config.model_dump(mode="json", exclude={"out", "resume"}, fallback=repr)
        return {"config": config, "step": self.global_step, "validation": scores}

    def write_best(self) -> None:
        """Export the best model. One process writes for all."""
        if self.global_rank == 0:
            write_checkpoint(self.best, self.export)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[LIGHTNING_KEY] = pack(self.model, self.record({}))
        checkpoint["progress"] = (self.skipped, self.skipped_in_a_row, self.first, self.best)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped, self.skipped_in_a_row, self.first, self.best = checkpoint["progress"]
