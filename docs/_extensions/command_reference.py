"""The `command-flags` directive, which lists a command's flags from its parser."""

import argparse
import importlib
import re
from collections.abc import Iterator

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from sphinx.util.typing import ExtensionMetadata

from unfolded_ncjt.cli import COMMANDS, Parser


class CommandFlags(SphinxDirective):
    """One section for each command of `ncjt`."""

    def run(self) -> list[nodes.Node]:
        self.env.note_reread()  # Sphinx cannot tell when a parser has changed
        lines = [line for command in COMMANDS for line in command_lines(command)]
        return self.parse_text_to_nodes("\n".join(lines), allow_section_headings=True)


def command_lines(command: str) -> Iterator[str]:
    """The section of one command, in reStructuredText."""
    module = importlib.import_module(f"unfolded_ncjt.cli.{command}")
    parser = Parser(prog=f"ncjt {command}", add_help=False)
    module.add_arguments(parser)
    purpose = COMMANDS[command]
    yield from (parser.prog, "-" * len(parser.prog), "", f".. program:: {parser.prog}", "")
    yield from (escaped(f"{purpose[0].upper()}{purpose[1:]}. {parser.epilog or ''}"), "")
    # argparse has no public way to list or to format single arguments.
    formatter = argparse.HelpFormatter(parser.prog)
    for group in parser._action_groups:
        if group not in (parser._positionals, parser._optionals):
            yield from (f".. rubric:: {str(group.title).capitalize()}", "")
        for action in group._group_actions:
            if action.help != argparse.SUPPRESS:
                yield from (f".. option:: {formatter._format_action_invocation(action)}", "")
                yield from (f"   {escaped(formatter._expand_help(action))}", "")


def escaped(text: str) -> str:
    """Plain text, with nothing that reStructuredText would take for markup or a dash."""
    return re.sub(r"([\\*`|_-])", r"\\\1", " ".join(text.split()))


def setup(app: Sphinx) -> ExtensionMetadata:
    app.add_directive("command-flags", CommandFlags)
    return {"parallel_read_safe": True}
