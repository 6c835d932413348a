"""The training settings `general` and `depth`."""

import json

import pytest
import torch
from lightning.pytorch.callbacks import Callback

import unfolded_ncjt as ncjt
from unfolded_ncjt.training import modes, train

from common import FIXTURES, TINY_TRAINING, Steered, same_weights

QUIET = {"enable_progress_bar": False, "accelerator": "cpu", "logger": False}
BRIEF = {"steps": 4, "validate_every": 2, "validation_size": 1, "batch_size": 2}
SETTINGS = {name: value for name, value in TINY_TRAINING.items() if name != "layers"} | BRIEF
FINE_TUNING = {"checkpoint": FIXTURES / "checkpoint-v3.pt", "general": True, "coherent": True}


def run(folder, trainer=(), **settings):
    return train(out=folder, trainer=QUIET | dict(trainer), **(SETTINGS | settings))


class Crash(Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 3:
            raise ZeroDivisionError


@pytest.fixture
def depths(monkeypatch):
    """The number of UEs and of layers in each step of training."""
    found, unroll = [], modes.unroll

    def recording(model, network, plan, *rest):
        if torch.is_grad_enabled():
            found.append((network.weights.shape[1], len(plan.steps)))
        return unroll(model, network, plan, *rest)

    monkeypatch.setattr(modes, "unroll", recording)
    return found


@pytest.mark.slow
def test_fine_tuning_adds_the_general_weights_and_resumes(tmp_path):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    run(whole, **FINE_TUNING)
    model, old = ncjt.load_model(whole / "last.ckpt"), ncjt.load_model(FINE_TUNING["checkpoint"])
    assert model.architecture.general
    assert model.shaping_shifts[0].any() and not model.shaping_shifts[1:].any()
    assert model.layers[0].controller.embed_general.weight.any()
    kept = {name: model.state_dict()[name] for name in old.state_dict()}
    torch.testing.assert_close(kept, dict(old.state_dict()), rtol=0, atol=0.01)

    with pytest.raises(ZeroDivisionError):
        run(broken, {"callbacks": [Crash()]}, **FINE_TUNING)
    with pytest.raises(ncjt.InputError, match="general is False, but the run to resume had True"):
        train(out=broken, resume=True, general=False, trainer=QUIET)
    train(out=broken, resume=True, trainer=QUIET)
    for name in ("last.ckpt", "model.pt"):
        assert same_weights(whole / name, broken / name)


@pytest.mark.parametrize("settings", [{}, {"checkpoint": FIXTURES / "checkpoint-v1.pt"}])
def test_general_needs_a_graph_model(settings, tmp_path):
    with pytest.raises(ncjt.InputError, match='general needs learn="graph"'):
        run(tmp_path / "run", general=True, **settings)
    assert not (tmp_path / "run").exists()


def test_depth_takes_the_place_of_the_models_own_and_of_the_shares(depths, tmp_path):
    path = run(tmp_path, layers=2, depth=3, shallow_share=1, steps=2)
    assert depths == [(4, 3)] * 2
    assert len(ncjt.load_model(path).layers) == 2


@pytest.mark.slow
def test_each_entry_of_a_mixture_has_its_own_depth(depths, tmp_path):
    mixture = [{"share": 1, "ues": 2, "depth": 1}, {"share": 1, "ues": 3, "depth": 4}, {"share": 1}]
    run(tmp_path, layers=2, learn="graph", width=4, mixture=mixture, steps=16, validate_every=16)
    assert set(depths) == {(2, 1), (3, 4), (4, 2)}


def test_an_entry_of_a_mixture_has_its_own_layer_loss(tmp_path):
    cases = {
        "run": {"layer_loss": 2, "mixture": [{}]},
        "entry": {"layer_loss": 0, "mixture": [{"layer_loss": 2}]},
        "none": {"layer_loss": 0, "mixture": [{}]},
    }
    for name, settings in cases.items():
        run(tmp_path / name, layers=2, steps=2, **settings)
    assert same_weights(tmp_path / "entry" / "last.ckpt", tmp_path / "run" / "last.ckpt")
    assert not same_weights(tmp_path / "entry" / "last.ckpt", tmp_path / "none" / "last.ckpt")
    assert json.loads((tmp_path / "entry" / "run.json").read_text())["format_version"] == 7


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"depth": 3}, "depth"),
        ({"mixture": [{"share": 1}, {"share": 1, "depth": 3}]}, "depth"),
        pytest.param({"shallow_share": 0.5}, "shallow_share", marks=pytest.mark.slow),
    ],
)
def test_a_users_module_is_told_that_it_has_no_depth(settings, name, tmp_path):
    with pytest.warns(ncjt.InputWarning, match=f"{name} is ignored"):
        run(tmp_path, model=Steered(), steps=1, **settings)


@pytest.mark.parametrize("name", ["layers", "depth"])
def test_training_says_where_auto_belongs(name, tmp_path):
    (tmp_path / "auto.yaml").write_text(f"{name}: auto")
    with pytest.raises(ncjt.InputError, match=f'(?s){name}.*solve with layers="auto"'):
        train(tmp_path / "auto.yaml", out=tmp_path / "run")
