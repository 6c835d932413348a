"""The folder of a run: claiming it, and what it records so that the run can be resumed."""

import contextlib
import itertools
import json
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import filelock
from ruamel.yaml import YAML

from ..network.objectives import OBJECTIVES
from ..problem.problem import Problem, has_sample_axis, stated_fields
from ..support.atomic import make_folder, replacing
from ..support.checks import InputError, warn
from ..support.damage import reporting_damage
from ..support.formats import require_readable_version
from .config import (
    CRITERIA,
    FOR_GPUS,
    GROUPS_AND_LIMITS,
    OF_GENERAL_MODELS,
    SAMPLES_AND_SQUARE,
    TrainingConfig,
    read_settings,
)

FORMAT_VERSION = 7
"""Version 1 has no run.json, and ran with the batches of a CPU."""
PLAIN_VERSION = 3
"""The version of a run that uses nothing newer than release 0.2, which can then resume it."""
GROUPS_VERSION = 4
"""That of a run with groups or antenna limits, but without samples or the book's square."""
SAMPLES_VERSION = 5
"""That of any other run without the settings for GPUs."""
GPU_VERSION = 6
"""That of any other run without further criteria, `guarded`, or a `layer_loss` in its mixture."""
OLD_SETTINGS: dict[str, Any] = {
    "precision": "double",
    "objective": "sum",
    "pilots": None,
    "nmse": None,
}
OLD_SETTINGS |= dict.fromkeys((*GROUPS_AND_LIMITS, *SAMPLES_AND_SQUARE))
OLD_SETTINGS |= {"wrap_around": False, "serve_by_pilot": False, "general": False, "depth": None}
OLD_SETTINGS |= {"shapes": None, "replay": False, "guarded": False}
OLD_SETTINGS |= dict.fromkeys(CRITERIA) | {"receiver": "sic"}
"""The values that a run implies by leaving them out.

`precision` is stored from version 2, and the next three from 3. The rest are stored where they are
set: those of groups and limits from 4, `shapes` and `replay` from 6, the `CRITERIA` and `guarded`
from 7, and the others from 5.
"""
FOLDER_VARIABLE = "NCJT_RUN_FOLDER"
"""This environment variable tells the processes that Lightning starts which folder to use."""


@dataclass(frozen=True)
class RunRecord:
    """The contents of run.json: what shapes a run but is not a setting.

    Attributes:
        module: the name of the class of a user's own model.
        loss: the name of a user's own loss.
        loss_probe: the value of that loss on fixed rates, which identifies it under any name.
        batch_scale: the factor on the size of automatic batches.
        functions: the names of a user's objective and constraints. `loss_probe` covers them too.
    """

    module: str | None = None
    loss: str | None = None
    loss_probe: float | None = None
    batch_scale: int = 1
    functions: str | None = None


