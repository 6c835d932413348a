"""The settings of a training run. Each is a YAML key and a flag of `ncjt train`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
)
from ruamel.yaml import YAML, YAMLError

from ..scenarios.square import SquareScenario
from ..support.atomic import PathLike
from ..support.checks import InputError, require_choice, require_positive
from ..support.torch_files import require_file
from ..unfolded.auto_depth import AUTO


def _not_a_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number")
    return value


def _as_pair(value: Any) -> Any:
    ends = list(value) if isinstance(value, list | tuple) else [value]
    if len(ends) not in (1, 2):
        raise ValueError("expected one value, or the two ends of a range")
    return ends[0], ends[-1]


def _ordered(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] > ends[1]:
        raise ValueError("the low end of a range comes first")
    return ends


def _as_groups(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, bool | list | tuple):
        raise ValueError("expected true, false or one integer per AP; for a size, set group_size")
    if not isinstance(value, bool) and not all(type(label) is int for label in value):
        raise ValueError("expected one integer per AP, equal within a group")
    return value


def _not_auto(value: Any) -> Any:
    if isinstance(value, str) and value == AUTO:
        raise ValueError('training needs a number; afterwards, solve with layers="auto"')
    return value


def _path_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


ARCHITECTURE = (
    "layers",
    "learn",
    "multiplier",
    "select_after",
    "width",
    "tied",
    "general",
    "guarded",
)
"""The settings that build the library's model."""
GAINED = ("general", "guarded")
"""What the model of a checkpoint may become for further training."""
SYNTHETIC = (
    *("aps", "ues", "ap_antennas", "ue_antennas", "cluster_size", "snr_db", "spread"),
    *("pilots", "nmse", "propagation"),
    *("tones", "delay_spread_ns", "spacing_khz", "draws", "wrap_around", "serve_by_pilot"),
)
"""The settings that describe synthetic networks."""
GROUPS_AND_LIMITS = ("coherent", "group_size", "max_antenna_power", "antenna_power_factor")
"""The settings of coherent groups and antenna limits. A run stores only those that are set."""
SAMPLES_AND_SQUARE = (
    *("tones", "delay_spread_ns", "spacing_khz", "draws", "subband", "bound"),
    *("wrap_around", "serve_by_pilot"),
)
"""The settings of samples and of the book's square. A run stores only those that are set."""
OF_GENERAL_MODELS = ("general", "depth")
"""A run stores these too only where they are set."""
FOR_GPUS = ("shapes", "replay")
"""And these."""
CRITERIA = ("min_rates", "circuit_power", "amplifier_efficiency", "receiver", "max_streams")
"""And these."""
PER_KIND = (
    *SYNTHETIC,
    *GROUPS_AND_LIMITS,
    *("subband", "bound"),
    *("crowded_share", "square_share", "pilot_power", "estimated_share"),
    *("batch_size", "objective", "precision", "depth", "layer_loss"),
)
"""The settings that an entry of `mixture` may change."""
Integer = Annotated[int, BeforeValidator(_not_a_bool)]
Count = Annotated[Integer, Field(ge=1)]
Depth = Annotated[Count, BeforeValidator(_not_auto)]
Number = Annotated[float, BeforeValidator(_not_a_bool)]
Share = Annotated[Number, Field(ge=0, le=1)]
Counts = Annotated[tuple[Count, Count], BeforeValidator(_as_pair), AfterValidator(_ordered)]
Numbers = Annotated[tuple[Number, Number], BeforeValidator(_as_pair), AfterValidator(_ordered)]
Options = Annotated[dict[str, Any], BeforeValidator(lambda value: {} if value is None else value)]
GroupLabels = Annotated[bool | tuple[int, ...], BeforeValidator(_as_groups)]
Text = Annotated[str, BeforeValidator(_path_text)]


