"""Minimum rates, further objectives and users' functions, against independent optima."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize, minimize_scalar

import unfolded_ncjt as ncjt
from benchmarks.criteria import worth
from benchmarks.criteria_cases import BEST_KNOWN, OPTIONS, case
from unfolded_ncjt import methods

from both_paths import assert_both_paths_agree
from common import (
    KINDS,
    SAMPLINGS,
    antenna_powers,
    assert_feasible,
    assert_truly_scored,
    gaussian,
    quick_only,
    sampled,
    shared,
    small,
    water_filling,
)

AUTO = {"method": "unfolded", "layers": "auto"}
METHODS = {name: {"method": name} for name in ("wmmse", "rwmmse", "rwmmse-lsa", "rwmmse-lus")}
METHODS |= {"unfolded": {"method": "unfolded"}, "auto": AUTO}
EFFICIENCY = {"objective": "energy-efficiency", "circuit_power": 0.2, "amplifier_efficiency": 0.4}


def powers_of(solution):
    return solution.precoders.abs().square().sum((-3, -2, -1))


def parallel(gains, **arguments):
    """One AP with an antenna for each UE, so that nothing interferes."""
    channels = np.diag(np.sqrt(gains)).astype(complex)
    return ncjt.Problem(channels[None, :, None], 1.0, **arguments)


def least_coherent_power(problem, rate):
    """The optimum for one network of single-antenna UEs, as a second-order cone programme."""
    cvxpy = pytest.importorskip("cvxpy")
    aps, ues, _, antennas = problem.channels.shape
    rows = (problem.channels[:, :, 0] / problem.noise_power.sqrt()[:, None]).transpose(0, 1)
    beams = cvxpy.Variable((aps * antennas, ues), complex=True)
    gains = rows.flatten(1).numpy() @ beams
    factor, idle = np.sqrt(1 + 1 / (2**rate - 1)), ~np.repeat(problem.serving.numpy(), antennas, 0)
    limits = [cvxpy.multiply(idle, beams) == 0]
    for k in range(ues):
        limits.append(factor * cvxpy.real(gains[k, k]) >= cvxpy.norm(cvxpy.hstack([gains[k], 1])))
    for i, budget in enumerate(problem.max_power.sqrt().tolist()):
        limits.append(cvxpy.norm(beams[i * antennas : (i + 1) * antennas], "fro") <= budget)
    return cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(beams, "fro")), limits).solve() ** 2


@pytest.mark.parametrize("method", METHODS)
def test_minimum_rates_give_water_filling_with_floors(method):
    gains, floors = np.array([100, 20, 3.0]), np.array([0, 1, 1.5])
    solution = ncjt.solve(parallel(gains), min_rates=floors, **METHODS[method])
    least = (2**floors - 1) / gains
    levels = np.linspace(0, 1, 100_001)[:, None]
    powers = np.maximum(levels - 1 / gains, least)
    best = np.log2(1 + gains * powers[powers.sum(1) <= 1][-1]).sum()
    assert solution.feasible and (solution.rates.numpy() >= floors - 1e-3).all()
    assert solution.wsr == pytest.approx(best, rel=1e-3 if "wmmse" in method else 1e-2)
    assert solution.value == solution.wsr


@pytest.mark.parametrize("budget", [0.01, 1.0, 100.0])
@pytest.mark.parametrize("method", ["wmmse", "rwmmse-lsa", "auto"])
def test_the_efficiency_of_one_link_is_the_best_over_water_filled_powers(method, budget):
    channels = 5 * gaussian(np.random.default_rng(0), 1, 1, 3, 4)
    gains = np.linalg.svd(channels[0, 0], compute_uv=False) ** 2
    best = minimize_scalar(
        lambda power: -water_filling(gains, power) / (0.2 + power / 0.4),
        bounds=(1e-6, budget),
        options={"xatol": 1e-10},
    )
    solution = ncjt.solve(ncjt.Problem(channels, 1.0, budget), **EFFICIENCY, **METHODS[method])
    assert solution.value == pytest.approx(-best.fun, rel=1e-3 if "wmmse" in method else 1e-2)
    assert solution.value == pytest.approx(float(solution.wsr / (0.2 + powers_of(solution) / 0.4)))
    assert solution.objective == "energy-efficiency"


@pytest.mark.parametrize(("method", "margin"), [("rwmmse-lsa", 1.003), ("auto", 1.03)])
def test_the_least_coherent_power_is_that_of_the_cone_programme(method, margin):
    problem = ncjt.Scenario(6, 5, 2, 1, 4, 15, coherent=True).sample(2, seed=1)
    solution = ncjt.solve(problem, objective="least-power", min_rates=1.5, **METHODS[method])
    best = torch.tensor([least_coherent_power(problem[b], 1.5) for b in range(2)])
    assert solution.feasible.all()
    torch.testing.assert_close(solution.value, powers_of(solution).sum(1))
    assert ((solution.value > 0.997 * best) & (solution.value < margin * best)).all()


def test_the_least_power_is_that_of_the_relaxation():
    pytest.importorskip("clarabel")
    problem = small(4, ue_antennas=1, cluster_size=1, snr_db=15)
    options = {"objective": "least-power", "min_rates": [1.0, 2.0, 0.5, 1.5]}
    certified, found = ncjt.solve(problem, "sdr", **options), ncjt.solve(problem, **options)
    assert certified.feasible.all() and found.feasible.all()
    torch.testing.assert_close(certified.value, powers_of(certified).sum(1))
    torch.testing.assert_close(found.value, certified.value, rtol=3e-3, atol=0)


FUNCTIONS = {
    "harmonic mean": (lambda r, p: -(1 / r).sum(1), None),
    "price of power": (lambda r, p: r.sum(1) - 8 * p.sum(1), None),
    "capped rates": (lambda r, p: r.sum(1), lambda r, p: 3 - r),
    "fronthaul": (lambda r, p: r.log().sum(1), lambda r, p: 5 - r.sum(1, keepdim=True)),
    "ratio": (lambda r, p: r.sum(1), lambda r, p: 2 * r[:, 2:] - r[:, :1]),
    "total power": (lambda r, p: r.sum(1), lambda r, p: 0.3 - p),
}


@pytest.mark.parametrize("method", ["rwmmse-lsa", "auto"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_own_functions_reach_a_general_optimisers_value(name, method):
    gains, (objective, constraints) = torch.tensor([100, 20, 3.0]).double(), FUNCTIONS[name]

    def at(function):
        def of(powers):
            powers = torch.tensor(powers)[None]
            return function((1 + gains * powers).log2(), powers.sum(1, keepdim=True))[0].numpy()

        return of

    limits = [lambda powers: 1 - powers.sum(), *([at(constraints)] if constraints else [])]
    best = minimize(
        lambda powers: -at(objective)(powers),
        np.array([0.01, 0.05, 0.2]),
        method="SLSQP",
        bounds=[(1e-9, 1)] * 3,
        constraints=[{"type": "ineq", "fun": limit} for limit in limits],
        options={"ftol": 1e-10, "maxiter": 500},
    )
    given = {"objective": objective, "constraints": constraints} | METHODS[method]
    solution = ncjt.solve(parallel(gains.numpy()), **given)
    assert solution.feasible and solution.objective == "custom"
    assert solution.value == pytest.approx(-best.fun, rel=5e-3 if "wmmse" in method else 3e-2)


@pytest.mark.parametrize("method", ["rwmmse-lsa", "auto"])
def test_an_objective_with_kinks_reaches_its_optimum(method):
    gains = np.array([100, 20, 3.0])
    solution = ncjt.solve(parallel(gains), objective=lambda r, p: r.amin(1), **METHODS[method])
    assert solution.value == pytest.approx(np.log2(1 + 1 / (1 / gains).sum()), rel=5e-3)


def test_the_named_criteria_are_instances_of_functions():
    problem = small(snr_db=15)
    named = ncjt.solve(problem, min_rates=2.0, **EFFICIENCY)
    written = ncjt.solve(
        problem,
        objective=lambda r, p: (problem.weights * r).sum(1) / (0.2 + p / 0.4).sum(1),
        constraints=lambda r, p: r - 2,
    )
    assert written.feasible.all()
    torch.testing.assert_close(written.value, named.value, rtol=5e-3, atol=0)


@pytest.mark.parametrize("objective", ["sum", "proportional", "max-min"])
def test_minimum_rates_go_with_each_objective(objective):
    problem = small(snr_db=10)
    free = ncjt.solve(problem, objective=objective)
    alone = ncjt.solve(problem.replace(weights=[1, 0, 0, 0])).rates
    floors = (free.rates + alone) / 2 * torch.tensor([1, 0, 0, 0])
    bound = ncjt.solve(problem, objective=objective, min_rates=floors)
    assert (ncjt.rates(problem, bound.precoders) >= floors - 1e-3).all()
    assert (bound.value < free.value).all() and (bound.value > 0.7 * free.value).all()
    idle = ncjt.solve(problem, objective=objective, min_rates=0.5 * free.rates)
    assert (idle.value > 0.99 * free.value).all()


@pytest.mark.parametrize(
    ("sampling", "kind", "method"),
    quick_only(
        [
            (sampling, kind, method)
            for sampling in (None, *SAMPLINGS)
            for kind in ("plain", *KINDS)
            for method in ("rwmmse-lsa", "auto")
        ],
        (None, "sites and antennas", "rwmmse-lsa"),
        (None, "antennas", "auto"),
        ("subbands", "coherent", "auto"),
        ("hardening", "plain", "rwmmse-lsa"),
    ),
)
def test_every_kind_of_problem_saves_power_at_the_same_rates(sampling, kind, method):
    changes = {"error_power": 0.003}
    problem = sampled(sampling, kind, **changes) if sampling else shared(kind, **changes)
    fair = ncjt.solve(problem, objective="proportional")
    floors = 0.6 * fair.rates
    solution = ncjt.solve(problem, objective="least-power", min_rates=floors, **METHODS[method])
    (assert_truly_scored if sampling else assert_feasible)(problem, solution)
    assert solution.feasible.all()
    assert (ncjt.rates(problem, solution.precoders) >= floors - 1e-3).all()
    spent = antenna_powers(problem, solution.precoders).sum(2) if sampling else powers_of(solution)
    np.testing.assert_allclose(solution.value, spent.sum(1))
    # The fair answer, turned down as far as the floors allow.
    scales = [s for s in np.linspace(0.05, 1, 96) if meets(problem, s * fair.precoders, floors)]
    of_fair = antenna_powers(problem, fair.precoders).sum(2) if sampling else powers_of(fair)
    assert (solution.value.numpy() < scales[0] ** 2 * np.asarray(of_fair).sum(1)).all()


def meets(problem, precoders, floors):
    return (ncjt.rates(problem, precoders) >= floors).all()


@pytest.mark.parametrize(
    ("sampling", "kind", "receiver"),
    quick_only(
        [
            (sampling, kind, receiver)
            for sampling in (None, "subbands", "hardening")
            for kind in ("plain", "sites and antennas")
            for receiver in ("sic", "linear")
        ],
        (None, "plain", "sic"),
        (None, "sites and antennas", "linear"),
        ("subbands", "plain", "sic"),
    ),
)
def test_both_paths_take_the_same_steps(sampling, kind, receiver):
    problem = sampled(sampling, kind) if sampling else shared(kind)
    options = {"max_iterations": 16, "min_rates": 0.2, "receiver": receiver} | EFFICIENCY
    assert_both_paths_agree(problem, "rwmmse", options)


@pytest.mark.parametrize("method", ["rwmmse-lsa", "auto"])
def test_a_miss_is_marked_counted_once_and_as_near_as_can_be(method):
    problem = ncjt.Problem(np.ones((3, 1, 1, 1, 1)) + 0j, [[1.0], [1 / 7], [1.0]])
    with pytest.warns(ncjt.InputWarning, match="not met in 2 of 3 networks.*no proof") as caught:
        solution = ncjt.solve(problem, objective="least-power", min_rates=2.0, **METHODS[method])
    assert len(caught) == 1
    assert solution.feasible.tolist() == [False, True, False]
    np.testing.assert_allclose(solution.rates[:, 0], [1, 2, 1], rtol=2e-2)
    assert "2 not feasible" in repr(solution)


def test_a_ue_that_nothing_reaches_is_a_miss_that_costs_the_others_nothing():
    serving = np.array([[True, True, False]])
    with pytest.warns(ncjt.InputWarning, match="not met in 1 of 1"):
        solution = ncjt.solve(parallel(np.array([100, 3, 9.0]), serving=serving), min_rates=1.5)
    assert not solution.feasible
    np.testing.assert_allclose(solution.rates, [np.log2(1 + 100 * (1 - 0.6095)), 1.5, 0], 2e-3)


@pytest.mark.parametrize("method", ["ezf", "rwmmse-lsa", "unfolded"])
def test_nothing_to_meet_is_feasible(method):
    assert ncjt.solve(small(), method).feasible.tolist() == [True] * 3
    assert ncjt.solve(small()[0], method).feasible.shape == ()


@pytest.mark.parametrize("method", ["rwmmse", "rwmmse-lsa", "unfolded"])
def test_a_start_that_meets_the_constraints_is_never_lowered(method):
    problem, options = small(snr_db=15), {"objective": "least-power", "min_rates": 3.0}
    start = ncjt.solve(problem, **options)
    brief = {} if method == "unfolded" else {"max_iterations": 9}
    again = ncjt.solve(problem, method, start=start.precoders, **options, **brief)
    assert again.feasible.all() and (again.value <= start.value * (1 + 1e-9)).all()


@pytest.mark.parametrize(
    ("method", "more"),
    [("rwmmse-lsa", {"restarts": 1}), ("unfolded", {"starts": 3}), ("unfolded", {"refine": 24})],
    ids=str,
)
def test_more_effort_ranks_by_the_criteria_in_force(method, more):
    problem = small(4, ap_antennas=3, snr_db=20)
    options = {"objective": "least-power", "min_rates": 1.5}
    plain, better = (ncjt.solve(problem, method, **options, **each) for each in ({}, more))
    assert better.feasible.all()
    assert (better.value <= plain.value * (1 + 1e-9)).all() and (better.value < plain.value).any()


def test_a_function_with_values_for_each_network_works_in_chunks(monkeypatch):
    problem, caps = small(4, snr_db=15), torch.tensor([[6.0], [8.0], [10.0], [12.0]])
    monkeypatch.setattr(methods, "chunks", lambda *_: [slice(0, 1), slice(1, 4)])
    solution = ncjt.solve(
        problem.replace(weights=1.0), constraints=lambda r, p: caps - r.sum(1, True)
    )
    np.testing.assert_allclose(solution.wsr, caps[:, 0], rtol=2e-3)


def test_the_unit_of_power_and_the_scale_of_an_objective_do_not_matter():
    problem = small(2, snr_db=15)
    watts = ncjt.solve(problem, objective="least-power", min_rates=2.0)
    scaled = problem.replace(
        max_power=1e3 * problem.max_power, noise_power=1e3 * problem.noise_power
    )
    own = ncjt.solve(scaled, objective=lambda r, p: -1e-9 * p.sum(1), min_rates=2.0)
    torch.testing.assert_close(-1e6 * own.value, watts.value, rtol=2e-3, atol=0)


def test_single_precision_and_inference_mode_are_steered_too():
    problem = small(2, snr_db=15)
    with torch.inference_mode():
        single = problem.replace(channels=problem.channels.to(torch.complex64))
        solution = ncjt.solve(single, objective="least-power", min_rates=2.0, **AUTO)
    assert solution.precoders.dtype == torch.complex64 and solution.feasible.all()


def flat(rates, powers):
    return rates


def undefined(rates, powers):
    return (rates.sum(1) - 1e3).log()


def detached(rates, powers):
    return rates.detach().sum(1)


def steep(rates, powers):
    return (rates - rates).sqrt()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": flat}, r"objective flat returned shape \[3, 4\], but must .* \[B\]"),
        ({"constraints": detached}, r"constraints detached returned shape \[3\], .* \[B, C\]"),
        ({"objective": undefined}, "objective undefined returned NaN or infinity in network 0"),
        ({"objective": detached}, "objective detached has no gradient"),
        ({"constraints": lambda r, p: r > 1}, "constraints <lambda> has no gradient"),
        ({"constraints": steep}, "gradient of the constraints steep is NaN or infinite"),
        ({"objective": lambda r, p: 1.0}, "returned float"),
        ({"constraints": [flat]}, "one function"),
        ({"objective": "least-power"}, "needs min_rates"),
        ({"objective": "energy-efficiency"}, "needs circuit_power"),
        ({"objective": "energy efficiency"}, "did you mean 'energy-efficiency'"),
        ({"circuit_power": 1.0}, 'needs the objective "energy-efficiency"'),
        (EFFICIENCY | {"amplifier_efficiency": 40}, "at most 1"),
        (EFFICIENCY | {"circuit_power": 0}, "sending nothing is most efficient"),
        (EFFICIENCY | {"circuit_power": [1, 2]}, "circuit_power"),
        ({"min_rates": -1}, "min_rates"),
        ({"min_rates": float("nan")}, "min_rates"),
        ({"min_rates": [1, 2]}, "min_rates"),
        ({"receiver": "zf"}, "receiver"),
        ({"max_streams": 1.5}, "max_streams"),
        ({"max_streams": -1}, "max_streams"),
    ],
)
@pytest.mark.parametrize("method", ["rwmmse-lsa", "unfolded"])
def test_faults_are_named(method, options, message):
    with pytest.raises(ncjt.InputError, match=message):
        ncjt.solve(small(), method, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "least"), [("rwmmse-lsa", 0.99), ("auto", 0.96)])
@pytest.mark.parametrize("name", OPTIONS)
def test_the_documented_cases_are_met_near_their_best_known(name, method, least):
    problem, options = case(name)
    solution = ncjt.solve(problem, **options, **METHODS[method])
    assert solution.feasible.all()
    assert (worth(solution) / torch.tensor(BEST_KNOWN[name])).mean() > least