class RunFolder:
    """The files of a run. `inherited` says that another process of this run claimed the folder."""

    def __init__(self, path: Path, inherited: bool = False) -> None:
        self.path = path
        self.inherited = inherited
        self.export = path / "model.pt"
        self.last = path / "last.ckpt"
        self.settings = path / "config.yaml"
        self.record_file = path / "run.json"

    def saved_settings(self) -> dict[str, Any]:
        """Read the settings of the run in the folder. They are empty if there is no run."""
        if not self.settings.exists():
            return {}
        return OLD_SETTINGS | read_settings(self.settings)

    def was_requeued(self) -> bool:
        """Tell whether this is a SLURM job that has started again, on the run that it left here."""
        by_lightning = "SLURM_JOB_ID" in os.environ and any(self.path.glob("hpc_ckpt_*.ckpt"))
        return self.settings.exists() and (_has_restarted() or by_lightning)

    def saved_record(self) -> RunRecord | None:
        """Read run.json. Return None if there is no run, or one of version 1."""
        if not self.record_file.exists():
            return None
        with reporting_damage(self.record_file):
            text = self.record_file.read_bytes()
        try:
            contents = json.loads(text)
        except ValueError as error:
            raise InputError(f"{self.record_file} is damaged: {error}") from None
        if not isinstance(contents, dict) or "format_version" not in contents:
            raise InputError(f"{self.record_file} is damaged: it has no format_version")
        require_readable_version(self.record_file, contents.pop("format_version"), FORMAT_VERSION)
        if unknown := contents.keys() - asdict(RunRecord()).keys():
            raise InputError(f"{self.record_file} is damaged: it has the key {min(unknown)!r}")
        return RunRecord(**contents)

    def write_record(self, settings: dict[str, Any], record: RunRecord, problem: Problem) -> None:
        """Write the settings and the record. A `problem` of the run shows what a file brings."""
        parts = [settings, settings["read"], *settings["mixture"]]
        names = {name.replace("-", "_") for part in parts for name in part}
        names |= stated_fields(problem).keys()
        version = PLAIN_VERSION if names.isdisjoint(GROUPS_AND_LIMITS) else GROUPS_VERSION
        if has_sample_axis(problem) or not names.isdisjoint(
            (*SAMPLES_AND_SQUARE, *OF_GENERAL_MODELS, "wideband")
        ):
            version = SAMPLES_VERSION
        if not names.isdisjoint(FOR_GPUS):
            version = GPU_VERSION
        objectives = {part.get("objective", "sum") for part in parts}
        fields = asdict(record)
        is_newest = not (names.isdisjoint((*CRITERIA, "guarded")) and objectives <= {*OBJECTIVES})
        of_mixture = {name.replace("-", "_") for part in settings["mixture"] for name in part}
        if record.functions or is_newest or "layer_loss" in of_mixture:
            version = FORMAT_VERSION
        else:
            del fields["functions"]
        with replacing(self.record_file) as scratch:
            contents = {"format_version": version} | fields
            scratch.write_text(json.dumps(contents, indent=1) + "\n", encoding="utf-8")
        with replacing(self.settings) as scratch:
            YAML(typ="safe", pure=True).dump(settings, scratch)

    @contextlib.contextmanager
    def locked(self, resume: bool) -> Iterator[None]:
        """Keep other runs out, and refuse a folder that holds one. A killed run holds no lock."""
        lock = filelock.FileLock(make_folder(self.path) / ".lock")
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(f"{self.path} is in use by a run that is still going") from None
        except (OSError, NotImplementedError):
            pass  # some cluster file systems have no locks
        try:
            taken = self.last.exists() or self.export.exists()
            if taken and not (resume and self.settings.exists()):
                raise InputError(
                    f"{self.path} already holds a run; continue it with resume, or change out"
                )
            yield
        finally:
            lock.release()


@contextlib.contextmanager
def run_folder(config: TrainingConfig) -> Iterator[RunFolder]:
    """Yield the folder that the config names, or a new one that no other run can have."""
    owner, _, inherited = os.environ.get(FOLDER_VARIABLE, "").partition(":")
    if owner not in ("", str(os.getpid())) and "LOCAL_RANK" in os.environ:
        yield RunFolder(Path(inherited), inherited=True)
        return
    path = _new_folder() if config.out is None else Path(config.out)
    os.environ[FOLDER_VARIABLE] = f"{os.getpid()}:{path}"
    try:
        yield RunFolder(path)
    finally:
        os.environ.pop(FOLDER_VARIABLE, None)
        if config.out is None:
            with contextlib.suppress(OSError):
                path.rmdir()  # only if the run was refused before it wrote anything


def _has_restarted() -> bool:
    return os.environ.get("SLURM_RESTART_COUNT", "0") != "0"


def _new_folder() -> Path:
    if int(os.environ.get("WORLD_SIZE", os.environ.get("SLURM_NTASKS", "1"))) > 1:
        raise InputError("under a launcher, set out so that all processes use one run folder")
    if _has_restarted():
        warn("this job was requeued, but starts afresh; set out, so that it finds its run again")
    parent, numbers = make_folder("runs"), itertools.count(1)
    while True:
        path = parent / f"run-{next(numbers)}"
        # Creating it is the claim: of two runs that start together, only one succeeds.
        with contextlib.suppress(FileExistsError):
            path.mkdir()
            return path
