"""What every method keeps to on a problem with samples."""

from itertools import product

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt

from common import SAMPLINGS, assert_truly_scored, defined_rates, quick_only, sampled, shared

CLOSED_FORMS = ("mrt", "ezf", "rzf", "l-mmse", "mmse")
ITERATIVE = ("wmmse", "rwmmse", "rwmmse-lsa", "rwmmse-lus", "cjt")
METHODS = (*CLOSED_FORMS, *ITERATIVE, "unfolded")
KINDS = ("plain", "coherent", "antennas", "sites and antennas")
OBJECTIVES = ("sum", "proportional", "max-min")


def briefly(problem, method, **options):
    short = {"max_iterations": 6} if method in ITERATIVE else {}
    return ncjt.solve(problem, method, **short | options)


@pytest.mark.parametrize(
    "sampling, kind",
    quick_only(product(SAMPLINGS, KINDS), ("subbands", "plain"), ("hardening", KINDS[3])),
)
def test_every_answer_is_feasible_and_truly_scored(sampling, kind):
    problem = sampled(sampling, kind, error_power=0.01)
    for method in METHODS:
        assert_truly_scored(problem, briefly(problem, method))


@pytest.mark.slow
@pytest.mark.parametrize("sampling, kind", [*product(SAMPLINGS, KINDS)])
def test_so_it_is_with_unequal_arrays_in_single_precision_under_every_objective(sampling, kind):
    problem = sampled(sampling, kind)
    channels = problem.channels.to(torch.complex64)
    channels[:, :, 1, :, :, 1:] = channels[:, :, :, 1, 1:] = 0
    problem = problem.replace(channels=channels, ap_antennas=[3, 1, 3, 3], ue_antennas=[2, 1, 2])
    for method in CLOSED_FORMS:
        assert_truly_scored(problem, ncjt.solve(problem, method))
    for method, objective in product(("rwmmse", "rwmmse-lsa", "unfolded"), OBJECTIVES):
        solution = briefly(problem, method, objective=objective)
        assert_truly_scored(problem, solution)
        assert not solution.precoders[:, :, 1, :, 1:].any()
        rates, weights = solution.rates.double(), problem.weights
        value = (weights * rates).sum(1), (weights * rates.log()).sum(1), (rates / weights).amin(1)
        np.testing.assert_allclose(solution.value, value[OBJECTIVES.index(objective)], 1e-4)


def zeroed(problem, *index):
    channels = problem.channels.clone()
    channels[index] = 0
    return problem.replace(channels=channels)


ALL = slice(None)
HOLES = {
    "one sample": lambda p: zeroed(p, ALL, 1),
    "the first subband": lambda p: zeroed(p, ALL, slice(2)),
    "all but the last sample": lambda p: zeroed(p, ALL, slice(4)),
    "a UE in one subband": lambda p: zeroed(p, ALL, slice(2), ALL, 0),
    "an AP in one subband": lambda p: zeroed(p, ALL, slice(2), 0),
    "one network": lambda p: zeroed(p, 0),
    "a budget and a weight": lambda p: p.replace(max_power=[1, 0, 1, 2], weights=[1, 0, 2]),
    "every budget": lambda p: p.replace(max_power=0),
    "every weight": lambda p: p.replace(weights=0),
    "60 dB": lambda p: p.replace(noise_power=1e-6),
    "-40 dB": lambda p: p.replace(noise_power=1e4),
    "100 dB between samples": lambda p: p.replace(
        channels=p.channels * torch.logspace(-3, 2, 5).view(5, 1, 1, 1, 1)
    ),
}


