"""The docs' complete examples run, their links lead somewhere, and they list all that is public."""

import importlib
import re
from importlib.util import find_spec
from pathlib import Path

import pytest

from unfolded_ncjt.cli import COMMANDS, Parser
from unfolded_ncjt.training import TrainingConfig

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", "checkpoints/README.md"]
PAGES += sorted(f"docs/{page.name}" for page in ROOT.glob("docs/*.md"))
PUBLIC_MODULES = ["unfolded_ncjt", "unfolded_ncjt.protocol", "unfolded_ncjt.training"]
PUBLIC_MODULES += ["unfolded_ncjt.wmmse"]
PUBLIC_MODULES += ["unfolded_ncjt.sionna"] if find_spec("sionna") else []


def read(page):
    return (ROOT / page).read_text("utf-8")


def prose(page):
    """A page without its blocks of code and mathematics, in which # and ]( mean other things."""
    return re.sub(r"```.*?```|\$\$.*?\$\$", "", read(page), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page",
    ["README.md", "docs/api.md", "docs/coherence.md", "docs/objectives.md", "docs/protocol.md"],
)
def test_the_example_runs(page):
    (code,) = re.findall(r"```python\n(.*?)```", read(page), re.DOTALL)
    names = {}
    exec(code, names)
    assert names["problem"].shape[1:] == (4, 8, 4, 64)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(torch.jit|LeafSpec).*")  # from inside torch
def test_the_example_of_tracing_gives_the_models_precoders():
    names = {}
    exec(*re.findall(r"```python\n(.*?)```", read("docs/tracing.md"), re.DOTALL), names)
    for name in ("mapped", "exported", "compiled"):
        assert (names[name] - names["model"](names["others"])).abs().max() < 1e-8


def test_the_examples_with_samples_run():
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", read("docs/samples.md"), re.DOTALL)), names)
    assert names["solution"].precoders.shape == (2, 4, 4, 8, 64, 4)
    assert names["precoders"].shape == (1, 50, 9, 4, 4, 1)


def test_the_examples_of_own_layers_run():
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", read("docs/layers.md"), re.DOTALL)), names)
    assert names["scratch"].strides.grad.abs().min() > 0
    assert names["solution"].backend == "torch"


def test_the_files_that_the_docs_name_exist():
    for page in PAGES:
        for name in re.findall(r"`(\w+/[\w/]+\.(?:py|hpp))`", read(page)):
            homes = ROOT, ROOT / "unfolded_ncjt", ROOT / "unfolded_ncjt" / "native" / "src"
            assert any((home / name).exists() for home in homes), f"{page} names {name}"


def test_the_examples_with_sionna_run():
    pytest.importorskip("sionna")
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", read("docs/sionna.md"), re.DOTALL)), names)
    assert names["h_eff"].shape == (3, 4, 2, 2, 4, 1, 24)
    assert all(weight.grad.isfinite().all() for weight in names["block"].parameters())


@pytest.mark.parametrize("page", PAGES)
def test_links_and_anchors_exist(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_reference_has_exactly_the_public_names():
    listed = set()
    for page in ROOT.glob("docs/reference/*.rst"):
        for directive, name in re.findall(r"^\.\. (\w+):: (\S+)$", read(page), re.MULTILINE):
            if directive in ("currentmodule", "automodule"):
                module = name
            if directive == "automodule":
                listed.add(name)
            elif directive in ("autoclass", "autoexception", "autofunction", "data"):
                listed.add(f"{module}.{name}")
    if not find_spec("sionna"):
        listed = {name for name in listed if not name.startswith("unfolded_ncjt.sionna")}
    assert listed == {
        f"{module}.{name}"
        for module in PUBLIC_MODULES
        for name in importlib.import_module(module).__all__
    }


@pytest.mark.parametrize("module", PUBLIC_MODULES)
def test_the_api_page_names_all_that_is_public(module):
    named = set(re.findall(r"`(?:\w+\.)*(\w+)`", prose("docs/api.md")))
    assert set(importlib.import_module(module).__all__) <= named


def test_the_commands_page_has_every_command_and_no_unknown_flag():
    assert set(COMMANDS) <= anchors("docs/commands.md")
    flags = set()
    for command in COMMANDS:
        parser = Parser()
        importlib.import_module(f"unfolded_ncjt.cli.{command}").add_arguments(parser)
        flags.update(re.findall(r"--[\w-]+", parser.format_usage()))
    assert set(re.findall(r"--[a-z][\w-]*", read("docs/commands.md"))) <= flags | {"--help"}


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^.*venv-test.*$", read("README.md"), re.MULTILINE)
    assert command in read(".ci/run")


def test_ci_builds_the_manual_as_the_docs_say():
    (command,) = re.findall(r"^sphinx-build .*$", read("docs/development.md"), re.MULTILINE)
    assert "-W" in command.split()
    assert command in read(".ci/run")


def test_the_reference_describes_every_training_setting():
    described = re.findall(r"^\s+(\w+): ", TrainingConfig.__doc__, re.MULTILINE)
    assert set(TrainingConfig.model_fields) <= set(described)
