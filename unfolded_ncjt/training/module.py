"""The Lightning module: steps, validation and the best model so far."""

import logging
import math
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from ..methods import solve
from ..problem.criteria import LEAST_POWER, not_warning_of_unmet
from ..problem.problem import Problem, with_fields
from ..problem.rows import by_network, in_rows
from ..problem.snr import suits_single_precision
from ..support.checks import InputError, warn
from ..support.memory import require_memory
from ..support.modules import evaluating
from ..support.settings import in_full_precision
from ..unfolded.checkpoints import LIGHTNING_KEY, pack, write_checkpoint
from ..unfolded.migration import migrate_optimiser
from ..unfolded.model import UnfoldedModel
from ..unfolded.standard import has_standard_forward, is_standard
from .aim import Aim, OwnCode
from .config import ARCHITECTURE, TrainingConfig
from .data import FADING, TRAINING, VALIDATION, Batch, Source
from .interruptions import set_loop_counters
from .loader import Batches, RestOfEpoch, build_loader
from .memory import step_bytes
from .modes import STANDARD, TrainingMode, choose_mode
from .optimisers import build_optimiser, fuses, skip_if
from .replay import Replay
from .scoring import counted_weights, outcome_of, seeded, warn_if_infeasible
from .step import StepLoss, Task

log = logging.getLogger(__name__)
WARMUP_SHARE = 0.05
READ_EVERY = 10
"""A GPU is asked which steps it has skipped only this often, when Lightning logs anyway."""


def learning_rate_factor(step: int, steps: int) -> float:
    """Return the share of the peak learning rate: a linear warm-up, then a cosine down to zero."""
    rising = min(1.0, (step + 1) / max(1.0, WARMUP_SHARE * steps))
    return rising * (1 + math.cos(math.pi * step / steps)) / 2


