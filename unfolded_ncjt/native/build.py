"""Compiling the C++ source for this processor on first use, and caching the result."""

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import logging
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import platformdirs
import torch

from ..support.atomic import make_folder, replacing
from ..support.checks import InputError
from .constants import definitions

log = logging.getLogger(__name__)
SOURCES = Path(__file__).parent / "src"
SUFFIX = ".dll" if sys.platform == "win32" else ".so"
FLAGS = (
    "-std=c++17 -O3 -shared -fPIC -fvisibility-inlines-hidden -fno-exceptions -fno-rtti "
    "-fno-math-errno -ffp-contract=fast -Wno-psabi"
)
INSTRUCTION_SETS = {"AVX512": "-march=x86-64-v4", "AVX2": "-march=x86-64-v3"}
"""By torch's name for what the processor has. Any other gets the compiler's baseline."""


class Unavailable(NamedTuple):
    """Why there is no native path."""

    reason: str


def compilers() -> list[list[str]]:
    """The commands to try: NCJT_CXX alone if it is set, or else the system's and then Zig's."""
    if named := os.environ.get("NCJT_CXX"):
        return [shlex.split(named)]
    found = [[path] for name in ("g++", "clang++") if (path := shutil.which(name))]
    if importlib.util.find_spec("ziglang") is not None:
        # As a C driver, Zig does not first build a C++ library that is not used.
        found.append([sys.executable, "-m", "ziglang", "cc"])
    return found


def flags(capability: str, single: bool) -> list[str]:
    """The compiler's arguments for an instruction set, with the constants of the torch code."""
    return [*FLAGS.split(), *INSTRUCTION_SETS.get(capability, "").split(), *definitions(single)]


@functools.cache
def library(single: bool) -> ctypes.CDLL | Unavailable:
    """The library for this processor, in single or double precision."""
    found = build(torch.backends.cpu.get_cpu_capability(), single)
    if isinstance(found, Unavailable):
        log.warning("unfolded-ncjt runs on the slower torch path, since %s", found.reason)
    return found


def build(capability: str, single: bool = False) -> ctypes.CDLL | Unavailable:
    """Load the library from the cache, or compile it into the cache."""
    arguments = flags(capability, single)
    digest = hashlib.sha256(repr((arguments, platform.machine(), platform.libc_ver())).encode())
    for source in sorted(SOURCES.iterdir()):
        digest.update(source.read_bytes())
    folder = Path(os.environ.get("NCJT_CACHE") or platformdirs.user_cache_dir("unfolded-ncjt"))
    stem = folder.absolute() / f"{sys.platform}-{digest.hexdigest()[:20]}"
    for cached in stem.parent.glob(f"{stem.name}-*{SUFFIX}"):
        # The loader maps a file without checking it, and dies of one that was cut off.
        with contextlib.suppress(OSError):
            if cached == _named_by_contents(stem, cached):
                return ctypes.CDLL(str(cached))
            cached.unlink()
    return _compile(arguments, stem)


def _named_by_contents(stem: Path, library: Path) -> Path:
    checksum = hashlib.sha256(library.read_bytes()).hexdigest()[:16]
    return stem.with_name(f"{stem.name}-{checksum}{SUFFIX}")


def _compile(arguments: list[str], stem: Path) -> ctypes.CDLL | Unavailable:
    reason = 'no C++ compiler was found; `pip install ".[fast]"` in the project folder brings one'
    for compiler in compilers():
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            built = Path(scratch) / f"library{SUFFIX}"
            spelt = _for_zig(arguments) if "ziglang" in compiler else arguments
            command = [*compiler, *spelt, str(SOURCES / "library.cpp"), "-o", str(built)]
            try:
                subprocess.run(command, check=True, capture_output=True, cwd=scratch, timeout=600)
                return ctypes.CDLL(str(_keep(built, _named_by_contents(stem, built))))
            except (OSError, subprocess.SubprocessError) as error:
                said = (getattr(error, "stderr", None) or b"").decode(errors="replace").strip()
                line = next((line for line in said.splitlines() if "error" in line), str(error))
                reason = f"{shlex.join(compiler)} failed: {line[:200]}"
    return Unavailable(reason)


def _for_zig(arguments: list[str]) -> list[str]:
    """Zig has its own names for instruction sets, and without one it takes this very processor."""
    targets = [word for word in arguments if word.startswith("-march=")]
    target = targets[0].removeprefix("-march=").replace("-", "_") if targets else "baseline"
    return [f"-mcpu={target}", *(word for word in arguments if word not in targets)]


def _keep(built: Path, cached: Path) -> Path:
    """Move the library to the cache. If that is read-only, it serves this process alone."""
    try:
        make_folder(cached.parent)
        with replacing(cached) as scratch:
            shutil.copyfile(built, scratch)
    except InputError as error:
        log.warning("the compiled library is not cached: %s", error)
        return built
    return cached