class TrainingConfig(BaseModel):
    """The settings of a training run: what to train, on which networks, and how.

    Each setting is also a keyword of `train`, a key of a YAML file and a flag of `ncjt train`. A
    misspelt name or a bad value raises `InputError`. The first settings concern the run as a whole.

    Keyword Args:
        out: the run folder (default: a new one, runs/run-N).
        resume: whether to continue the run in `out` from its last checkpoint (default: false).
        seed: the seed of the initial weights and of every training network (default: 0).

    These settings choose the model. `UnfoldedModel` explains its architecture.

    Keyword Args:
        checkpoint: the name or path of a model to fine-tune, whose architecture then holds
            (default: none).
        layers: the number of layers (default: 5).
        learn: what is learned: "nothing", "scalars", "features" or "graph" (default: features).
        multiplier: whether each AP's multiplier is "estimated" or "exact" (default: estimated).
        select_after: the layer that selects the streams, counted from 1 (default: three quarters of
            the way through).
        width: the number of hidden units of a controller (default: 32).
        tied: whether the layers share one graph controller (default: false).
        general: whether a graph model also sees the features of shared budgets and of samples.
            It may be added to a `checkpoint` (default: false).
        guarded: whether a graph model has the safeguards of the shipped ones.
            It may be added to a `checkpoint` (default: false).

    These describe the synthetic networks, which are drawn afresh at each step. A range is one
    value, or its low and its high end. The networks of one step have the same size.

    Keyword Args:
        aps: the range of the number of APs I, drawn log-uniformly (default: 1 to 16).
        ues: the range of the number of UEs K, drawn log-uniformly (default: 2 to 24).
        ap_antennas: the range of an AP's antennas M, drawn log-uniformly (default: 4 to 128).
        ue_antennas: the range of a UE's antennas N, drawn uniformly (default: 1 to 4).
        cluster_size: the range of the number of APs that serve a UE, drawn log-uniformly (default:
            1 to 16).
        snr_db: the range of the mean SNR in dB, drawn uniformly (default: -10 to 25).
        spread: the factor over which weights, noise powers and budgets vary, in 40% of the steps
            (default: 8).
        crowded_share: the share of the steps that are drawn from the upper halves of `ues` and
            `snr_db` and the lower half of `ap_antennas` (default: 0.4).
        square_share: the share of the steps that are drawn from `SquareScenario` in place of
            `Scenario`, under the usual propagation (default: 0.2).
        propagation: "usual" for those two scenarios, "few-paths" for 1 to 6 paths in a sector,
            "scattered" for Rayleigh fading on squares of 150 to 1000 m, or "pairs" for as many UEs
            as APs, each near its own (default: usual).
        wrap_around: whether `SquareScenario` joins its opposite edges (default: false).
        serve_by_pilot: whether, in the steps on `SquareScenario` that have `pilots`, each AP serves
            its strongest UE on each pilot, in place of `cluster_size` (default: false).
        mixture: a list of kinds of step, in YAML or Python only. Each has a relative `share` of the
            steps, and may change the settings from `aps` to `bound`, and `objective`,
            `batch_size`, `depth`, `layer_loss` and `precision` (default: none).
        shapes: the number of different sizes that the steps take turns with. If it is set, the
            fading is drawn on the device that trains (default: new sizes at each step, but 64 on a
            GPU).

    With `pilots` or `nmse`, the model sees estimates and is scored on the true channels. With both,
    each gets half of those steps. The `true_channels` of a file have the same effect.

    Keyword Args:
        pilots: the range of the number of pilots, drawn log-uniformly (default: none).
        pilot_power: the power of a UE's pilot, as a share of an AP's budget (default: 0.1).
        nmse: the range of the estimation error's share of a link's gain, from 0 to below 1 and
            drawn uniformly (default: none).
        estimated_share: the share of the steps to which `pilots` or `nmse` apply (default: 1).

    These give the networks coherent groups and antenna limits, each in one of two ways. They
    apply to a file too, and replace its own.

    Keyword Args:
        coherent: true if all APs share a phase, false if none do, or one integer per AP as for
            `Problem`, which needs a single value of `aps` (default: a file's own, or else none).
        group_size: the range of the number of APs in a coherent group, drawn log-uniformly. APs are
            grouped in their order, and the last group takes what is left (default: none).
        max_antenna_power: each antenna's limit in W, where a synthetic AP's budget is 1 W before
            `spread` (default: a file's own, or else none).
        antenna_power_factor: the range of each antenna's limit as a multiple of its even share of
            the AP's budget, drawn log-uniformly (default: none).

    These give each network samples, which are either tones or draws of its fading. `subband` and
    `bound` apply to a file too, and replace its own.

    Keyword Args:
        tones: the range of the number of subcarriers, drawn log-uniformly (default: none).
        delay_spread_ns: the range of their delay spread in ns, drawn log-uniformly (default: 100).
        spacing_khz: their spacing in kHz (default: 360).
        draws: the range of the number of fading draws, drawn log-uniformly (default: none).
        subband: the range of the number of adjacent samples that share their precoders, drawn
            log-uniformly (default: a file's own, or else 1).
        bound: "instantaneous", or "hardening" if a UE knows only the mean of what it receives
            (default: a file's own, or else instantaneous).

    These train on your own channels, in place of synthetic networks.

    Keyword Args:
        channels: the file to train on (default: none).
        read: the options of `load_problem` for that file, including its `snr_db` and `cluster_size`
            (default: none).
        held_out: the share of the file that is kept for validation. It is taken from the end, since
            neighbouring subcarriers and snapshots are alike (default: 0.2).

    The remaining settings control the optimisation.

    Keyword Args:
        objective: "sum", "proportional" or "max-min". It sets the UE weights within the layers, the
            loss and the validation score. The loss softens the least rate to a power mean. It may
            also be "energy-efficiency" or "least-power", as for `solve` (default: sum).
        min_rates: the least rate of every UE, in bit/s/Hz. The loss charges for what is missing
            (default: none).
        circuit_power: that of each AP, in W, for "energy-efficiency" (default: none).
        amplifier_efficiency: that of each AP, for "energy-efficiency" (default: 1).
        receiver: "sic" or "linear", whose rates the loss is taken on (default: sic).
        max_streams: the most streams of every UE (default: its antennas).
        steps: the number of optimiser steps (default: 600).
        batch_size: the networks per step and process (default: between 2 and 64, so that all steps
            cost about the same, and 16 times as many on a GPU).
        optimizer: "adam", "adamw" or "sgd" (default: adam).
        learning_rate: the peak learning rate, between a linear warm-up and a cosine decay (default:
            6e-3, or 1e-3 when fine-tuning).
        weight_decay: the optimiser's weight decay (default: 0).
        gradient_clip: the largest norm of a step's gradient (default: 0.05).
        layer_loss: the weight of the mean loss of the earlier layers (default: 0.05).
        depth: the number of layers that every step runs, in place of the model's own and of the
            next three shares. It is meant for an entry of `mixture` (default: none).
        shallow_share: the share of the steps that leave layers out. With the next two shares it may
            add up to at most 1 (default: 0).
        steady_share: the share of the steps that train the steady layer, which runs beyond the
            model's own depth (default: 0).
        starts_share: the share of the steps that learn only from the best of four starts (default:
            0).
        precision: that of the steps: "single", "double" or "auto", which is single unless most
            validation networks have too high an SNR for it, or the run has coherent APs or antenna
            limits (default: auto).
        replay: whether a GPU replays the steps as CUDA graphs, which spares it the wait for Python
            (default: false).
        workers: the processes that draw networks ahead of the step (default: none on a CPU, and up
            to 4 on a GPU).
        max_bad_steps: the number of non-finite steps in a row that stops the run. Each such step is
            skipped and logged (default: 10).
        validate_every: the steps between validations, each of which writes a checkpoint (default:
            100).
        validation_size: the number of synthetic validation networks (default: 128).
        trainer: options of Lightning's Trainer, such as `devices` and `strategy` (default: none).
    """

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    out: Text | None = None
    resume: bool = False
    seed: Integer = Field(0, ge=0, lt=2**32)

    checkpoint: Text | None = None
    layers: Depth = 5
    learn: Literal["nothing", "scalars", "features", "graph"] = "features"
    multiplier: Literal["estimated", "exact"] = "estimated"
    select_after: Count | None = None
    width: Count = 32
    tied: bool = False
    general: bool = False
    guarded: bool = False

    aps: Counts = (1, 16)
    ues: Counts = (2, 24)
    ap_antennas: Counts = (4, 128)
    ue_antennas: Counts = (1, 4)
    cluster_size: Counts = (1, 16)
    snr_db: Numbers = (-10.0, 25.0)
    spread: Number = Field(8.0, ge=1)
    crowded_share: Share = 0.4
    square_share: Share = 0.2
    propagation: Literal["usual", "few-paths", "scattered", "pairs"] = "usual"
    wrap_around: bool = False
    serve_by_pilot: bool = False
    mixture: tuple[Options, ...] = ()
    shapes: Count | None = None

    pilots: Counts | None = None
    pilot_power: Number = Field(0.1, gt=0)
    nmse: Numbers | None = None
    estimated_share: Share = 1.0

    coherent: GroupLabels | None = None
    group_size: Counts | None = None
    max_antenna_power: Number | None = Field(None, gt=0)
    antenna_power_factor: Numbers | None = None

    tones: Counts | None = None
    delay_spread_ns: Numbers | None = None
    spacing_khz: Number | None = Field(None, gt=0)
    draws: Counts | None = None
    subband: Counts | None = None
    bound: Literal["instantaneous", "hardening"] | None = None

    channels: Text | None = None
    read: Options = {}
    held_out: Number = Field(0.2, gt=0, lt=1)

    objective: Literal["sum", "proportional", "max-min", "energy-efficiency", "least-power"] = "sum"
    min_rates: Number | None = Field(None, ge=0)
    circuit_power: Number | None = Field(None, ge=0)
    amplifier_efficiency: Number | None = Field(None, gt=0, le=1)
    receiver: Literal["sic", "linear"] = "sic"
    max_streams: Count | None = None
    steps: Count = 600
    batch_size: Count | None = None
    optimizer: Literal["adam", "adamw", "sgd"] = "adam"
    learning_rate: Number | None = Field(None, gt=0)
    weight_decay: Number = Field(0.0, ge=0)
    gradient_clip: Number = Field(0.05, gt=0)
    layer_loss: Number = Field(0.05, ge=0)
    depth: Depth | None = Field(None, le=1000)
    shallow_share: Share = 0.0
    steady_share: Share = 0.0
    starts_share: Share = 0.0
    precision: Literal["auto", "single", "double"] = "auto"
    replay: bool = False
    workers: Integer | None = Field(None, ge=0)
    max_bad_steps: Count = 10
    validate_every: Count = 100
    validation_size: Count = 128
    trainer: Options = {}

    def __init__(self, **settings: Any) -> None:
        for name in settings:
            require_choice("training setting", name, type(self).model_fields)
        try:
            super().__init__(**settings)
        except ValidationError as error:
            first = error.errors()[0]
            name, fault = str(first["loc"][0]), first["msg"].removeprefix("Value error, ")
            raise InputError(f"{name} is {settings[name]!r}: {fault}") from None
        if self.nmse is not None and not 0 <= self.nmse[0] <= self.nmse[1] < 1:
            raise InputError(f"nmse is {self.nmse}, but it is a share: from 0 to below 1, not dB")
        if self.shallow_share + self.steady_share + self.starts_share > 1:
            raise InputError("shallow_share, steady_share and starts_share add up to more than 1")
        self._check_groups_and_limits()
        if self.channels is None and not self.mixture:
            self._check_samples_and_square()
        self.kinds()

    def _check_samples_and_square(self) -> None:
        if self.delay_spread_ns:
            require_positive("delay_spread_ns", self.delay_spread_ns[0])
        for name in ("delay_spread_ns", "spacing_khz"):
            if getattr(self, name) and not self.tones:
                raise InputError(f"{name} needs tones, the number of subcarriers")
        has_square = self.propagation == "usual" and self.square_share > 0
        for name in ("wrap_around", "serve_by_pilot"):
            if getattr(self, name) and not has_square:
                raise InputError(f"{name} needs the usual propagation and a square_share above 0")
        SquareScenario(  # refuses what does not go together
            tones=self.tones and self.tones[1],
            draws=self.draws and self.draws[1],
            subband=max(self.subband or (1,)),
            bound=self.bound or "instantaneous",
            pilots=self.pilots and self.pilots[1],
            serve_by_pilot=self.serve_by_pilot,
        )

    def _check_groups_and_limits(self) -> None:
        if self.coherent and self.group_size:
            raise InputError("give only one of coherent and group_size")
        if self.antenna_power_factor:
            require_positive("antenna_power_factor", self.antenna_power_factor[0])
            if self.max_antenna_power:
                raise InputError("give only one of max_antenna_power and antenna_power_factor")
        is_drawn = self.channels is None and not self.mixture
        if is_drawn and isinstance(self.coherent, tuple) and set(self.aps) != {len(self.coherent)}:
            raise InputError(
                f"coherent lists {len(self.coherent)} APs, so aps must be that number, not "
                f"{self.aps[0]} to {self.aps[1]}; for networks of varying size, set group_size"
            )

    def unused_settings(self) -> set[str]:
        """Return those settings that change nothing, of the ones that release 0.2 lacks."""
        unset = {name for name in GROUPS_AND_LIMITS if getattr(self, name) is None}
        later = *SAMPLES_AND_SQUARE, *OF_GENERAL_MODELS, *FOR_GPUS, "guarded"
        unset |= {name for name in later if not getattr(self, name)}
        unset |= {name for name in CRITERIA if getattr(self, name) in (None, "sic")}
        return unset | {"coherent"} if self.coherent is False and self.channels is None else unset

    def kinds(self) -> list[tuple[float, "TrainingConfig"]]:
        """Return each entry of `mixture` as its share of the steps and its full settings."""
        if not self.mixture:
            return [(1, self)]
        base, shares, configs = self.model_dump(include=set(PER_KIND)), [], []
        for entry in self.mixture:
            changes = {str(name).replace("-", "_"): value for name, value in entry.items()}
            shares.append(changes.pop("share", 1))
            require_positive("a share in mixture", shares[-1])
            for name in changes:
                require_choice("setting in mixture", name, PER_KIND)
            configs.append(TrainingConfig(**base | changes))
        return [(share / sum(shares), kind) for share, kind in zip(shares, configs, strict=True)]


def parse_yaml(text: str | bytes, source: str) -> Any:
    """Parse YAML 1.2, in which 1e-3 is a number. Bytes may be UTF-8 or UTF-16 with a BOM."""
    try:
        return YAML(typ="safe", pure=True).load(text)
    except (YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        if "unacceptable character" in problem:
            problem += "; save it as UTF-8"
        raise InputError(f"{source}{where} is not valid YAML: {problem}") from None


def read_settings(path: PathLike) -> dict[str, Any]:
    """Read the settings in a YAML file. A key may be written with hyphens, like its flag."""
    require_file(Path(path), "config")
    found = parse_yaml(Path(path).read_bytes(), str(path))
    if not isinstance(found, Mapping | None):
        raise InputError(f"{path} must hold settings as `name: value` lines")
    return {str(name).replace("-", "_"): value for name, value in (found or {}).items()}