class Training(lightning.LightningModule):
    """The module that trains `model`, and writes the version of least validation loss to `export`.

    Attributes:
        classic_wsr: the mean validation score of `rwmmse-lsa`, which shares refer to.
        first: the validation scores before the first step.
        failures: the factorisations that failed since the last report, kept on the device.
        unread: whether each step since the last count was skipped, likewise.
        best: the checkpoint of the best model so far. It is empty before the first validation.
    """

    def __init__(
        self, model: nn.Module, config: TrainingConfig, source: Source, own: OwnCode, export: Path
    ) -> None:
        super().__init__()
        self.model = model
        self.config = config
        self.source = source
        self.own = own
        objectives = {config.objective, *(kind.objective for _, kind in config.kinds())}
        self.aims = {str(name): Aim.of(config, name, own) for name in objectives}
        self.export = export
        self.validation = source.validation()
        if config.precision == "auto":
            self.config = config.model_copy(update={"precision": self._suitable_precision()})
        self.peak_rate = config.learning_rate or (1e-3 if config.checkpoint else 6e-3)
        self.next_batch = 0
        self.classic_wsr: float | None = None
        self.skipped = 0
        self.skipped_in_a_row = 0
        self.failures: Tensor | int = 0
        self.unread: dict[int, Tensor] = {}
        self.replay: Replay | None = None
        self.first: dict[str, float] = {}
        self.best: dict[str, Any] = {}

    def _suitable_precision(self) -> str:
        problems = [batch.problem for batch in self.validation]
        suited = torch.cat([by_network(x, suits_single_precision(in_rows(x))) for x in problems])
        asks_double = str(self.config.trainer.get("precision")).startswith("64")
        needs_double = self.source.needs_double or suited.double().mean() < 0.5
        return "double" if asks_double or needs_double else "single"

    def train_dataloader(self) -> DataLoader[Batch]:
        length = self.config.validate_every * self.trainer.accumulate_grad_batches
        order = RestOfEpoch(partial(getattr, self, "next_batch"), length)
        batches = Batches(self.source, self.global_rank, self.device.type != "cpu")
        return build_loader(batches, order, self.config.workers, self.device)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, _: int) -> Batch:
        with seeded(device, self.config.seed, FADING, self.next_batch, self.global_rank):
            return batch.on(device)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return build_optimiser(self.model, self.config, self.peak_rate, self.device)

    @in_full_precision
    def training_step(self, batch: Batch, _: int) -> Tensor:
        problem, objective, precision, depth, *_rest = batch
        precision = self.config.precision if precision == "auto" else precision
        self._require_memory(problem, precision, depth)
        with seeded(self.device, self.config.seed, TRAINING, self.next_batch, self.global_rank):
            mode: TrainingMode = STANDARD
            if has_standard_forward(self.model):
                mode = choose_mode(self.config, len(self.model.layers), depth)
            task = Task(self.aims[objective], precision, mode, batch.layer_loss)
            step = StepLoss(self.model, task)
            total, last, failures = (
                step.replayed(problem, self.replay) if self.replay else step(problem)
            )
        self.failures = self.failures + failures
        self.next_batch += 1
        if isinstance(self.model, UnfoldedModel) and self.trainer.world_size > 1:
            # DDP needs a gradient for every parameter, even of a layer that this mode leaves out.
            total = total + 0 * sum(weight.sum() for weight in self.model.parameters())
        self.log("train/loss", last.float(), batch_size=len(problem))
        return total

    def _require_memory(self, problem: Problem, precision: str, depth: int | None) -> None:
        """Linux may kill a process rather than fail an allocation, so ask before the step."""
        needed = step_bytes(self.model, problem, precision, depth)
        advice = "lower batch_size" + ", or use fewer samples" * (problem.samples > 1)
        require_memory(f"a step on {problem}", needed, self.device, advice)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for group in optimizer.param_groups:
            group["lr"] = self.peak_rate * learning_rate_factor(self.global_step, self.config.steps)
        norm = torch.nn.utils.clip_grad_norm_(self.model.parameters(), self.config.gradient_clip)
        self.unread[self.global_step] = is_bad = ~norm.isfinite()
        skip_if(optimizer, is_bad)
        if norm.is_cpu or (self.global_step + 1) % READ_EVERY == 0:
            self.count_bad_steps()
        self.log("train/gradient_norm", norm.float())
        # Lightning would copy a number to the device, and wait for that.
        rate = optimizer.param_groups[0]["lr"]
        for name, value in (("skipped_steps", self.skipped), ("learning_rate", rate)):
            self.log(f"train/{name}", norm.new_full((), value))

    def count_bad_steps(self) -> None:
        """Read which steps were skipped since the last call, and stop after too many in a row."""
        unread, self.unread = self.unread, {}
        flags = torch.stack([*unread.values()]).tolist() if unread else []
        for step, is_bad in zip(unread, flags, strict=True):
            self.skipped += is_bad
            self.skipped_in_a_row = self.skipped_in_a_row + 1 if is_bad else 0
            if is_bad:
                log.warning("step %d is not finite: skipped (%d so far)", step, self.skipped)
            if self.skipped_in_a_row >= self.config.max_bad_steps:
                self.report_failures()
                raise InputError(
                    f"training stopped after {self.skipped_in_a_row} non-finite steps in a row; "
                    f"check the loss and the learning rate. The best model so far is {self.export}"
                )

    def on_train_start(self) -> None:
        if self.config.replay and self.device.type != "cpu":
            self.replay = Replay(self.device, [*self.model.buffers()])
        if self.classic_wsr is None:
            wsr = self.reference_score() if self.global_rank == 0 else None
            self.classic_wsr = self.trainer.strategy.broadcast(wsr)
        if not self.best:
            self.validate()
        self.write_best()

    def on_train_epoch_end(self) -> None:
        self.count_bad_steps()
        self.log("share", self.validate()["share"], prog_bar=True, logger=False)
        self.report_failures()

    def report_failures(self) -> None:
        """Log the factorisations that failed since the last report. Every process must call it."""
        own = torch.as_tensor(self.failures, device=self.device)
        count, self.failures = int(self.trainer.strategy.reduce(own, reduce_op="sum")), 0
        self._write_metrics({"train/failed_factorisations": count})
        if count and self.global_rank == 0:
            remedy = 'set precision to "double"'
            if self.config.precision == "double":
                remedy = "check the networks' SNRs and the learning rate"
            warn(
                f"{count:,} Cholesky factorisations failed in the steps up to {self.global_step}, "
                f"so their gradients may be wrong; {remedy}"
            )

    def _write_metrics(self, metrics: dict[str, float]) -> None:
        for logger in self.loggers:
            logger.log_metrics(metrics, step=self.global_step)
            logger.save()

    def reference_score(self) -> float:
        """Return the mean score of `rwmmse-lsa` on the validation set."""
        scores = []
        for problem, objective, *_ in self.validation:
            aim = self.aims[objective]
            problem = with_fields(problem, weights=counted_weights(problem, aim.of_layers))
            options = aim.criteria.options()
            options.update(receiver=aim.receiver, max_streams=aim.max_streams)
            with not_warning_of_unmet():
                precoders = solve(problem, **options).precoders
            outcome = outcome_of(aim.designed(problem), precoders, "double")
            scores.append(aim.scores(problem, [outcome])[0][0])
        return float(torch.cat(scores).mean())

    @in_full_precision
    def measure(self, model: nn.Module) -> tuple[float, list[float], float]:
        """Return the validation loss, the mean score after each layer, and the share met."""
        device = next(model.parameters(), self.validation[0].problem.channels).device
        problems = [batch.problem.to(device) for batch in self.validation]
        losses, found = [], []
        with evaluating(model), seeded(device, VALIDATION):
            if not self.best and not has_standard_forward(model):
                aim = self.aims[self.config.objective]
                warn_if_infeasible(model, list(map(aim.designed, problems)), aim.of_layers)
            for problem, (_, objective, *_) in zip(problems, self.validation, strict=True):
                aim = self.aims[objective]
                outcomes = aim.outcomes(model, problem, "double")
                losses.append(aim.losses(problem, outcomes[-1:])[0].flatten())
                found.append(aim.scores(problem, outcomes))
        scores, met = (torch.cat(each, -1).double() for each in zip(*found, strict=True))
        return float(torch.cat(losses).mean()), scores.mean(1).tolist(), float(met.mean())

    def validate(self) -> dict[str, float]:
        """Score the model, log the scores, and export it if it is the best yet."""
        loss, by_layer, met = self.measure(self.model)
        aim, own, classic = self.aims[self.config.objective], by_layer[-1], self.classic_wsr or 0
        own, classic = (classic, own) if aim.criteria.objective == LEAST_POWER else (own, classic)
        metric, share = aim.metric, own / max(classic, 1e-300) if classic >= 0 else math.nan
        scores = {"loss": loss, metric: by_layer[-1], "share": share}
        scores |= {"met": met} if aim.criteria.needs_steering else {}
        shown = {f"validation/{name}": value for name, value in scores.items()}
        shown |= {f"{metric}_by_layer/{depth:02}": value for depth, value in enumerate(by_layer)}
        self._write_metrics(shown)
        self.first = self.first or scores
        best_loss = self.best["training"]["validation"]["loss"] if self.best else math.nan
        if not self.best or (math.isfinite(scores["loss"]) and not scores["loss"] >= best_loss):
            self.best = pack(self.model, self.provenance(scores))
            self.write_best()
        return scores

    def provenance(self, scores: dict[str, float]) -> dict[str, Any]:
        """Return the settings, the step and the `scores`, as a checkpoint stores them."""
        unused = () if is_standard(self.model) else ARCHITECTURE
        config = self.config.model_dump(
            mode="json",
            exclude={"out", "resume", *unused, *self.config.unused_settings()},
            fallback=repr,
        )
        return {"config": config, "step": self.global_step, "validation": scores}

    def write_best(self) -> None:
        """Export the best model. One process writes for all."""
        if self.global_rank == 0:
            write_checkpoint(self.best, self.export)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.count_bad_steps()
        checkpoint[LIGHTNING_KEY] = pack(self.model, self.provenance({}))
        checkpoint["progress"] = (self.skipped, self.skipped_in_a_row, self.first, self.best)
        checkpoint["classic_wsr"] = self.classic_wsr

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.restore_progress(checkpoint)
        migrate_optimiser(self.model, checkpoint["optimizer_states"][0])
        for group in checkpoint["optimizer_states"][0]["param_groups"]:
            group["fused"] = fuses(self.model, self.trainer.strategy.root_device)
        parts = self.trainer.accumulate_grad_batches
        self.next_batch = checkpoint["global_step"] * parts
        set_loop_counters(checkpoint, self.config.validate_every, parts)

    def restore_progress(self, checkpoint: dict[str, Any]) -> None:
        """Take over the progress that a checkpoint records."""
        self.skipped, self.skipped_in_a_row, self.first, self.best = checkpoint["progress"]
        self.classic_wsr = checkpoint.get("classic_wsr")
