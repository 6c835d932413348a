"""Programs and runs that name a shipped model keep working, though its weights are now general."""

import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.training import train
from unfolded_ncjt.unfolded import checkpoints

from common import FIXTURES, TINY_TRAINING, small, unguarded, warns

OLD = FIXTURES / "release-0.2"


def test_a_shipped_model_loads_into_the_architecture_of_release_0_2():
    with warns("general=True"):
        plain = ncjt.load_model("fast", into=ncjt.UnfoldedModel(3, "graph"))
    assert plain(small()).equal(unguarded("fast")(small()))


def test_old_weights_load_into_a_shipped_model():
    old, shipped = ncjt.load_model(OLD / "default.pt"), ncjt.load_model("default")
    shipped.load_state_dict(old.state_dict())
    problem = small().replace(coherent=True)
    torch.testing.assert_close(shipped(problem), old(problem))


@pytest.mark.parametrize("began_with_old_weights", [True, False])
def test_a_run_that_fine_tunes_a_shipped_model_resumes(
    began_with_old_weights, monkeypatch, tmp_path
):
    settings = {name: value for name, value in TINY_TRAINING.items() if name != "layers"}
    with monkeypatch.context() as patch:
        if began_with_old_weights:
            patch.setattr(checkpoints, "shipped_folder", lambda: OLD)
        train(**settings | {"checkpoint": "fast", "steps": 1, "out": tmp_path})
    train(out=tmp_path, resume=True, steps=2)
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 2
    assert ncjt.load_model(tmp_path / "last.ckpt").architecture.general != began_with_old_weights


def test_a_run_that_was_given_a_shipped_model_resumes_with_todays(tmp_path):
    """Today's has more parameters than the optimiser of that run."""
    settings = {name: value for name, value in TINY_TRAINING.items() if name != "layers"}
    for folder, resumed in (("old", OLD / "fast.pt"), ("new", "fast")):
        old, out = ncjt.load_model(OLD / "fast.pt"), tmp_path / folder
        train(**settings | {"steps": 2, "out": out}, model=old)
        train(out=out, resume=True, steps=4, model=ncjt.load_model(resumed))
    expected, found = (ncjt.load_model(tmp_path / x / "last.ckpt") for x in ("old", "new"))
    for name, weight in expected.named_parameters():
        torch.testing.assert_close(found.get_parameter(name), weight)
