"""The code that a user reads is the code that runs: once it is changed, `solve` uses torch."""

import json
import shutil
import subprocess
import sys

import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.iteration import reception, stages, step
from unfolded_ncjt.native import choice, twins
from unfolded_ncjt.unfolded import layer

from common import ROOT, small

pytestmark = pytest.mark.this_processor


def test_the_record_is_that_of_todays_source():
    recorded, found = json.loads(twins.RECORD.read_bytes()), twins.record()
    for digests in (*recorded.values(), *found.values()):
        del digests["(file)"]
    assert recorded == found, "change the C++ to match, and run python .ci/record_twins.py"
    assert twins.change() is None


def test_a_replaced_function_runs_and_is_named_once(monkeypatch, caplog):
    def unweighted(reception, weights, original=stages.mmse_receivers):
        return original(reception, weights * torch.linspace(1, 1e-3, weights.shape[1]))

    problem, model = small(2), ncjt.load_model("fast")
    before = ncjt.solve(problem, "unfolded", checkpoint="fast")
    choice._say_once.cache_clear()
    with monkeypatch.context() as patch:
        patch.setattr(stages, "mmse_receivers", unweighted)
        called = ncjt.rates(problem, model(problem)).detach()
        for _ in range(2):
            solution = ncjt.solve(problem, "unfolded", checkpoint="fast")
        with pytest.raises(ncjt.InputError, match=r"'native', but .*mmse_receivers has been repl"):
            ncjt.solve(problem, "rwmmse", backend="native")
    torch.testing.assert_close(solution.rates, called)
    assert solution.wsr.sum() < 0.9 * before.wsr.sum()
    assert caplog.text.count("iteration.receivers.mmse_receivers has been replaced") == 1
    assert ncjt.solve(problem, "unfolded", checkpoint="fast").backend == "native"


@pytest.mark.parametrize(
    ("owner", "name"),
    [(layer.Layer, "forward"), (step.Policy, "beams"), (reception, "whitener")],
)
def test_so_is_a_method_or_a_helper(owner, name, monkeypatch):
    monkeypatch.setattr(owner, name, lambda *_: None)
    assert f"{name} has been replaced" in twins.change()


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """It gives a function that edits `iteration/receivers.py` in a copy of the package."""
    copy = shutil.copytree(twins.PACKAGE, tmp_path / twins.PACKAGE.name)
    monkeypatch.setattr(twins, "PACKAGE", copy)

    def edited(old, new):
        text = (path := copy / "iteration" / "receivers.py").read_text("utf-8")
        assert old in text
        path.write_bytes(text.replace(old, new).encode())
        return twins.edit.__wrapped__()

    return edited


BODY = "    whitened, filters = filters_of(reception)\n"


def test_comments_docstrings_layout_and_new_functions_are_no_edits(checkout):
    assert checkout(BODY, "    # Mine.\n    whitened, filters = (filters_of(reception,))\n") is None
    assert checkout("U = C⁻¹S and UW", "In my own words, U = C⁻¹S and UW") is None
    assert checkout("def filters_of(", "def mine():\n    pass\n\n\ndef filters_of(") is None
    assert checkout("\n", "\r\n") is None
    assert checkout("(filters + gained", "(filters - gained").endswith(
        "mmse_receivers has been edited"
    )


@pytest.mark.slow
def test_an_edit_in_a_checkout_runs(checkout, tmp_path):
    checkout(BODY, f"    raise SystemExit(7)\n{BODY}")
    shutil.copytree(ROOT / "checkpoints", tmp_path / "checkpoints")
    code = "import unfolded_ncjt as n; n.solve(n.Scenario().sample(1), 'unfolded')"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 7
    assert "mmse_receivers has been edited" in done.stderr
