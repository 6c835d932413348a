"""Models that see the features of shared budgets and of samples."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.unfolded import layer
from unfolded_ncjt.unfolded.general_features import GENERAL_SCALES, general_features
from unfolded_ncjt.unfolded.model import generalised

from common import FIXTURES, quick_only, random_model, sampled, shared, small

STORED = FIXTURES / "checkpoint-v4"
PROBLEMS = {
    "coherent": lambda: shared("coherent", 1),
    "antennas": lambda: shared("antennas", 1),
    "subbands": lambda: sampled("subbands", networks=1, samples=4),
    "hardening": lambda: sampled("hardening", "sites", networks=1, samples=4),
}


def general_model():
    return random_model(3, "graph", width=4, tied=True, general=True)


def stored(path):
    return torch.load(path, weights_only=True)


@pytest.mark.parametrize("name", PROBLEMS)
def test_version_4_checkpoints_give_the_answers_they_gave(name):
    model, problem = ncjt.load_model(STORED / "model.pt"), ncjt.load_problem(STORED / f"{name}.npz")
    expected = ncjt.load_solution(STORED / f"{name}-answer.npz").precoders
    solved = ncjt.solve(problem, "unfolded", checkpoint=model, layers=5, precision="double")
    for precoders in (solved.precoders, model(problem, layers=5)):
        torch.testing.assert_close(precoders, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "version", "fixture"),
    [
        ({"learn": "graph", "guarded": True}, 5, "checkpoint-v5/model.pt"),
        ({"learn": "graph", "tied": True, "general": True}, 4, "checkpoint-v4/model.pt"),
        ({"learn": "graph", "tied": True}, 3, "checkpoint-v3.pt"),
        ({}, 1, "checkpoint-v1.pt"),
    ],
)
def test_a_model_is_written_in_the_first_version_that_holds_it(options, version, fixture, tmp_path):
    model = random_model(width=4, **options)
    ncjt.save_model(model, tmp_path / "m.pt")
    now, then = stored(tmp_path / "m.pt"), stored(FIXTURES / fixture)
    assert now["format_version"] == then["format_version"] == version
    assert now["architecture"].keys() == then["architecture"].keys()
    torch.testing.assert_close(ncjt.load_model(tmp_path / "m.pt").state_dict(), model.state_dict())


@pytest.mark.parametrize("learn", ["features", "scalars", "nothing"])
def test_only_a_graph_model_can_be_general(learn):
    with pytest.raises(ncjt.InputError, match='general needs learn="graph"'):
        ncjt.UnfoldedModel(2, learn, general=True)
    with pytest.raises(ncjt.InputError, match='general needs learn="graph"'):
        generalised(ncjt.UnfoldedModel(2, learn))


@pytest.mark.parametrize("tied", [True, False])
def test_a_generalised_model_gives_the_same_answers(tied):
    model = random_model(3, "graph", width=4, tied=tied)
    wider = generalised(model)
    assert wider.architecture.general and not model.architecture.general
    for problem in (small(1), *(draw() for draw in PROBLEMS.values())):
        before, after = (
            ncjt.solve(problem, "unfolded", checkpoint=m, layers=5, precision="double").precoders
            for m in (model, wider)
        )
        torch.testing.assert_close(after, before)
    torch.testing.assert_close(wider(problem), model(problem))


@pytest.fixture
def seen(monkeypatch):
    """Gives a problem's general features [layers, rows, K, L, N, F], and its rates."""
    found = []

    def recording(network, beams, reception, observed):
        features = general_features(network, beams, reception, observed)
        found.append(features * (observed.power > 0)[..., None])
        return features

    def run(problem):
        found.clear()
        with torch.no_grad():
            rates = ncjt.rates(problem, general_model().double()(problem))
        return torch.stack(found), rates

    monkeypatch.setattr(layer, "general_features", recording)
    return run


def with_everything(sampling):
    return sampled(sampling, "sites and antennas", networks=1, samples=4)


@pytest.mark.parametrize("sampling", ["subbands", "hardening"])
def test_the_features_do_not_depend_on_the_units(sampling, seen):
    problem, gain, watts = with_everything(sampling), 1e-5, 200.0
    rescaled = problem.replace(
        channels=gain * problem.channels,
        noise_power=gain**2 * watts * problem.noise_power,
        max_power=watts * problem.max_power,
        max_antenna_power=watts * problem.max_antenna_power,
        weights=7 * problem.weights,
    )
    expected = seen(problem)
    live = expected[0][expected[0].any(-1)]
    constant = [name for n, name in enumerate(GENERAL_SCALES) if live[:, n].std() < 1e-6]
    # Under hardening, a stream's power, benefit and rate are each one number for all the draws.
    of_samples = [name for name in GENERAL_SCALES if name.endswith("in this sample")]
    assert constant == (of_samples if sampling == "hardening" else [])
    torch.testing.assert_close(seen(rescaled), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("sampling", ["subbands", "hardening"])
def test_the_features_do_not_depend_on_the_labels(sampling, seen):
    problem = with_everything(sampling)
    samples, aps, ues, antennas = [3, 2, 0, 1], [2, 0, 3, 1], [1, 2, 0], [2, 0, 1]
    relabelled = problem.replace(
        channels=problem.channels[:, samples][:, :, aps][:, :, :, ues][..., antennas],
        noise_power=problem.noise_power[:, ues],
        weights=problem.weights[:, ues],
        max_power=problem.max_power[:, aps],
        max_antenna_power=problem.max_antenna_power[:, aps][..., antennas],
        serving=problem.serving[:, aps][..., ues],
        coherent=problem.coherent[aps],
    )
    (before, rates), (after, new_rates) = seen(problem), seen(relabelled)
    # A UE's streams may come in any order.
    before, after = (x.flatten(3, 4).sort(3).values for x in (before, after))
    torch.testing.assert_close(after, before[:, samples][:, :, ues], rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(new_rates, rates[:, ues])


@pytest.mark.parametrize(
    ("name", "objective"),
    quick_only(
        [(name, objective) for name in PROBLEMS for objective in ("sum", "proportional")],
        ("antennas", "sum"),
        ("hardening", "sum"),
    ),
)
def test_gradients_agree_with_finite_differences(name, objective):
    problem, model = PROBLEMS[name](), general_model().double()
    point = {key: weight.detach() for key, weight in model.named_parameters()}
    added = point.keys() - random_model(3, "graph", width=4, tied=True).state_dict().keys()
    point["channels"] = problem.channels

    def total(values):
        weights = dict(values)
        changed = problem.replace(channels=weights.pop("channels"))
        precoders = torch.func.functional_call(model, weights, (changed, "double", objective))
        return (problem.weights * ncjt.rates(changed, precoders)).sum()

    leaves = {key: value.clone().requires_grad_() for key, value in point.items()}
    slopes = dict(zip(leaves, torch.autograd.grad(total(leaves), [*leaves.values()]), strict=True))
    generator, step = torch.Generator().manual_seed(0), 1e-6
    for keys in (sorted(added), sorted(point.keys() - added - {"channels"}), ["channels"]):
        way = {
            k: torch.randn(point[k].shape, dtype=point[k].dtype, generator=generator) for k in keys
        }
        up, down = (total(point | {k: point[k] + s * way[k] for k in keys}) for s in (step, -step))
        expected = float(up - down) / (2 * step)
        assert abs(expected) > 1e-4
        found = sum(float((slopes[k].conj() * way[k]).sum().real) for k in keys)
        np.testing.assert_allclose(found, expected, rtol=1e-4)
