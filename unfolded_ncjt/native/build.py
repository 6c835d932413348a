"""Compiling the C++ source for this processor on first use, and caching the result."""

import contextlib
import ctypes
import functools
import hashlib
import logging
import os
import platform
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import NamedTuple

import platformdirs
import torch

from ..support.atomic import make_folder, replacing
from ..support.checks import InputError
from . import compilers

log = logging.getLogger(__name__)
SOURCES = Path(__file__).parent / "src"
SUFFIXES = {"win32": ".dll", "darwin": ".dylib"}
TIMEOUT = 1800
"""In seconds. On Windows, Zig first builds its C runtime, which takes minutes of one core."""
INSTALL_ZIG = '`pip install ".[fast]"` in the project folder brings one'


class Unavailable(NamedTuple):
    """Why there is no native path."""

    reason: str


@functools.cache
def library(single: bool) -> ctypes.CDLL | Unavailable:
    """The library for this processor, in single or double precision."""
    found = build(torch.backends.cpu.get_cpu_capability(), single)
    if isinstance(found, Unavailable):
        log.warning("unfolded-ncjt runs on the slower torch path, since %s", found.reason)
    return found


def build(capability: str, single: bool = False) -> ctypes.CDLL | Unavailable:
    """Load the library from the cache, or compile it into the cache."""
    if cached := _load(compilers.flags(capability, single)):
        return cached
    try:
        candidates = compilers.candidates()
    except ValueError:
        return Unavailable(f"NCJT_CXX has an unclosed quote or escape: {compilers.named()}")
    reason = f"no C++ compiler was found; {INSTALL_ZIG}"
    for compiler in candidates:
        try:
            arguments = compilers.safe_flags(compiler, capability, single)
            # A library without AVX has its own name, so a better compiler replaces it once found.
            return _load(arguments) or _compile(compiler, arguments)
        except (OSError, subprocess.SubprocessError) as error:
            reason = f"{' '.join(compiler)} failed: {_cause(error)[:200]}"
    return Unavailable(reason)


def _suffix() -> str:
    return SUFFIXES.get(compilers.SYSTEM, ".so")


def _stem(arguments: list[str]) -> Path:
    """The start of a library's path in the cache, which several kinds of machine may share."""
    # Elsewhere, libc_ver would open Python's own program, which the Microsoft Store's forbids.
    libc = platform.libc_ver() if compilers.SYSTEM == "linux" else None
    # Under emulation, Python's architecture is not the machine's.
    machine = platform.machine(), sysconfig.get_platform(), libc
    digest = hashlib.sha256(repr((arguments, machine, compilers.named())).encode())
    for source in sorted(SOURCES.glob("*.?pp")):
        digest.update(source.read_bytes())
    folder = Path(os.environ.get("NCJT_CACHE") or platformdirs.user_cache_dir("unfolded-ncjt"))
    return folder.absolute() / f"{compilers.SYSTEM}-{digest.hexdigest()[:20]}"


def _named_by_contents(stem: Path, library: Path) -> Path:
    checksum = hashlib.sha256(library.read_bytes()).hexdigest()[:16]
    return stem.with_name(f"{stem.name}-{checksum}{_suffix()}")


def _load(arguments: list[str]) -> ctypes.CDLL | None:
    stem = _stem(arguments)
    for cached in stem.parent.glob(f"{stem.name}-*{_suffix()}"):
        # The loader maps a file without checking it, and dies of one that was cut off.
        with contextlib.suppress(OSError):
            if cached == _named_by_contents(stem, cached):
                return ctypes.CDLL(str(cached))
            cached.unlink()
    return None


def _compile(compiler: list[str], arguments: list[str]) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        built = Path(scratch) / f"library{_suffix()}"
        command = compilers.command(compiler, arguments, SOURCES / "library.cpp", built)
        subprocess.run(command, check=True, capture_output=True, cwd=scratch, timeout=TIMEOUT)
        if compilers.WITHOUT_AVX in arguments:
            log.warning(
                "the native path is built without AVX, since GCC's AVX code crashes on Windows. "
                "A compiler such as Clang or Zig makes it faster; %s",
                INSTALL_ZIG,
            )
        cached = _named_by_contents(_stem(arguments), built)
        try:
            make_folder(cached.parent)
            with replacing(cached) as copy:
                shutil.copyfile(built, copy)
        except InputError as error:
            # Windows does not replace a library that another process has just built and loaded.
            if theirs := _load(arguments):
                return theirs
            log.warning("the compiled library is not cached: %s", error)
            return ctypes.CDLL(str(built))
        return ctypes.CDLL(str(cached))


def _cause(error: Exception) -> str:
    """The compiler's first error, or else the first thing that it said."""
    lines = (getattr(error, "stderr", None) or b"").decode(errors="replace").strip().splitlines()
    return next((line for line in lines if "error" in line), lines[0] if lines else str(error))
