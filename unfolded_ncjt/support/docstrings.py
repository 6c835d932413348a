"""Reading the options out of a docstring, so that a flag's help is written only once."""

import inspect
import re


def documented_options(documented: object) -> dict[str, str]:
    """Return what the docstring says of each argument, as one line."""
    text = inspect.getdoc(documented) or ""
    items = re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", text, re.MULTILINE)
    return {name: " ".join(description.split()) for name, description in items}


def as_help(description: str) -> str:
    """Return such a line as argparse takes it."""
    return description.replace("%", "%%").replace("`", "").removesuffix(".")
