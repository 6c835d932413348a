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

from ..support.atomic import make_folder, replacing
from ..support.checks import InputError
from ..support.formats import require_readable_version
from .config import TrainingConfig, read_settings

FORMAT_VERSION = 3
"""Version 1 has no run.json, and ran with the batches of a CPU."""
OLD_SETTINGS = {"precision": "double", "objective": "sum", "pilots": None, "nmse": None}
"""How a run went whose settings lack these: `precision` came with version 2, the rest with 3."""
VARIABLE = "NCJT_RUN_FOLDER"
"""Tells the processes that Lightning starts which folder the first one chose."""


@dataclass(frozen=True)
class Recipe:
    """What shapes a run but is no setting.

    Attributes:
        module: the class of a model of the user's own.
        loss: the name of a loss of the user's own.
        loss_probe: that loss on fixed rates, by which it is known again under any name.
        batch_scale: the factor on automatic batches.
    """

    module: str | None = None
    loss: str | None = None
    loss_probe: float | None = None
    batch_scale: int = 1


class RunFolder:
    """`inherited` says that another process of this run claimed the folder."""

    def __init__(self, path: Path, inherited: bool = False) -> None:
        self.path = path
        self.inherited = inherited
        self.export = path / "model.pt"
        self.last = path / "last.ckpt"
        self.settings = path / "config.yaml"
        self.record = path / "run.json"

    def saved_settings(self) -> dict[str, Any]:
        """The settings of the run in the folder; none if there is no run."""
        if not self.settings.exists():
            return {}
        return OLD_SETTINGS | read_settings(self.settings)

    def saved_recipe(self) -> Recipe | None:
        """None if there is no run, or one of version 1."""
        if not self.record.exists():
            return None
        try:
            contents = json.loads(self.record.read_bytes())
            require_readable_version(self.record, contents.pop("format_version"), FORMAT_VERSION)
            return Recipe(**contents)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{self.record} is damaged: {error}") from None

    def describe_run(self, settings: dict[str, Any], recipe: Recipe) -> None:
        """Write the settings and the recipe."""
        with replacing(self.record) as scratch:
            contents = {"format_version": FORMAT_VERSION} | asdict(recipe)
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
    """The folder that the config names, or a new one that no other run can have."""
    owner, _, inherited = os.environ.get(VARIABLE, "").partition(":")
    if owner not in ("", str(os.getpid())) and "LOCAL_RANK" in os.environ:
        yield RunFolder(Path(inherited), inherited=True)
        return
    path = _new_folder() if config.out is None else Path(config.out)
    os.environ[VARIABLE] = f"{os.getpid()}:{path}"
    try:
        yield RunFolder(path)
    finally:
        os.environ.pop(VARIABLE, None)
        if config.out is None:
            with contextlib.suppress(OSError):
                path.rmdir()  # only if the run was refused before it wrote anything


def _new_folder() -> Path:
    if int(os.environ.get("WORLD_SIZE", os.environ.get("SLURM_NTASKS", "1"))) > 1:
        raise InputError("under a launcher, set out so that all processes use one run folder")
    parent, numbers = make_folder("runs"), itertools.count(1)
    while True:
        path = parent / f"run-{next(numbers)}"
        # Creating it is the claim: of two runs that start together, only one succeeds.
        with contextlib.suppress(FileExistsError):
            path.mkdir()
            return path
