"""A model at other depths, from several starts and from given precoders."""

import itertools

import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.training import TrainingConfig, train
from unfolded_ncjt.training.data import Synthetic
from unfolded_ncjt.unfolded.schedule import schedule

from common import TINY_TRAINING, assert_feasible, random_model, small
from hard_cases import cases
from release_0_1 import FOLDER

CROWDED = ncjt.Scenario(6, 14, 4, 4, 2, 25).sample(16, seed=3)
GRAPH = random_model(4, "graph", width=6, tied=True)
MODELS = ["default", "fast", pytest.param(GRAPH, id="random"), FOLDER / "fast.pt"]
CASES = cases()


def unfolded(problem, checkpoint="default", **options):
    return ncjt.solve(problem, "unfolded", checkpoint=checkpoint, **options)


@pytest.mark.parametrize(("own", "select_after"), [(1, 1), (3, 2), (8, 6), (8, 8), (5, 1)])
def test_every_depth_selects_and_leaves_no_layer_twice(own, select_after):
    for depth in range(1, own + 1):
        layers = [step.layer for step in schedule(own, select_after, depth, 1, False).steps]
        assert len(layers) == depth
        assert layers == sorted(set(layers))
        assert select_after - 1 in layers


def test_eight_starts_cost_about_three():
    assert sum(step.starts for step in schedule(8, 6, 32, 8, False).steps) == 98


def test_more_depth_never_lowers_the_mean():
    means = [unfolded(CROWDED, layers=layers).wsr.mean() for layers in (3, 4, 6, 8, 12, 32, 64)]
    assert all(deeper > shallower for shallower, deeper in itertools.pairwise(means))


@pytest.mark.parametrize("checkpoint", MODELS)
def test_beyond_its_own_depth_no_network_loses(checkpoint):
    problem, before = CROWDED[:4], 0
    for layers in (None, 9, 17, 21, 22, 30):
        solution = unfolded(problem, checkpoint, layers=layers)
        assert_feasible(problem, solution)
        assert (solution.wsr >= before).all()
        torch.testing.assert_close(solution.history[:, -1], solution.wsr)
        before = solution.wsr - 1e-9


def test_starts_and_depth_together_come_close_to_the_solver():
    deep, several = (unfolded(CROWDED, layers=32, starts=starts).wsr.mean() for starts in (1, 8))
    assert several > deep
    assert several > 0.97 * ncjt.solve(CROWDED).wsr.mean()


@pytest.mark.parametrize("objective", ["sum", "max-min"])
@pytest.mark.parametrize("checkpoint", MODELS)
def test_starts_follow_relabelling_and_units(checkpoint, objective):
    problem, aps, ues = small(ap_antennas=3, snr_db=20), [2, 0, 1], [3, 1, 0, 2]
    changed = ncjt.Problem(
        problem.channels[:, aps][:, :, ues] * 1e3,
        problem.noise_power[:, ues] * 1e6,
        problem.max_power[:, aps],
        problem.weights[:, ues] * 7,
        problem.serving[:, aps][:, :, ues],
    )
    options = {"layers": 10, "starts": 5, "objective": objective}
    expected = unfolded(problem, checkpoint, **options).precoders[:, aps][:, :, ues]
    torch.testing.assert_close(unfolded(changed, checkpoint, **options).precoders, expected)
    torch.testing.assert_close(unfolded(changed[1], checkpoint, **options).precoders, expected[1])


@pytest.mark.parametrize("case", CASES)
def test_wild_weights_stay_feasible_on_the_hard_cases(case):
    wild = random_model(3, "graph", width=6, size=3)
    for backend, precision in itertools.product(("native", "torch"), ("single", "double")):
        problem = CASES[case].to(torch.complex64)
        options = {"backend": backend, "precision": precision, "starts": 2}
        assert_feasible(
            problem, unfolded(problem, wild, layers=18 if backend == "native" else 4, **options)
        )


