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

from ..support.atomic import PathLike
from ..support.checks import InputError, require_choice, require_positive
from ..support.torch_files import require_file


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number")
    return value


def _as_pair(value: Any) -> Any:
    ends = list(value) if isinstance(value, list | tuple) else [value]
    if len(ends) not in (1, 2):
        raise ValueError("expected one value, or the two ends of a range")
    return ends[0], ends[-1]


def _rising(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] > ends[1]:
        raise ValueError("the low end of a range comes first")
    return ends


def _path_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


ARCHITECTURE = ("layers", "learn", "multiplier", "select_after", "width", "tied")
"""The settings that build the library's model."""
SYNTHETIC = (
    *("aps", "ues", "ap_antennas", "ue_antennas", "cluster_size", "snr_db", "spread"),
    *("pilots", "nmse", "propagation"),
)
"""Those that describe synthetic networks."""
PER_KIND = (
    *SYNTHETIC,
    *("crowded_share", "square_share", "pilot_power", "estimated_share"),
    *("batch_size", "objective", "precision"),
)
"""Those that an entry of `mixture` may change."""
Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Count = Annotated[Whole, Field(ge=1)]
Number = Annotated[float, BeforeValidator(_not_a_flag)]
Share = Annotated[Number, Field(ge=0, le=1)]
Counts = Annotated[tuple[Count, Count], BeforeValidator(_as_pair), AfterValidator(_rising)]
Numbers = Annotated[tuple[Number, Number], BeforeValidator(_as_pair), AfterValidator(_rising)]
Options = Annotated[dict[str, Any], BeforeValidator(lambda value: {} if value is None else value)]
Text = Annotated[str, BeforeValidator(_path_text)]


class TrainingConfig(BaseModel):
    """What to train, on what and how. docs/training.md explains each setting."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    out: Text | None = Field(None, description="run folder (default: a new one under runs/)")
    resume: bool = Field(False, description="continue the run in the run folder")
    seed: Whole = Field(0, ge=0, lt=2**32, description="fixes the weights and every channel")

    checkpoint: Text | None = Field(None, description="fine-tune this model: a name or a path")
    layers: Count = Field(5, description="depth")
    learn: Literal["nothing", "scalars", "features", "graph"] = Field(
        "features", description="nothing, scalars, features or graph"
    )
    multiplier: Literal["estimated", "exact"] = Field("estimated", description="estimated or exact")
    select_after: Count | None = Field(None, description="the layer that allocates streams")
    width: Count = Field(32, description="hidden units of each layer's network")
    tied: bool = Field(False, description="the layers share one graph controller")

    aps: Counts = Field((1, 16), description="range of I")
    ues: Counts = Field((2, 24), description="range of K")
    ap_antennas: Counts = Field((4, 128), description="range of M")
    ue_antennas: Counts = Field((1, 4), description="range of N")
    cluster_size: Counts = Field((1, 16), description="range of serving APs per UE")
    snr_db: Numbers = Field((-10.0, 25.0), description="range of the SNR in dB")
    spread: Number = Field(8.0, ge=1, description="largest spread of weights, noise and powers")
    crowded_share: Share = Field(0.4, description="share of the steps from the hardest corner")
    square_share: Share = Field(0.2, description="share of the networks that have geometry")
    propagation: Literal["usual", "few-paths", "scattered", "pairs"] = Field(
        "usual", description="usual, few-paths, scattered or pairs"
    )
    mixture: tuple[Options, ...] = Field((), description="kinds of step, each with its share")

    pilots: Counts | None = Field(None, description="estimate the channels from so many pilots")
    pilot_power: Number = Field(0.1, gt=0, description="each UE's, as a share of an AP's budget")
    nmse: Numbers | None = Field(None, description="estimate the channels with this error")
    estimated_share: Share = Field(
        1.0, description="share of the steps that pilots or nmse apply to"
    )

    channels: Text | None = Field(None, description="train on this file, not on synthetic networks")
    read: Options = Field({}, description="how to read it: load_problem's options")
    held_out: Number = Field(0.2, gt=0, lt=1, description="share of the file kept for validation")

    objective: Literal["sum", "proportional", "max-min"] = Field(
        "sum", description="sum, proportional or max-min"
    )
    steps: Count = Field(600, description="optimiser steps")
    batch_size: Count | None = Field(None, description="networks per step (default: by their size)")
    optimizer: Literal["adam", "adamw", "sgd"] = Field("adam", description="adam, adamw or sgd")
    learning_rate: Number | None = Field(
        None, gt=0, description="its peak (default: 6e-3, or 1e-3 when fine-tuning)"
    )
    weight_decay: Number = Field(0.0, ge=0, description="the optimiser's weight decay")
    gradient_clip: Number = Field(0.05, gt=0, description="largest norm of a step's gradient")
    layer_loss: Number = Field(0.05, ge=0, description="weight of the loss on the earlier layers")
    shallow_share: Share = Field(0.0, description="share of the steps that leave layers out")
    steady_share: Share = Field(0.0, description="share of the steps that train the steady layer")
    starts_share: Share = Field(0.0, description="share of the steps on the best of several starts")
    precision: Literal["auto", "single", "double"] = Field(
        "auto", description="of the steps; auto is single, unless most SNRs are too high for it"
    )
    workers: Whole | None = Field(
        None, ge=0, description="processes that draw networks (default: 0, or up to 4 on a GPU)"
    )
    max_bad_steps: Count = Field(10, description="stop after this many non-finite steps in a row")
    validate_every: Count = Field(100, description="steps between validations and checkpoints")
    validation_size: Count = Field(128, description="synthetic validation networks")
    trainer: Options = Field({}, description="options of Lightning's Trainer")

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
        self.kinds()

    def kinds(self) -> list[tuple[float, "TrainingConfig"]]:
        """Each entry of `mixture`: its share of the steps, and the settings with its changes."""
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
    """The settings in a YAML file. A key may be written with hyphens, like its flag."""
    require_file(Path(path), "config")
    found = parse_yaml(Path(path).read_bytes(), str(path))
    if not isinstance(found, Mapping | None):
        raise InputError(f"{path} must hold settings as `name: value` lines")
    return {str(name).replace("-", "_"): value for name, value in (found or {}).items()}
