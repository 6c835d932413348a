"""Has the compiler check the native source for each instruction set, in both precisions."""

import subprocess

from unfolded_ncjt.native import build

WARNINGS = ["-fsyntax-only", "-Wall", "-Wextra", "-Werror"]

for capability in ("DEFAULT", *build.INSTRUCTION_SETS):
    for single in (False, True):
        arguments = [
            *build.flags(capability, single),
            *WARNINGS,
            str(build.SOURCES / "library.cpp"),
        ]
        subprocess.run(["g++", *arguments], check=True)