@pytest.mark.filterwarnings("ignore::unfolded_ncjt.InputWarning")
@pytest.mark.parametrize(
    "hole, sampling, kind",
    quick_only(
        product(HOLES, ("subbands", "hardening"), KINDS[::3]),
        ("the first subband", "subbands", "plain"),
    ),
)
def test_zeros_and_extremes(hole, sampling, kind):
    problem = HOLES[hole](sampled(sampling, kind))
    for method in (*CLOSED_FORMS, "rwmmse"):
        assert_truly_scored(problem, briefly(problem, method))
    for method, objective in product(("rwmmse-lsa", "unfolded"), OBJECTIVES):
        solution = briefly(problem, method, objective=objective)
        assert_truly_scored(problem, solution)
        if objective != "sum" and ("subband" in hole or "sample" in hole):
            assert (solution.rates > 0).all()


@pytest.mark.parametrize(
    "kind, method",
    quick_only(
        product(KINDS[::3], METHODS),
        *product(["plain"], ["ezf", "rwmmse-lsa", "unfolded"]),
    ),
)
def test_one_sample_is_exactly_the_narrowband_problem(kind, method):
    flat = shared(kind)
    one = flat.replace(channels=flat.channels[:, None], subband=4, bound="hardening")
    found, expected = briefly(one, method), briefly(flat, method)
    assert torch.equal(found.precoders[:, 0], expected.precoders)
    assert torch.equal(found.history, expected.history)


def repeated(flat, sampling, samples=5):
    channels = flat.channels[:, None].expand(-1, samples, -1, -1, -1, -1)
    return flat.replace(channels=channels, **SAMPLINGS[sampling])


