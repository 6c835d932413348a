"""Which C++ compilers to try on this system, the command line for each, and running it."""

import contextlib
import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import psutil

from .constants import definitions

SYSTEM = sys.platform
# Both precisions have the same C++ names, so all but the entry points are hidden from the loader.
FLAGS = (
    "-std=c++17 -O3 -shared -fvisibility=hidden -fno-exceptions -fno-rtti "
    "-fno-math-errno -ffp-contract=fast -Wno-psabi"
)
INSTRUCTION_SETS = {"AVX512": "-march=x86-64-v4", "AVX2": "-march=x86-64-v3"}
"""By torch's name for what the processor has. Any other gets the compiler's baseline."""
WITHOUT_AVX = "-mno-avx"
# As a C driver, Zig does not first build a C++ library that is not used.
ZIG = [sys.executable, "-m", "ziglang", "cc"]
TIMEOUT = 1800
"""In seconds. On Windows, Zig first builds its C runtime, which takes minutes of one core."""


def named() -> str:
    """The user's choice of compiler, with any arguments, or an empty string."""
    return os.environ.get("NCJT_CXX", "").strip()


def candidates() -> list[list[str]]:
    """The commands to try in turn. An unclosed quote in NCJT_CXX raises ValueError."""
    if text := named():
        return [_command_in(text)]
    gcc, clang = ([[path]] if (path := _program(name)) else [] for name in ("g++", "clang++"))
    zig = [ZIG] if importlib.util.find_spec("ziglang") is not None else []
    # On Windows, GCC cannot use AVX; see `safe_flags`.
    return [*clang, *zig, *gcc] if SYSTEM == "win32" else [*gcc, *clang, *zig]


def flags(capability: str, single: bool) -> list[str]:
    """The compiler's arguments for an instruction set, with the constants of the torch code."""
    # Clang refuses -fPIC on Windows.
    common = FLAGS if SYSTEM == "win32" else f"{FLAGS} -fPIC"
    return [*common.split(), *INSTRUCTION_SETS.get(capability, "").split(), *definitions(single)]


def safe_flags(compiler: list[str], capability: str, single: bool) -> list[str]:
    """`flags`, without AVX if this compiler's code would crash with it.

    On Windows, GCC spills AVX registers to a stack that it aligns to 16 bytes only (GCC bug 54412).
    """
    if SYSTEM == "win32" and capability in INSTRUCTION_SETS and not _is_clang(compiler):
        return [*flags("DEFAULT", single), WITHOUT_AVX]
    return flags(capability, single)


def command(compiler: list[str], arguments: list[str], source: Path, library: Path) -> list[str]:
    """The command line that compiles `source` to `library`."""
    spelt = _for_zig(arguments) if _is_zig(compiler) else arguments
    return [*compiler, *spelt, str(source), "-o", str(library)]


def run(words: list[str], scratch: Path, cache: Path) -> None:
    """Run a compiler that writes only to these two folders, and leave none of it running."""
    # Zig's own cache is in the home folder, which may be read-only.
    variables = {"ZIG_GLOBAL_CACHE_DIR": str(cache / "zig"), **os.environ, "TMPDIR": str(scratch)}
    with subprocess.Popen(
        words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, cwd=scratch, env=variables
    ) as compiler:
        try:
            said = compiler.communicate(timeout=TIMEOUT)[1]
        except BaseException:
            _kill_with_children(compiler.pid)
            raise
    if compiler.returncode:
        raise subprocess.CalledProcessError(compiler.returncode, words, stderr=said)


def _kill_with_children(pid: int) -> None:
    """The program that we start is only a driver, whose children do the work."""
    with contextlib.suppress(psutil.Error):
        driver = psutil.Process(pid)
        for process in [driver, *driver.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                process.kill()


def _for_zig(arguments: list[str]) -> list[str]:
    """Zig has its own names for instruction sets, and without one it takes this very processor.

    Unlike the others, it also writes debugging information unless it is told not to.
    """
    targets = [word for word in arguments if word.startswith("-march=")]
    target = targets[0].removeprefix("-march=").replace("-", "_") if targets else "baseline"
    return [f"-mcpu={target}", "-g0", *(word for word in arguments if word not in targets)]


def _is_zig(compiler: list[str]) -> bool:
    return any(Path(word).stem.lower() in ("zig", "ziglang", "python-zig") for word in compiler)


def _is_clang(compiler: list[str]) -> bool:
    """The compiler is asked, since `g++` may be Clang and `c++` may be either."""
    if _is_zig(compiler):
        return True
    said = subprocess.run([*compiler, "--version"], capture_output=True, timeout=60).stdout
    return b"clang version" in said


def _command_in(text: str) -> list[str]:
    """A program and its arguments. The program's path needs no quotes, even if it has spaces."""
    for word in reversed(list(re.finditer(r"\S+", text))):
        if program := _program(text[: word.end()]):
            return [program, *_words(text[word.end() :])]
    name, *arguments = _words(text)
    return [_program(name) or name, *arguments]


def _words(text: str) -> list[str]:
    """Split as a shell does, except that Windows has backslashes and apostrophes in its paths."""
    reader = shlex.shlex(text, posix=True)
    reader.whitespace_split, reader.commenters = True, ""
    if SYSTEM == "win32":
        reader.escape = ""
        if not re.search(r"(^|\s)'", text):
            reader.quotes = '"'
    return list(reader)


def _program(name: str) -> str | None:
    """The absolute path, since the compiler runs in another folder."""
    path = shutil.which(name) or (SYSTEM == "win32" and shutil.which(f"{name}.exe"))
    return str(Path(path).absolute()) if path else None
