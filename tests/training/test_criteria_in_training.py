"""Training for minimum rates, further objectives and users' functions."""

import json
import shutil

import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.training import train

from common import FIXTURES, TINY_TRAINING

QUIET = {"enable_progress_bar": False, "accelerator": "cpu"}
UNSEEN = ncjt.Scenario(3, 4, 4, 2, snr_db=15).sample(32, seed=9)
SETTINGS = TINY_TRAINING | {"steps": 30, "validate_every": 30, "learning_rate": 0.03, "spread": 1}


def run(folder, **settings):
    return ncjt.load_model(train(out=folder, trainer=QUIET, **(SETTINGS | settings)))


def outcome(model, **options):
    with torch.no_grad():
        precoders = model(UNSEEN, **options)
    return ncjt.rates(UNSEEN, precoders), precoders.abs().square().sum((2, 3, 4))


def efficiency(rates, powers):
    return rates.sum(1) / (0.02 + powers).sum(1)


def costly(rates, weights, powers, precoders, problem):
    return -efficiency(ncjt.rates(problem, precoders), powers).log()


@pytest.mark.parametrize(
    "aim",
    [
        {"objective": "energy-efficiency", "circuit_power": 0.02},
        pytest.param({"objective": efficiency}, marks=pytest.mark.slow),
        pytest.param({"loss": costly}, marks=pytest.mark.slow),
    ],
    ids=["setting", "function", "loss"],
)
def test_a_model_learns_to_save_power(tmp_path, aim):
    options = {"objective": "proportional"} if aim.get("objective") is efficiency else {}
    before = efficiency(*outcome(ncjt.UnfoldedModel(2), **options)).mean()
    assert efficiency(*outcome(run(tmp_path, **aim), **options)).mean() > 1.5 * before


@pytest.mark.slow
@pytest.mark.parametrize("aim", [{"min_rates": 5.0}, {"constraints": lambda r, p: r - 5.0}])
def test_a_model_learns_to_miss_a_minimum_rate_by_less(tmp_path, aim):
    def shortfall(model):
        return (5.0 - outcome(model, objective="proportional")[0]).clamp(min=0).mean()

    assert shortfall(run(tmp_path, **aim)) < 0.7 * shortfall(ncjt.UnfoldedModel(2))


def test_a_run_resumes_only_with_its_functions(tmp_path):
    run(tmp_path, objective=efficiency, steps=1)
    assert json.loads((tmp_path / "run.json").read_text("utf-8"))["format_version"] == 7
    for other in ({}, {"objective": lambda r, p: r.sum(1)}):
        with pytest.raises(ncjt.InputError, match="had objective efficiency, which differs"):
            run(tmp_path, resume=True, steps=2, **other)
    run(tmp_path, resume=True, steps=2, objective=efficiency)
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 2


def test_version_7_of_the_run_folder_resumes_with_its_criteria(tmp_path):
    folder = shutil.copytree(FIXTURES / "run-v7", tmp_path / "run")
    with pytest.raises(ncjt.InputError, match=r"min_rates is 1.0, but the run to resume had 0.5"):
        train(out=folder, resume=True, min_rates=1.0)
    train(out=folder, resume=True, steps=5)
    record = torch.load(folder / "last.ckpt", weights_only=True)["unfolded_ncjt"]["training"]
    assert record["step"] == 5
    assert (record["config"]["receiver"], record["config"]["max_streams"]) == ("linear", 1)