@pytest.mark.parametrize(
    "sampling, kind, method",
    quick_only(
        product(SAMPLINGS, KINDS[::3], (*CLOSED_FORMS, "unfolded")),
        *product(["hardening in subbands"], ["plain"], ["ezf", "mmse", "unfolded"]),
    ),
)
def test_equal_samples_give_the_narrowband_rates_without_a_search(sampling, kind, method):
    flat = shared(kind, error_power=0.01)
    found = ncjt.solve(repeated(flat, sampling), method)
    torch.testing.assert_close(found.rates, ncjt.solve(flat, method).rates, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("sampling, kind, objective", [*product(SAMPLINGS, KINDS[::3], OBJECTIVES)])
def test_equal_samples_give_at_least_the_narrowband_value(sampling, kind, objective):
    flat = shared(kind, ues=6, ap_antennas=2, noise_power=0.02)
    found = ncjt.solve(repeated(flat, sampling), objective=objective)
    assert (found.value >= ncjt.solve(flat, objective=objective).value - 1e-6).all()


@pytest.mark.slow
@pytest.mark.parametrize("objective", OBJECTIVES[1:])
def test_two_ues_behind_one_antenna_take_turns(objective):
    """Each then has log2(1 + SNR) / 2, and less than 1 bit/s/Hz if both are served at once."""
    problem = ncjt.Problem(np.ones((1, 8, 1, 2, 1, 1)), 1e-3)
    solution = ncjt.solve(problem, objective=objective)
    np.testing.assert_allclose(solution.rates, np.log2(1001) / 2, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampling, objective", [*product(["subcarriers", "subbands"], OBJECTIVES[1:])]
)
def test_a_crowd_gains_clearly_by_taking_turns(sampling, objective):
    flat = shared("plain", ues=10, ue_antennas=1, ap_antennas=1, noise_power=1e-3, weights=1)
    found, alone = (ncjt.solve(p, objective=objective) for p in (repeated(flat, sampling, 8), flat))
    assert (found.rates.log().mean(1) > alone.rates.log().mean(1) + np.log(1.2)).all()


@pytest.mark.parametrize(
    "sampling, method, objective",
    quick_only(
        product(SAMPLINGS, ("rwmmse-lsa", "unfolded"), OBJECTIVES), ("subbands", "unfolded", "sum")
    ),
)
def test_an_answer_does_not_depend_on_the_batch(sampling, method, objective):
    limits = torch.tensor([np.inf, 0.3, np.inf]).view(3, 1, 1)
    problem = sampled(sampling, networks=3, max_antenna_power=limits)
    options = {"max_iterations": 45} if method == "rwmmse-lsa" else {}
    whole = ncjt.solve(problem, method, objective=objective, **options)
    for network in (1, 2):
        alone = ncjt.solve(problem[[network]], method, objective=objective, **options)
        torch.testing.assert_close(alone.rates[0], whole.rates[network], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "sampling, kind, objective",
    quick_only(product(SAMPLINGS, KINDS[::3], OBJECTIVES), ("subbands", "plain", "sum")),
)
def test_going_on_never_ends_below(sampling, kind, objective):
    problem = sampled(sampling, kind)
    model = ncjt.solve(problem, "unfolded", objective=objective)
    further = [("unfolded", {"refine": 3})]
    further += [(name, {"start": model.precoders}) for name in ("rwmmse", "rwmmse-lsa", "unfolded")]
    for method, options in further:
        solution = briefly(problem, method, objective=objective, **options)
        assert_truly_scored(problem, solution)
        assert (solution.value >= model.value - 1e-8).all(), (method, list(options))


@pytest.mark.parametrize(
    "sampling, kind", quick_only(product(SAMPLINGS, KINDS[::3]), ("subbands", "plain"))
)
def test_the_model_chooses_between_starts_for_a_whole_network(sampling, kind):
    def solved(problem):
        return ncjt.solve(problem, "unfolded", starts=4)

    problem, flat = sampled(sampling, kind), shared(kind)
    whole = solved(problem)
    assert_truly_scored(problem, whole)
    np.testing.assert_allclose(solved(problem[1]).rates[0], whole.rates[1], 1e-5, 1e-5)
    np.testing.assert_allclose(
        solved(repeated(flat, sampling)).rates, solved(flat).rates, 1e-5, 1e-5
    )


@pytest.mark.parametrize(
    "kind, method",
    quick_only(
        product(KINDS[:2], (*CLOSED_FORMS, "rwmmse", "rwmmse-lsa", "unfolded")),
        ("plain", "ezf"),
        ("coherent", "l-mmse"),
        ("coherent", "unfolded"),
    ),
)
def test_a_common_delay_changes_no_rate(kind, method):
    """Here it turns adjacent subcarriers by half a cycle, so that their mean channel cancels."""
    problem = sampled("subbands", kind)
    phases = np.exp(1j * np.outer(np.arange(5), [np.pi, 2.0, np.pi])).reshape(5, 1, 3, 1, 1)
    delayed = problem.replace(channels=problem.channels.numpy() * phases)
    found, expected = briefly(delayed, method), briefly(problem, method)
    torch.testing.assert_close(found.rates, expected.rates, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("method", ["mmse", "rwmmse"])
@pytest.mark.parametrize("sampling", ["subcarriers", "hardening", "hardening in subbands"])
def test_coherent_answers_need_only_linear_receivers(sampling, method):
    problem = sampled(sampling, "coherent")
    solution = briefly(problem, method)
    np.testing.assert_allclose(defined_rates(problem, solution.precoders, "linear"), solution.rates)


def test_a_subband_is_turned_so_that_its_mean_mse_matrix_is_diagonal():
    problem = sampled("subbands", "coherent", networks=1, noise_power=0.2)
    precoders = briefly(problem, "rwmmse").precoders[0, [0, 0, 1, 1, 2]]
    arriving = torch.einsum("fiknm,filmd->fklnd", problem.channels[0], precoders)
    total = (arriving @ arriving.mH).sum(2) + 0.2 * torch.eye(2, dtype=torch.float64)
    own = torch.einsum("fkknd->fknd", arriving)
    coupling = (own.mH @ torch.linalg.solve(total, own))[..., 0, 1]
    assert coupling.abs().max() > 1e-3
    assert all(part.mean(0).abs().max() < 1e-9 for part in coupling.split(2))
