"""The networks to train and validate on. A batch depends only on the seed, step and rank."""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from ..files.loading import load_problem
from ..problem.parts import shares_budgets
from ..problem.problem import Problem, groups_of, with_fields, with_groups_and_limits
from ..scenarios.on_device import Fading, outlined
from ..scenarios.paper import Scenario
from ..scenarios.square import SquareScenario
from ..scenarios.varied import PROPAGATION_MODELS
from ..support.checks import InputError, warn
from ..support.devices import sent
from .config import SYNTHETIC, TrainingConfig

WORK_PER_STEP = 300_000
"""The cost of a step in the units of `automatic_batch`. It is about 15 of the paper's networks."""
GPU_BATCH_SCALE = 16
"""Automatic batches are this many times larger on a GPU, which small ones would leave idle."""
GPU_SHAPES = 64
"""The default of the setting `shapes` on a GPU."""
VALIDATION_GROUP = 4
"""This many validation networks in a row have the same size."""
TRAINING, VALIDATION, SIZES, FADING = range(4)
"""These enter the seeds, and keep the sets of random draws apart."""


class Batch(NamedTuple):
    """Networks, with the settings that their entry of `mixture` gives them.

    With `fading`, the problem is only an outline until the batch is on its device.
    """

    problem: Problem
    objective: str
    precision: str
    depth: int | None = None
    fading: Fading | None = None
    layer_loss: float = 0

    def on(self, device: torch.device) -> "Batch":
        """Complete the batch on a device, without waiting for it. For a GPU it is `surveyed`."""
        problem, left = self.problem, "channels" if self.fading else None
        if device != problem.weights.device:
            fields = {n: x for n, x in vars(problem).items() if torch.is_tensor(x) and n != left}
            groups = groups_of(problem)
            problem = with_fields(
                problem,
                **{name: sent(values, device) for name, values in fields.items()},
                _groups=groups._replace(of_aps=sent(groups.of_aps, device)),
            )
        problem = self.fading.applied_to(problem) if self.fading else problem
        return self._replace(problem=problem, fading=None)


