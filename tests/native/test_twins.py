"""The C++ comments name their torch twins, and those names must stay true."""

import ctypes
import pkgutil
import re
import shutil
import subprocess

import pytest

from unfolded_ncjt.native.build import SOURCES
from unfolded_ncjt.native.constants import definitions
from unfolded_ncjt.native.jobs import Structure, structure
from unfolded_ncjt.native.twins import is_twinned

FOLDERS = "baselines|engine|iteration|native|network|numerics|problem|scoring|solvers|unfolded"
PATH = rf"\b(?:{FOLDERS})(?:\.(?!hpp\b)\w+)+"
TEXT = "\n".join(source.read_text() for source in sorted(SOURCES.rglob("*.?pp")))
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
        top, module, owner, *_ = path.split(".")
        assert top == "native" or is_twinned(f"{top}.{module}", owner), f"{path} is not watched"


@pytest.mark.this_processor
def test_the_structures_are_laid_out_as_the_compiler_lays_them_out(tmp_path):
    names = ["ProblemJob", "AdvanceJob", "UnrollJob", "NewStreamsJob", "Model", "LayerSpec", "Team"]
    checks, pending = [f'#include "{SOURCES / "library.cpp"}"'], [*map(structure, names)]
    for kind in pending:
        name = kind.__name__
        checks.append(f'static_assert(sizeof({name}) == {ctypes.sizeof(kind)}, "{name}");')
        for field, inner in kind._fields_:
            offset = getattr(kind, field).offset
            checks.append(
                f'static_assert(__builtin_offsetof({name}, {field}) == {offset}, "{field}");'
            )
            pending += [inner] if issubclass(inner, Structure) else []
    if not shutil.which("g++"):
        pytest.skip("needs g++")
    (tmp_path / "layout.cpp").write_text("\n".join(checks))
    command = ["g++", "-std=c++17", "-fsyntax-only", *definitions(False), tmp_path / "layout.cpp"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("value", [1, None])
def test_a_misspelt_field_is_an_error(value):
    with pytest.raises(AttributeError, match="network"):
        structure("Sizes")(network=value)
