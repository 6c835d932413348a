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
NOEXEC = "failed to map segment"
"""What Linux's loader says of a library in a folder that may not hold code."""
INSTALL_ZIG = '`pip install ".[fast]"` in the project folder brings one'


class Unavailable(NamedTuple):
    """Why there is no native path."""

    reason: str


class _ForbiddenError(Exception):
    """The system refuses to run the library, so no other compiler would help."""


@functools.cache
def library(single: bool) -> ctypes.CDLL | Unavailable:
    """The library for this processor, in single or double precision."""
    found = build(torch.backends.cpu.get_cpu_capability(), single)
    if isinstance(found, Unavailable):
        log.warning("unfolded-ncjt runs on the slower torch path, since %s", found.reason)
    return found


def build(capability: str, single: bool = False) -> ctypes.CDLL | Unavailable:
    """Load the library from the cache, or compile it into the cache."""
    try:
        return _load_or_compile(capability, single)
    except _ForbiddenError as error:
        return Unavailable(
            f"the compiled library cannot be loaded from {_cache()} or {tempfile.gettempdir()} "
            f"({error}); set NCJT_CACHE to a writable folder that is not mounted noexec"
        )


def _load_or_compile(capability: str, single: bool) -> ctypes.CDLL | Unavailable:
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


def _cache() -> Path:
    folder = os.environ.get("NCJT_CACHE") or platformdirs.user_cache_dir("unfolded-ncjt")
    return Path(folder).absolute()


def _stem(arguments: list[str]) -> Path:
    """The start of a library's path in the cache, which several kinds of machine may share."""
    # Elsewhere, libc_ver would open Python's own program, which the Microsoft Store's forbids.
    libc = platform.libc_ver() if compilers.SYSTEM == "linux" else None
    # Under emulation, Python's architecture is not the machine's.
    machine = platform.machine(), sysconfig.get_platform(), libc
    digest = hashlib.sha256(repr((arguments, machine, compilers.named())).encode())
    for source in sorted(SOURCES.rglob("*.?pp")):
        digest.update(source.read_bytes())
    return _cache() / f"{compilers.SYSTEM}-{digest.hexdigest()[:20]}"


def _named_by_contents(stem: Path, library: Path) -> Path:
    checksum = hashlib.sha256(library.read_bytes()).hexdigest()[:16]
    return stem.with_name(f"{stem.name}-{checksum}{_suffix()}")


def _load(arguments: list[str]) -> ctypes.CDLL | None:
    stem = _stem(arguments)
    for cached in stem.parent.glob(f"{stem.name}-*{_suffix()}"):
        # The loader maps a file without checking it, and dies of one that was cut off.
        with contextlib.suppress(OSError):
            if cached == _named_by_contents(stem, cached):
                return _opened(cached)
            cached.unlink()
    return None


def _opened(library: Path) -> ctypes.CDLL:
    """Load a library where it is or, since clusters mount some folders noexec, from a copy."""
    with contextlib.suppress(OSError):
        return ctypes.CDLL(str(library))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        try:
            return ctypes.CDLL(shutil.copy(library, scratch))
        except OSError as error:
            if NOEXEC in str(error):
                raise _ForbiddenError(str(error).rpartition(": ")[2]) from None
            raise


def _compile(compiler: list[str], arguments: list[str]) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        built = Path(scratch) / f"library{_suffix()}"
        command = compilers.command(compiler, arguments, SOURCES / "library.cpp", built)
        try:
            kept = make_folder(_cache())
        except InputError:
            kept = Path(scratch)
        compilers.run(command, Path(scratch), kept)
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
            return _opened(built)
        return _opened(cached)


def _cause(error: Exception) -> str:
    """The compiler's first error, or else the first thing that it said."""
    lines = (getattr(error, "stderr", None) or b"").decode(errors="replace").strip().splitlines()
    return next((line for line in lines if "error" in line), lines[0] if lines else str(error))
