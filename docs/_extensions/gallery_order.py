"""The order of the gallery, which conf.py names as text so that Sphinx can cache its settings."""

import re


def tutorials_first(name: str) -> tuple[bool, int, str]:
    """Sort the numbered tutorials before the scripts that are only shown."""
    number = re.match(r"plot_(\d+)", name)
    return number is None, int(number[1]) if number else 0, name
