"""A model that was trained on a user's own loss warns of the options that rank by another."""

import shutil

import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.training import train

from common import TINY_TRAINING, small

SETTINGS = TINY_TRAINING | {"steps": 1, "trainer": {"enable_progress_bar": False}}
PROBLEM = small(1)


def outage(rates, weights):
    return (1 - rates).relu().sum(-1) - 0.1 * rates.sum(-1)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    model = ncjt.UnfoldedModel(2)
    return model, train(model=model, loss=outage, out=tmp_path_factory.mktemp("run"), **SETTINGS)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"layers": "auto"}, "layers='auto'"),
        ({"layers": 5, "starts": 2}, "layers=5 and starts=2"),
        ({"refine": 2}, "refine"),
        ({"start": PROBLEM.channels.mH}, "start"),
    ],
)
def test_solve_warns_once_and_names_the_options(options, named, trained):
    with pytest.warns(ncjt.InputWarning, match=f"own loss outage, but {named} ") as caught:
        ncjt.solve(PROBLEM, "unfolded", checkpoint=trained[1], **options)
    assert len(caught) == 1


def test_the_loss_goes_with_the_weights_until_they_are_trained_on_ours(trained, tmp_path):
    model, path = trained
    ncjt.save_model(ncjt.load_model(path), tmp_path / "copy.pt")
    loaded = ncjt.load_model(tmp_path / "copy.pt", into=ncjt.UnfoldedModel(2))
    for each in (model, loaded, ncjt.load_model(path.with_name("last.ckpt"))):
        assert each(PROBLEM, layers=1).isfinite().all()  # no ranking, and so no warning
        with pytest.warns(ncjt.InputWarning, match="own loss outage"):
            each(PROBLEM, starts=2)
    tuned = train(checkpoint=path, out=tmp_path / "run", **SETTINGS)
    assert ncjt.solve(PROBLEM, "unfolded", checkpoint=tuned, starts=2).wsr > 0


def test_a_model_of_release_0_3_is_known_by_its_run_folder(trained, tmp_path):
    path = shutil.copytree(trained[1].parent, tmp_path / "run") / "model.pt"
    contents = torch.load(path, weights_only=True)
    del contents["training"]["loss"]
    torch.save(contents, path)
    with pytest.warns(ncjt.InputWarning, match="own loss outage"):
        ncjt.solve(PROBLEM, "unfolded", checkpoint=path, refine=1)
