"""The `ncjt` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import functools
import importlib
import io
import re
import sys
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any, NoReturn

from ..support.checks import InputError, InputWarning, require_choice
from ..support.memory import is_out_of_memory
from ..support.version import __version__

COMMANDS = {
    "solve": "design precoders for a file or a generated scenario",
    "train": "train an unfolded model",
    "evaluate": "compare a model, the classic methods and your own precoders",
    "generate": "write a scenario's networks to a file",
    "reproduce": "run the paper's experiments",
    "benchmark": "check a GPU against the CPU, and print its throughput",
    "matlab": "print the folder of ncjt_solve, the function for MATLAB and Octave",
}
MAX_SIMILAR_WARNINGS = 3


class Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line.

    Flags cannot be abbreviated, so that a new flag never breaks a script.
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        # Before Python 3.13, a value such as -1e-3 or -10,0 is taken for a flag.
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(message)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for a user's mistake."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a narrow code page must not cost the results
    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = functools.partial(_show_warning, Counter())
        try:
            _dispatch(words)
        except InputError as error:
            print(f"ncjt: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("ncjt: interrupted", file=sys.stderr)
            return 130
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            print("ncjt: error: out of memory; use fewer or smaller networks", file=sys.stderr)
            return 2
    return 0


def _dispatch(words: list[str]) -> None:
    if words[:1] == ["--version"]:
        print(f"unfolded-ncjt {__version__}")
        return
    if not words or words[0] in ("-h", "--help"):
        lines = "".join(f"  {name:<10} {purpose}\n" for name, purpose in COMMANDS.items())
        print(f"usage: ncjt COMMAND [options]\n\n{lines}\nncjt COMMAND --help lists its options.")
        return
    require_choice("command", words[0], COMMANDS)
    # Each command imports what it needs, so that solving never waits for Lightning.
    command = importlib.import_module(f".{words[0]}", __name__)
    parser = Parser(prog=f"ncjt {words[0]}", description=COMMANDS[words[0]])
    command.add_arguments(parser)
    parsed, unknown = parser.parse_known_args(words[1:])
    for word in unknown:
        if not word.startswith("--"):
            raise InputError(f"unexpected argument {word!r}")
        require_choice(
            "flag", word.partition("=")[0], re.findall(r"--[\w-]+", parser.format_usage())
        )
    command.run(parsed)


def _show_warning(shown: Counter[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """Print a warning once, and only a few that differ in their numbers alone.

    Each chunk of a large file would otherwise repeat it.
    """
    kind = re.sub(r"[\d.]+", "", str(message))
    if shown[str(message)] or shown[f"like {kind}"] >= MAX_SIMILAR_WARNINGS:
        return
    shown[str(message)] += 1
    shown[f"like {kind}"] += 1
    print(f"ncjt: warning: {message}", file=sys.stderr)