def test_the_module_takes_the_same_options_and_passes_gradients():
    problem, model = small(), random_model(3, "graph", width=4)
    precoders = model(problem, layers=6, starts=4)
    torch.testing.assert_close(precoders, unfolded(problem, model, layers=6, starts=4).precoders)
    ncjt.rates(problem, precoders).sum().backward()
    assert all(weight.grad.isfinite().all() for weight in model.parameters())
    assert model.shaping.grad.abs().min() > 0


def test_two_layers_follow_a_channel_that_has_moved():
    last = unfolded(CROWDED).precoders
    change = torch.randn(
        CROWDED.shape, dtype=last.dtype, generator=torch.Generator().manual_seed(0)
    )
    moved = CROWDED.replace(channels=CROWDED.channels * (1 + 0.05 * change))
    solution = unfolded(moved, start=last, layers=2)
    assert_feasible(moved, solution)
    torch.testing.assert_close(solution.history[:, 0], ncjt.rates(moved, last).sum(1))
    assert solution.wsr.mean() > 0.99 * unfolded(moved).wsr.mean() > solution.history[:, 0].mean()


def test_a_start_that_breaks_every_limit_is_made_feasible():
    problem = small()
    assert_feasible(problem, unfolded(problem, start=1e5 * problem.channels.mH / 1e-6, layers=1))


def test_refining_takes_long_strides():
    start, stopping = unfolded(CROWDED, layers=4).precoders, {"max_iterations": 20, "tolerance": 0}
    plain = ncjt.solve(CROWDED, "rwmmse", start=start, **stopping)
    assert unfolded(CROWDED, layers=4, refine=20).wsr.mean() > 1.005 * plain.wsr.mean()


@pytest.mark.parametrize(("objective", "share"), [("proportional", 0.95), ("max-min", 0.85)])
def test_a_fair_objective_picks_the_fair_model(objective, share):
    problem = ncjt.Scenario(4, 12, 4, 1, 2, 10).sample(8, seed=1)

    def score(solution):
        rates = solution.rates
        return (rates.amin(1) if objective == "max-min" else rates.log().mean(1).exp()).mean()

    found = unfolded(problem, objective=objective)
    named = unfolded(problem, "fair", objective=objective, layers=16)
    assert torch.equal(found.precoders, named.precoders)
    assert score(found) > share * score(ncjt.solve(problem, objective=objective))
    assert unfolded(problem, "fast", objective=objective).iterations.tolist() == [6] * 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": 0}, "layers must be an integer of at least 1"),
        ({"starts": 1000}, "at most 256"),
        ({"start": "rzf"}, "start must be precoders"),
        ({"start": torch.ones(1), "starts": 2}, "only one of start and starts"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ncjt.InputError, match=message):
        unfolded(small(), **options)


def test_every_training_mode_trains_its_part_and_tied_layers_stay_tied(tmp_path):
    shares = dict.fromkeys(("shallow_share", "steady_share", "starts_share"), 0.3)
    mixture = [{"objective": "max-min"}, {"share": 2, "propagation": "few-paths", "pilots": 2}]
    settings = TINY_TRAINING | shares | {"layers": 4, "learn": "graph", "tied": True, "width": 4}
    train(out=tmp_path, mixture=mixture, trainer={"enable_progress_bar": False}, **settings)
    model = ncjt.load_model(tmp_path / "last.ckpt")
    assert model.layers[0].controller is model.layers[3].controller
    assert model.steady.scalars.abs().sum() > 0
    assert not torch.equal(model.start_table, ncjt.UnfoldedModel(learn="graph").start_table)


def test_a_mixture_draws_its_kinds_by_their_shares():
    kinds = [{"share": 3, "propagation": "pairs", "aps": 5, "cluster_size": 1}, {"aps": 2}]
    source = Synthetic(TrainingConfig(mixture=kinds, ap_antennas=1, batch_size=1))
    pairs = [p for step in range(80) if (p := source.batch(step, 0).problem).shape[1] == 5]
    assert 50 < len(pairs) < 70
    assert all(torch.equal(p.serving[0], torch.eye(5, dtype=torch.bool)) for p in pairs)
    with pytest.raises(ncjt.InputError, match="unknown setting in mixture 'steps'"):
        TrainingConfig(mixture=[{"steps": 3}])