def automatic_batch(
    aps: int, ues: int, ue_antennas: int, ap_antennas: int, scale: int, samples: int = 1
) -> int:
    """Return a batch size that makes every step cost about `scale` times `WORK_PER_STEP`."""
    receive = ues * ue_antennas
    work = samples * aps * receive * (receive + 2 * min(ap_antennas, receive) + 60)
    return min(max(scale * WORK_PER_STEP // work, 2), scale * 64)


def _log_uniform_count(generator: np.random.Generator, low: int, high: int) -> int:
    return min(high, int(math.exp(generator.uniform(math.log(low), math.log(high + 1)))))


def _log_uniform(generator: np.random.Generator, ends: tuple[float, float]) -> float:
    return math.exp(generator.uniform(*np.log(ends)))


def _drawn_subband(config: TrainingConfig, samples: int, generator: np.random.Generator) -> int:
    return _log_uniform_count(generator, *(min(end, samples) for end in config.subband or (1, 1)))


def _drawn_samples(
    config: TrainingConfig, sizes: np.random.Generator, generator: np.random.Generator
) -> dict[str, Any]:
    """Draw the arguments of `Scenario` that give it samples, if the config has any."""
    if (counts := config.tones or config.draws) is None:
        return {}
    samples = _log_uniform_count(sizes, *counts)
    drawn = {
        "tones" if config.tones else "draws": samples,
        "subband": _drawn_subband(config, samples, sizes),
        "delay_spread_ns": config.delay_spread_ns
        and _log_uniform(generator, config.delay_spread_ns),
        "spacing_khz": config.spacing_khz,
        "bound": config.bound,
    }
    return {name: value for name, value in drawn.items() if value is not None}


def _with_stated_groups_and_limits(problem: Problem, config: TrainingConfig) -> Problem:
    """Apply the settings that are arguments of `Problem` as they stand."""
    names = {"coherent", "max_antenna_power"} - config.unused_settings()
    return with_groups_and_limits(problem, **{name: getattr(config, name) for name in names})


def _with_drawn_groups_and_limits(
    problem: Problem, config: TrainingConfig, generator: np.random.Generator
) -> Problem:
    """Give a batch the groups and the antenna limits that the config states as ranges."""
    aps = problem.shape[1]
    changes: dict[str, Any] = {}
    if config.group_size:
        size = _log_uniform_count(generator, *(min(end, aps) for end in config.group_size))
        changes["coherent"] = np.arange(aps) // size
    if config.antenna_power_factor:
        factor = _log_uniform(generator, config.antenna_power_factor)
        changes["max_antenna_power"] = factor * (problem.max_power / problem.ap_antennas)[..., None]
    return with_groups_and_limits(problem, **changes)


def _draws_shared_budgets(config: TrainingConfig) -> bool:
    """Tell whether the ranges allow antenna limits, or a group of several APs."""
    return config.antenna_power_factor is not None or max(config.group_size or (1,)) > 1


def _may_share_budgets(config: TrainingConfig) -> bool:
    """Tell whether synthetic networks may have a group of several APs, or a limit that binds."""
    labels = config.coherent
    grouped = len(set(labels)) < len(labels) if isinstance(labels, tuple) else bool(labels)
    largest_budget = math.sqrt(config.spread)
    limited = (config.max_antenna_power or math.inf) < largest_budget
    return grouped or limited or _draws_shared_budgets(config)


class Synthetic:
    """Fresh networks at each step, of one size drawn from the configured ranges.

    With `shapes`, each kind of step has its share of that many sizes, and the fading is left to the
    device. The validation set is the same either way.
    """

    def __init__(self, config: TrainingConfig, batch_scale: int = 1) -> None:
        self.config = config
        self.batch_scale = batch_scale
        self.shares, self.kinds = zip(*config.kinds(), strict=True)
        self.needs_double = any(
            kind.precision == "auto" and _may_share_budgets(kind) for kind in self.kinds
        )

    def batch(self, step: int, rank: int) -> Batch:
        generator = np.random.default_rng([self.config.seed, TRAINING, step, rank])
        return self._batch(generator, None, self.config.shapes)

    def validation(self) -> list[Batch]:
        # The seed is left out, so that runs with different seeds can be compared.
        generator = np.random.default_rng([0, VALIDATION])
        size = self.config.validation_size
        firsts = range(0, size, VALIDATION_GROUP)
        return [self._batch(generator, min(VALIDATION_GROUP, size - first)) for first in firsts]

    def _batch(
        self, generator: np.random.Generator, networks: int | None, shapes: int | None = None
    ) -> Batch:
        place = generator.choice(len(self.kinds), p=self.shares) if self.config.mixture else 0
        kind, sizes = self.kinds[place], generator
        if shapes:
            number = generator.integers(math.ceil(shapes * self.shares[place]))
            sizes = np.random.default_rng([self.config.seed, SIZES, place, number])
        scenario, snrs = _drawn_scenario(kind, sizes, generator)
        shape = scenario.aps, scenario.ues, scenario.ue_antennas, scenario.ap_antennas
        samples = scenario.tones or scenario.draws or 1
        networks = networks or kind.batch_size or automatic_batch(*shape, self.batch_scale, samples)
        seed, fading = int(generator.integers(2**63)), None
        if (kind.pilots or kind.nmse) and sizes.random() < kind.estimated_share:
            # The pilots meet the noise too, so it is set before the channels are estimated.
            scenario = dataclasses.replace(scenario, snr_db=generator.uniform(*snrs))
            scenario, gain_db = _with_estimates(scenario, kind, generator), np.zeros((networks, 1))
        else:
            gain_db = generator.uniform(*snrs, (networks, 1))
        if shapes:
            problem, fading = outlined(scenario, scenario.snr_db + gain_db, generator)
        else:
            problem, gain = scenario.sample(networks, seed), 10 ** (torch.from_numpy(gain_db) / 10)
            problem = problem.replace(noise_power=problem.noise_power / gain)
        problem = _with_stated_groups_and_limits(problem, kind)
        # A generator of their own leaves the networks the same with groups and limits as without.
        problem = _with_drawn_groups_and_limits(problem, kind, sizes.spawn(1)[0])
        return Batch(problem, kind.objective, kind.precision, kind.depth, fading, kind.layer_loss)


def _drawn_scenario(
    config: TrainingConfig, sizes: np.random.Generator, generator: np.random.Generator
) -> tuple[Scenario, tuple[float, float]]:
    """Draw a scenario at 0 dB, and the range of its SNRs. All that sets a shape is from `sizes`."""
    log_uniform = partial(_log_uniform_count, sizes)
    ues, ap_antennas, snrs = config.ues, config.ap_antennas, config.snr_db
    if sizes.random() < config.crowded_share:
        # Many UEs on few antennas at high SNR leave the most to learn.
        ues = math.isqrt(math.prod(ues)), ues[1]
        ap_antennas = ap_antennas[0], math.isqrt(math.prod(ap_antennas))
        snrs = (snrs[0] + snrs[1]) / 2, snrs[1]
    aps = log_uniform(*config.aps)
    kind = SquareScenario if generator.random() < config.square_share else Scenario
    scenario = PROPAGATION_MODELS.get(config.propagation, kind)(
        aps=aps,
        ues=aps if config.propagation == "pairs" else log_uniform(*ues),
        ap_antennas=log_uniform(*ap_antennas),
        ue_antennas=int(sizes.integers(*config.ue_antennas, endpoint=True)),
        cluster_size=log_uniform(*(min(end, aps) for end in config.cluster_size)),
        snr_db=0,
        spread=config.spread if generator.random() < 0.4 else 1,
        **_drawn_samples(config, sizes, generator),
    )
    if isinstance(scenario, SquareScenario):
        scenario = dataclasses.replace(scenario, wrap_around=config.wrap_around)
    return scenario, snrs


def _with_estimates(
    scenario: Scenario, config: TrainingConfig, generator: np.random.Generator
) -> Scenario:
    if config.nmse and not (config.pilots and generator.random() < 0.5):
        return dataclasses.replace(scenario, nmse=generator.uniform(*config.nmse))
    assert config.pilots is not None
    pilots = _log_uniform_count(generator, *config.pilots)
    scenario = dataclasses.replace(scenario, pilots=pilots, pilot_power=config.pilot_power)
    if isinstance(scenario, SquareScenario):
        scenario = dataclasses.replace(scenario, serve_by_pilot=config.serve_by_pilot)
    return scenario


class FromFile:
    """A user's networks. The end of the file is held out, since neighbours are often alike."""

    def __init__(self, config: TrainingConfig, path: str, batch_scale: int = 1) -> None:
        samples = {"subband": config.subband and config.subband[1], "bound": config.bound}
        read: dict[str, Any] = config.read | {
            name: value for name, value in samples.items() if value
        }
        problem = load_problem(path, **read).as_batch()
        problem = _with_stated_groups_and_limits(problem, config)
        self.needs_double = shares_budgets(problem) or _draws_shared_budgets(config)
        if len(problem) < 2:
            found = (
                f"one network of {problem.samples} samples"
                if problem.samples > 1
                else "one network"
            )
            raise InputError(f"{path} holds {found}, but training needs at least two")
        held_out = min(max(round(config.held_out * len(problem)), 1), len(problem) - 1)
        self.training, self.held_out = problem[:-held_out], problem[-held_out:]
        self.size = config.batch_size or automatic_batch(
            *problem.shape[1:], batch_scale, problem.samples
        )
        self.batch_scale = batch_scale
        self.config = config

    def batch(self, step: int, rank: int) -> Batch:
        generator = np.random.default_rng([self.config.seed, TRAINING, step, rank])
        chosen = generator.permutation(len(self.training))[: self.size]
        return self._batch(self.training[torch.from_numpy(chosen)], generator)

    def validation(self) -> list[Batch]:
        firsts = range(0, len(self.held_out), self.size)
        generator = np.random.default_rng([0, VALIDATION])
        return [self._batch(self.held_out[i : i + self.size], generator) for i in firsts]

    def _batch(self, problem: Problem, generator: np.random.Generator) -> Batch:
        problem = _with_drawn_groups_and_limits(problem, self.config, generator)
        if self.config.subband:
            problem = problem.replace(
                subband=_drawn_subband(self.config, problem.samples, generator)
            )
        config = self.config
        settings = config.objective, config.precision, config.depth
        return Batch(problem, *settings, layer_loss=config.layer_loss)


Source = Synthetic | FromFile
"""Each gives the `batch` of a step and process, and a `validation` set that is never trained on.

`needs_double` says that the precision "auto" has to be double, since budgets are shared.
"""


def source_for(config: TrainingConfig, batch_scale: int) -> Source:
    """Open the file that the config names, or else set up synthetic networks."""
    if config.channels is not None:
        defaults = TrainingConfig()
        names = (*SYNTHETIC, "mixture", "shapes")
        unused = [name for name in names if getattr(config, name) != getattr(defaults, name)]
        if unused:
            warn(
                f"{', '.join(unused)} is ignored, as it describes synthetic networks; "
                "options for the file, such as snr_db, go under read"
            )
        return FromFile(config, config.channels, batch_scale)
    if config.read:
        raise InputError(f"{', '.join(config.read)} says how to read a file, but channels is unset")
    return Synthetic(config, batch_scale)
