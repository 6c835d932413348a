"""The C++ comments name their torch twins, and those names must stay true."""

import pkgutil
import re

import pytest

from unfolded_ncjt.native.build import SOURCES

PATH = r"\b(?:baselines|core|native|solvers|unfolded)(?:\.(?!hpp\b)\w+)+"
TEXT = "\n".join(source.read_text() for source in sorted(SOURCES.iterdir()))
# A comment that begins with a path, and the first line of the declaration under it.
TWIN = rf"(?m)^(?! *//).*\n *// ({PATH}).*\n(?: *(?://|template).*\n)*(.*)"


def test_every_python_path_in_a_comment_exists():
    paths = set(re.findall(PATH, " ".join(re.findall("//.*", TEXT))))
    assert len(paths) > 50
    for path in sorted(paths):
        try:
            pkgutil.resolve_name(f"unfolded_ncjt.{path}")
        except (AttributeError, ImportError):
            pytest.fail(f"a C++ comment names {path}, which does not exist")


def test_each_twin_has_the_name_of_its_python_original():
    twins = re.findall(TWIN, TEXT)
    assert len(twins) > 50
    for path, declaration in twins:
        name = path.rpartition(".")[2]
        assert re.search(rf"\b{name}(\(| {{| :)", declaration), f"{path} heads {declaration}"
