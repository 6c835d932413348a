"""`layers="auto"`: little work on easy networks, more on hard ones, and each decided by itself."""

import pytest
import torch

import unfolded_ncjt as ncjt
from benchmarks.hard_networks import hard
from unfolded_ncjt.network.objectives import OBJECTIVES
from unfolded_ncjt.unfolded.auto_depth import BRIEF, LONG_SEARCH
from unfolded_ncjt.unfolded.runs import ModelRun

from common import assert_feasible, small


def mixed():
    """Networks of one size: two that hardly interfere, a crowded one, and one in between."""
    drawn = ncjt.Scenario(3, 12, 96, 2, 2, snr_db=0, spread=1).sample(4, seed=1)
    channels = drawn.channels.clone()
    channels[1, ..., 4:], channels[3, ..., 24:] = 0, 0
    return drawn.replace(channels=channels * torch.tensor([1, 50, 1, 4]).view(4, 1, 1, 1, 1))


MIXED = mixed()
BAND = ncjt.Scenario(2, 4, 2, 1, snr_db=15, tones=4).sample(2, seed=0)
KINDS = {
    "plain": small(2),
    "coherent": small(2, nmse=0.05).replace(coherent=True, max_antenna_power=0.12),
    "band": BAND,
    "subbands": BAND.replace(subband=2),
    "hardening": BAND.replace(bound="hardening", coherent=True),
}


def auto(problem, **options):
    return ncjt.solve(problem, "unfolded", layers="auto", **options)


@pytest.fixture
def runs(monkeypatch):
    """The layers and starts of each run."""
    found, solve = [], ModelRun.solve

    def recording(run, *given):
        found.append((len(run.plan.steps), run.plan.steps[0].starts))
        return solve(run, *given)

    monkeypatch.setattr(ModelRun, "solve", recording)
    return found


def test_easy_networks_get_two_layers_and_hard_ones_the_search():
    solution = auto(MIXED)
    assert solution.iterations[:3].tolist() == [BRIEF, LONG_SEARCH, BRIEF]
    assert solution.precoders[0].equal(ncjt.solve(MIXED, "unfolded", layers=BRIEF).precoders[0])
    assert solution.wsr[1] > 1.01 * ncjt.solve(MIXED, "unfolded").wsr[1]
    assert (solution.wsr >= 0.97 * ncjt.solve(MIXED).wsr).all()
    torch.testing.assert_close(solution.history[:, -1], solution.wsr)
    torch.testing.assert_close(solution.rates, ncjt.rates(MIXED, solution.precoders))


def test_the_search_grows_as_the_aps_lose_antennas(runs):
    efforts = []
    for antennas in (64, 8, 3):
        auto(ncjt.Scenario(4, 6, antennas, 2, 2, snr_db=15, spread=1).sample(1, seed=0))
        efforts.append(runs[-1])
    layers, starts = zip(*efforts, strict=True)
    assert layers[0] < layers[1] <= layers[2]
    assert 1 == starts[0] < starts[1] < starts[2]


def test_a_long_band_is_searched_from_one_start(runs):
    auto(ncjt.Scenario(3, 8, 2, 1, snr_db=25, tones=9).sample(1, seed=0), objective="max-min")
    assert runs == [(8, 1), (16, 1), (LONG_SEARCH, 1)]


def test_a_high_snr_is_never_left_to_the_brief_run():
    assert (auto(hard("few paths")).iterations > BRIEF).all()


def test_the_decision_depends_on_that_network_alone():
    together = auto(MIXED)
    for number, network in enumerate(MIXED):
        alone = auto(network)
        assert alone.iterations == together.iterations[number]
        assert alone.precoders.equal(together.precoders[number])


def test_torch_decides_as_the_compiled_path_does_and_so_does_the_module():
    native, defined = (auto(MIXED, backend=backend) for backend in ("native", "torch"))
    assert native.iterations.equal(defined.iterations)
    torch.testing.assert_close(native.wsr, defined.wsr, rtol=1e-5, atol=0)
    model = ncjt.load_model()
    wsr = ncjt.rates(MIXED, model(MIXED, layers="auto")).sum(1)
    torch.testing.assert_close(wsr, defined.wsr, rtol=1e-5, atol=0)
    gradient = torch.autograd.grad(wsr.sum(), model.log_loading)[0]
    assert gradient.isfinite() and gradient != 0


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("kind", KINDS)
def test_every_problem_and_objective_gets_a_feasible_answer_near_the_solvers(kind, objective):
    problem = KINDS[kind]
    found, exact = auto(problem, objective=objective), ncjt.solve(problem, objective=objective)
    torch.testing.assert_close(ncjt.make_feasible(problem, found.precoders), found.precoders)
    torch.testing.assert_close(found.history[:, -1], found.value)
    shares = found.value / exact.value
    if objective == "proportional":
        shares = ((found.value - exact.value) / problem.weights.sum(1)).exp()
    assert shares.mean() >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("kind", KINDS)
def test_both_paths_choose_the_same_depth(kind, objective):
    native, defined = (
        auto(KINDS[kind], objective=objective, backend=b) for b in ("native", "torch")
    )
    assert native.iterations.equal(defined.iterations)
    torch.testing.assert_close(native.value, defined.value, rtol=1e-2, atol=1e-2)


def test_refining_goes_on_from_each_networks_own_depth():
    plain, refined = auto(MIXED), auto(MIXED, refine=3)
    assert refined.iterations.equal(plain.iterations + 3)
    assert (refined.history[0, 5:] == refined.history[0, 5]).all()
    assert refined.history[0, 5] > refined.history[0, 2]
    assert_feasible(MIXED, refined)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": "deep"}, 'or "auto"'),
        ({"layers": "auto", "starts": 4}, "leave out starts"),
        ({"layers": "auto", "start": torch.zeros(4, 3, 12, 96, 2)}, "takes no start"),
    ],
)
def test_what_does_not_go_with_it_is_refused(options, message):
    with pytest.raises(ncjt.InputError, match=message):
        ncjt.solve(MIXED, "unfolded", **options)
