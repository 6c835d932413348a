"""What every method promises under coherent groups and antenna limits."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt

import general
from common import KINDS, arrays, assert_feasible, gaussian, labels, shared
from hard_cases import cases, random_problem

CLOSED = ("mrt", "ezf", "rzf", "l-mmse", "mmse")
WITH_OBJECTIVES = ("wmmse", "rwmmse", "rwmmse-lsa", "rwmmse-lus", "unfolded")
METHODS = (*CLOSED, *WITH_OBJECTIVES, "cjt")
FAIR = ("proportional", "max-min")
CASES = cases()
slow = pytest.mark.slow


def short(problem, method, count=3, **options):
    if method == "unfolded":
        options["layers"] = count
    elif method not in CLOSED:
        options["max_iterations"] = count
    return ncjt.solve(problem, method, **options)


def assert_scored_by_the_definition(problem, solution, tolerance=1e-8):
    assert_feasible(problem, solution)
    groups = labels(problem, solution.mode)
    for index in range(len(problem)):
        channels, noise, *_ = arrays(problem[index])
        precoders = solution.precoders[index, None].numpy()
        error = problem.error_power[index].numpy()
        expected = general.rates(channels[None], precoders, noise, groups, error=error)
        np.testing.assert_allclose(solution.rates[index], expected, atol=tolerance)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS)
def test_answers_are_feasible_and_scored_by_the_definition(kind, method):
    problem = shared(kind, error_power=0.01)
    solution = short(problem, method)
    assert_scored_by_the_definition(problem, solution)
    mode = {"coherent": "cjt", "antennas": "ncjt"}.get(kind, "partial")
    assert solution.mode == ("cjt" if method == "cjt" else mode)
    torch.testing.assert_close(solution.history[:, -1], solution.wsr)
    if solution.mode == "cjt":
        linear = ncjt.rates(problem, solution.precoders, "cjt", receiver="linear")
        torch.testing.assert_close(linear, solution.rates)


@slow
@pytest.mark.parametrize("method", METHODS)
def test_unequal_arrays_send_nothing_from_their_padding(method):
    generator = np.random.default_rng(0)
    links = [[gaussian(generator, 2, n, m) for n in (1, 3, 2)] for m in (2, 4, 1)]
    for limit in (None, 0.3):
        problem = ncjt.Problem.from_links(links, 0.1, coherent=[0, 1, 0], max_antenna_power=limit)
        solution = short(problem, method, 2)
        assert_scored_by_the_definition(problem, solution)
        padding = torch.arange(4) >= problem.ap_antennas[:, None]
        assert (solution.precoders.transpose(2, 3)[:, padding] == 0).all()


@pytest.mark.parametrize("method", METHODS)
def test_groups_of_one_and_limits_that_cannot_bind_change_nothing(method):
    problem = shared(None, 3)
    expected = short(problem, method)
    idle = problem.replace(coherent=[9, 4, 5, 0], max_antenna_power=problem.max_power[..., None])
    found = short(idle, method)
    assert torch.equal(found.precoders, expected.precoders)
    assert (found.mode, found.backend) == (expected.mode, expected.backend)
    mixed = problem.replace(max_antenna_power=np.array([2, 0.3, np.inf])[:, None, None])
    found = short(mixed, method)
    assert_feasible(mixed, found)
    torch.testing.assert_close(found.precoders[::2], expected.precoders[::2], rtol=0, atol=1e-10)
    torch.testing.assert_close(found.rates[1], short(mixed[1], method).rates)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["sites and antennas", pytest.param("sites", marks=slow)])
def test_the_batch_the_labels_and_the_units_do_not_matter(kind, method):
    problem = shared(kind, 4, error_power=0.01)
    expected = short(problem, method).rates
    limits = problem.max_antenna_power
    restated = problem.replace(
        channels=problem.channels * 1e-7,
        error_power=problem.error_power * 1e-14,
        max_power=problem.max_power * 1e3,
        max_antenna_power=None if limits is None else limits * 1e3,
        noise_power=problem.noise_power * 1e-11,
        weights=problem.weights * 50,
        coherent=100 - 3 * problem.coherent,
    )
    for index in (0, 3):
        found = short(restated[index], method).rates
        torch.testing.assert_close(found, expected[index], rtol=1e-6, atol=1e-6)


@slow
@pytest.mark.parametrize("objective", ["sum", "max-min"])
def test_nor_does_the_batch_in_a_whole_search(objective):
    problem = shared("sites and antennas", 3, seed=1)
    options = {"objective": objective, "max_iterations": 30}
    whole, alone = (ncjt.solve(x, restarts=1, **options).rates for x in (problem, problem[2]))
    torch.testing.assert_close(alone, whole[2], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("method", ["fp", "sca", "inap-admm", "sdr", "brnb"])
def test_the_other_methods_refuse_by_name(method):
    options = {"objective": "max-min"} if method == "sdr" else {}
    for kind, cause in (("sites", "coherent"), ("antennas", "max_antenna_power")):
        with pytest.raises(ncjt.InputError, match=f"method {method} .*{cause}"):
            ncjt.solve(shared(kind, ue_antennas=1), method, **options)


@slow
@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("case", CASES)
def test_the_hard_cases(case):
    antennas = CASES[case].shape[4]
    variants = [
        CASES[case].replace(**changes).to(dtype)
        for dtype in (torch.complex128, torch.complex64)
        for changes in (
            {"coherent": True},
            {"max_antenna_power": np.linspace(0.5, 2, antennas) / antennas},
        )
    ]
    runs = [(method, {}) for method in METHODS]
    runs += [(method, {"objective": x}) for x in FAIR for method in WITH_OBJECTIVES]
    # The runs take the variants in turn, and each case begins at another.
    for turn, (method, options) in enumerate(runs, list(CASES).index(case)):
        problem = variants[turn % 4]
        solution = short(problem, method, 2, **options)
        assert_feasible(problem, solution)
        expected = ncjt.rates(problem, solution.precoders, solution.mode)
        torch.testing.assert_close(solution.rates, expected, rtol=1e-3, atol=1e-3)


@slow
@pytest.mark.parametrize("seed", range(6))
def test_random_sizes_scales_groups_and_limits(seed):
    problem, generator = random_problem(seed), np.random.default_rng(seed)
    batch, aps, _, _, antennas = problem.shape
    limits = generator.uniform(-0.3, 3, (batch, aps, antennas)).clip(0) / antennas
    problem = problem.replace(
        coherent=generator.integers(0, 2, aps), max_antenna_power=limits if seed % 3 else None
    )
    for method in METHODS:
        assert_scored_by_the_definition(problem, short(problem, method), 1e-6)
