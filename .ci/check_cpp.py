"""Has the compiler check the native source for each instruction set, in both precisions."""

import subprocess

from unfolded_ncjt.native import build, compilers

WARNINGS = ["-fsyntax-only", "-Wall", "-Wextra", "-Werror"]

for capability in ("DEFAULT", *compilers.INSTRUCTION_SETS):
    for single in (False, True):
        arguments = [
            *compilers.flags(capability, single),
            *WARNINGS,
            str(build.SOURCES / "library.cpp"),
        ]
        subprocess.run(["g++", *arguments], check=True)
