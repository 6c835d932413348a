"""Cross-compiles the native source for other systems, and runs its tests on ARM under qemu.

It needs the `test` extra and the Debian packages in `PROGRAMS`, which `.ci/run` installs.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from unfolded_ncjt.native import build, compilers

ROOT = Path(__file__).parents[1]
TESTS = ROOT / "tests" / "native"
PROGRAMS = {
    "qemu-aarch64": "qemu-user",
    "aarch64-linux-gnu-g++": "g++-aarch64-linux-gnu",
    "llvm-nm": "llvm",
}
ENTRY_POINTS = {"ncjt_problem", "ncjt_unroll", "ncjt_advance", "ncjt_new_streams"}
PRECISIONS = ("double", "single")


class Target(NamedTuple):
    """A machine as `sys.platform` and torch name it, and a compiler for it."""

    name: str
    system: str
    capability: str
    compiler: list[str]


def zig(triple: str, system: str, capability: str) -> Target:
    return Target(f"zig-{triple}", system, capability, [*compilers.ZIG, "-target", triple])


TARGETS = (
    zig("aarch64-linux-gnu", "linux", "DEFAULT"),
    zig("x86_64-windows-gnu", "win32", "AVX2"),
    # GCC is the first choice on Linux, and takes other branches of the source than Zig's Clang.
    Target("gcc-aarch64-linux-gnu", "linux", "DEFAULT", ["aarch64-linux-gnu-g++"]),
    zig("aarch64-macos", "darwin", "DEFAULT"),
)


def output_of(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))[:300]} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def command_for(target: Target, precision: str, folder: Path) -> list[str]:
    """The command line that the product would use on that machine."""
    library = folder / precision / f"library{build.SUFFIXES.get(target.system, '.so')}"
    library.parent.mkdir(parents=True, exist_ok=True)
    with mock.patch.object(compilers, "SYSTEM", target.system):
        arguments = compilers.safe_flags(target.compiler, target.capability, precision == "single")
    return compilers.command(target.compiler, arguments, build.SOURCES / "library.cpp", library)


def exports(library: str, system: str) -> set[str]:
    if system == "win32":
        return set(re.findall(r"Name: (\S+)", output_of("llvm-readobj", "--coff-exports", library)))
    table = "--dynamic" if system == "linux" else "--extern-only"
    names = output_of("llvm-nm", table, "--defined-only", "--just-symbol-name", library).split()
    # macOS puts an underscore before each name. Any further one marks a name of the linker's.
    names = [name.removeprefix("_") if system == "darwin" else name for name in names]
    return {name for name in names if not re.match("_[^Z]", name)}


def check_neon(library: str, precision: str) -> None:
    """Products must be fused, and fill NEON's 16 bytes."""
    lanes = "4s" if precision == "single" else "2d"
    if not re.search(rf"fmla\s+v\d+\.{lanes}", output_of("llvm-objdump", "-d", library)):
        sys.exit(f"{library} has no vector products of NEON")


def run_tests(folder: Path, half: int) -> str:
    """Each of the two ARM builds takes half of the tests, and must reach every entry point."""
    output_of("aarch64-linux-gnu-gcc", "-O1", TESTS / "arm_runner.c", "-o", folder / "runner")
    options = ["-p", "emulated_arm", f"--arm-build={folder}", f"--arm-half={half}"]
    options += ["-p", "no:cacheprovider"]
    said = output_of(sys.executable, "-m", "pytest", TESTS, *options, "-n", "0", "-m", "")
    return said[said.index("ncjt_") :]


def check(target: Target, commands: list[list[str]], folder: Path) -> None:
    started, runs = time.monotonic(), target.system == "linux"
    for precision, command in zip(PRECISIONS, commands, strict=True):
        output_of(*command)
        if (found := exports(command[-1], target.system)) != ENTRY_POINTS:
            sys.exit(f"{target.name} exports {sorted(found)}, and not just the entry points")
        if runs:
            check_neon(command[-1], precision)
    print(f"{target.name}: compiled in {time.monotonic() - started:.0f} s", flush=True)
    if runs:
        said = run_tests(folder, int(target.name.startswith("gcc")))
        print(f"{target.name} under qemu:\n{said}", flush=True)


def main() -> None:
    if missing := [package for name, package in PROGRAMS.items() if not shutil.which(name)]:
        sys.exit(f"Nothing was checked. Install Debian's {' and '.join(missing)} first.")
    os.environ |= {"PYTHONPATH": f"{ROOT}{os.pathsep}{TESTS}", "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        checks = []
        for target in TARGETS:
            folder = Path(scratch) / target.name
            commands = [command_for(target, precision, folder) for precision in PRECISIONS]
            checks.append(pool.submit(check, target, commands, folder))
        for pending in checks:
            pending.result()


if __name__ == "__main__":
    main()
