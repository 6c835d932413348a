"""`sdr` and `brnb` against closed forms, a cone programme, grids and many local solves."""

import itertools

import cvxpy
import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.baselines import boxes, duality, sca
from unfolded_ncjt.baselines.relaxation import Relaxation
from unfolded_ncjt.baselines.single_antenna import Miso
from unfolded_ncjt.cli import main
from unfolded_ncjt.problem.reduction import reduce
from unfolded_ncjt.solvers.allocation import RwmmseLsa
from unfolded_ncjt.support import memory

from common import arrays, gaussian, pairs, small, water_filling
from hard_cases import cases

CASES = cases(ue_antennas=1)
TWO_UES = small(2, aps=2, ues=2, ap_antennas=2, ue_antennas=1)
THREE_UES = small(2, ues=3, ap_antennas=2, ue_antennas=1)


def powers(solution):
    return solution.precoders.abs().square().sum((-3, -2, -1))


def assert_within_budgets(problem, solution):
    assert (powers(solution) <= problem.max_power * (1 + 1e-9)).all()
    assert (solution.streams[~problem.serving] == 0).all()


def least_power_by_cones(problem, rates):
    """With one AP per UE, a beam's phase is free, which leaves a second-order cone programme."""
    channels, noise, budgets, _, serving = arrays(problem)
    channels, ap = channels[:, :, 0] / np.sqrt(noise)[:, None], serving.argmax(0)
    beams = cvxpy.Variable((len(ap), channels.shape[2]), complex=True)
    limits = [cvxpy.sum_squares(beams[ap == i]) <= budgets[i] for i in set(ap)]
    for k, rate in enumerate(rates):
        received = [channels[i, k] @ beams[other] for other, i in enumerate(ap)]
        rest = cvxpy.norm(cvxpy.hstack([1, *received[:k], *received[k + 1 :]]))
        limits.append(np.sqrt(2**rate - 1) * rest <= cvxpy.real(received[k]))
    return cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(beams)), limits).solve("CLARABEL")


def test_sdr_needs_the_power_that_a_cone_programme_needs():
    problem, rates = small(1, ue_antennas=1, ap_antennas=3, cluster_size=1)[0], [1, 2, 0.5, 1.5]
    solution = ncjt.solve(problem, "sdr", min_rates=rates)
    assert_within_budgets(problem, solution)
    np.testing.assert_allclose(solution.rates, rates, rtol=1e-5)
    assert powers(solution).sum().item() == pytest.approx(
        least_power_by_cones(problem, rates), 1e-4
    )


def test_sdr_fills_the_best_ap_first():
    problem = ncjt.Problem(np.array([[2, 0], [0, 1]]).reshape(2, 1, 1, 2), 1.0, [1, 5])
    solution = ncjt.solve(problem, "sdr", min_rates=np.log2(1 + 4 + 2))
    np.testing.assert_allclose(powers(solution), [1, 2], rtol=1e-5)


@pytest.mark.parametrize("snr_db", [-10, 15, 50])
def test_the_max_min_rate_is_the_edge_of_what_sdr_can_reach(snr_db):
    problem = small(2, ue_antennas=1, ap_antennas=3, snr_db=snr_db)
    best = ncjt.solve(problem, "sdr", objective="max-min")
    assert best.converged.all()
    assert_within_budgets(problem, best)
    edge = (best.rates / problem.weights).amin(1, keepdim=True) * problem.weights
    with pytest.warns(
        ncjt.InputWarning, match="cannot be reached within the budgets in network 1,"
    ):
        solution = ncjt.solve(problem, "sdr", min_rates=edge * torch.tensor([[0.999], [1.001]]))
    assert solution.converged.tolist() == [True, False]
    assert not solution.precoders[1].any()


def test_the_max_min_rate_of_scalar_links_is_perrons():
    gains = np.random.default_rng(0).exponential(size=(4, 4)) + 3 * np.eye(4)
    cross = gains / gains.diagonal()[:, None] - np.eye(4)
    radii = [
        abs(np.linalg.eigvals(cross + np.outer(0.01 / gains.diagonal(), e))).max()
        for e in np.eye(4)
    ]
    solution = ncjt.solve(pairs(gains[None]), "sdr", objective="max-min")
    assert solution.rates.min().item() == pytest.approx(np.log2(1 + 1 / max(radii)), rel=2e-4)


def test_sdr_reports_a_failed_solve(monkeypatch):
    monkeypatch.setattr(Relaxation, "_maximise", lambda *_: None)
    for options in ({"min_rates": 0.1}, {"objective": "max-min"}):
        with pytest.warns(ncjt.InputWarning, match="the conic solver failed in network 0, 1"):
            assert not ncjt.solve(TWO_UES, "sdr", **options).converged.any()


@pytest.mark.parametrize("shared_ap", [False, True])
def test_brnb_agrees_with_a_grid_of_powers(shared_ap):
    generator = np.random.default_rng(5)
    ap = np.array([0, 0, 1] if shared_ap else [0, 1, 2])
    gains, weights = generator.exponential(size=(6, 3, 3)), np.array([1, 1.5, 0.7])
    problem = ncjt.Problem(
        np.sqrt(gains)[..., None, None], 0.3, 1, weights, np.arange(3)[:, None] == ap
    )
    grid = np.array(list(itertools.product(np.linspace(0, 1, 41), repeat=3)))
    grid = grid[(grid @ np.eye(3)[ap] <= 1 + 1e-12).all(1)]
    received = grid[:, :, None] * gains[:, None, ap]
    desired = received.diagonal(axis1=2, axis2=3)
    best = (np.log2(1 + desired / (0.3 + received.sum(2) - desired)) @ weights).max(1)
    solution = ncjt.solve(problem, "brnb", tolerance=1e-3)
    assert solution.converged.all()
    assert (solution.upper_bound.numpy() >= best).all()
    np.testing.assert_allclose(solution.upper_bound, best, atol=5e-3)
    assert (solution.upper_bound - solution.wsr <= 1e-3).all()


def test_brnb_proves_water_filling():
    gains = np.array([4, 1, 0.3])
    solution = ncjt.solve(ncjt.Problem(np.diag(np.sqrt(gains))[None, :, None], 0.2), "brnb")
    assert (
        solution.wsr
        <= water_filling(gains / 0.2, 1) + 1e-9
        <= solution.upper_bound
        <= solution.wsr + 0.01
    )


@pytest.fixture(scope="module")
def best_of_many():
    """The best of 40 local solves from random beams, with a stream on every serving link."""
    many = THREE_UES[torch.arange(2).repeat(40)]
    generator = np.random.default_rng(0)
    start = gaussian(generator, 80, 3, 3, 2, 1) * 10 ** generator.uniform(-2, 0, (80, 3, 3, 1, 1))
    start = start * many.serving.numpy()[..., None, None]
    options = {"stream_limit": False, "accelerate": True, "tolerance": 1e-7}
    return ncjt.solve(many, "rwmmse", start=start, **options).wsr.view(40, 2).amax(0)


def test_brnb_finds_the_optimum_from_a_poor_start(best_of_many, monkeypatch):
    monkeypatch.setattr(
        "unfolded_ncjt.baselines.brnb.RwmmseLsa", lambda backend: RwmmseLsa(max_iterations=0)
    )
    solution = ncjt.solve(THREE_UES, "brnb")
    assert_within_budgets(THREE_UES, solution)
    assert solution.converged.all()
    assert (solution.history[:, 0] < best_of_many - 0.1).all()
    assert (solution.upper_bound >= best_of_many).all()
    assert (solution.upper_bound - solution.wsr <= 0.01).all()


@pytest.mark.parametrize("limit", [{"max_iterations": 0}, {"max_iterations": 6}, {"time_limit": 0}])
def test_brnb_stopped_by_a_limit_keeps_its_bound(limit, best_of_many):
    solution = ncjt.solve(THREE_UES, "brnb", **limit)
    assert not solution.converged.any()
    assert (solution.upper_bound >= best_of_many).all()


def test_brnb_stopped_by_ctrl_c_keeps_its_bound(best_of_many, monkeypatch):
    calls, prove = itertools.count(), boxes.prove_infeasible

    def interrupted(*arguments):
        if next(calls) % 12 == 11:
            raise KeyboardInterrupt
        return prove(*arguments)

    monkeypatch.setattr(boxes, "prove_infeasible", interrupted)
    solution = ncjt.solve(THREE_UES, "brnb")
    assert solution.iterations[0] > solution.iterations[1] == 0
    assert not solution.converged.any()
    assert (solution.upper_bound >= best_of_many).all()
    with pytest.raises(KeyboardInterrupt):
        ncjt.evaluate(THREE_UES, ["brnb"])


@pytest.mark.parametrize("fault", ["fails", "lies"])
def test_a_bad_conic_solve_prunes_nothing(fault, best_of_many, monkeypatch):
    def solve(self, objective, limits, cones, offsets):
        return None if fault == "fails" else (np.full(len(objective), 1e6), np.ones(offsets.shape))

    monkeypatch.setattr(Relaxation, "_maximise", solve)
    monkeypatch.setattr(
        "unfolded_ncjt.baselines.brnb.RwmmseLsa", lambda backend: RwmmseLsa(max_iterations=0)
    )
    solution = ncjt.solve(THREE_UES, "brnb", max_iterations=15)
    assert (solution.upper_bound >= best_of_many).all()


@pytest.mark.parametrize("snr_db", [0, 30, 70])
def test_no_prices_rule_out_rates_that_were_reached(snr_db):
    problem = small(1, ue_antennas=1, ap_antennas=3, snr_db=snr_db)
    rates = ncjt.solve(problem, "rwmmse", stream_limit=False, accelerate=True).rates.numpy()
    (network,) = Miso.each_of(reduce(problem)[0])
    generator = np.random.default_rng(0)
    prices = [10 ** generator.uniform(-9, 0, (200, n)) for n in (4, 3)]
    targets = np.tile(np.expm1(rates * np.log(2)), (200, 1))
    for sharpness in (4, 40, 400, 4000):
        assert not duality.prove_infeasible(
            network, targets, *prices, np.full(200, sharpness)
        ).any()
    assert duality.prove_infeasible(network, 3 * targets, *prices, np.full(200, 4)).any()


@pytest.mark.filterwarnings("ignore:.*UEs cannot be reached")
@pytest.mark.parametrize("case", CASES)
def test_the_hard_cases(case):
    problem = CASES[case]
    bounded = ncjt.solve(problem, "brnb", max_iterations=3)
    fair = ncjt.solve(problem, "sdr", objective="max-min", tolerance=0.01)
    for solution in (bounded, fair):
        assert_within_budgets(problem, solution)
        assert solution.wsr <= bounded.upper_bound < torch.inf
    assert bounded.wsr >= ncjt.solve(problem).wsr - 1e-9
    assert fair.converged


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("sdr", {}, "needs either min_rates"),
        ("sdr", {"min_rates": 1, "objective": "max-min"}, "needs either min_rates"),
        ("sdr", {"min_rates": [1, 2, 3]}, "min_rates has shape"),
        ("sdr", {"min_rates": -1}, "must not be negative"),
        ("sdr", {"min_rates": 1, "stream_limit": True}, "lets each serving AP send its own stream"),
        ("brnb", {"stream_limit": True}, "lets each serving AP send its own stream"),
        ("brnb", {"tolerance": 0}, "tolerance must be"),
    ],
)
def test_bad_options_are_refused(method, options, message):
    with pytest.raises(ncjt.InputError, match=message):
        ncjt.solve(TWO_UES, method, **options)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--method brnb", "largest gap 0.0099"),
        ("--method sdr --min-rates 0.5,1", "mean least rate 0.500"),
        ("--method inap-admm", "the low-interaction protocol would take"),
    ],
)
def test_the_command_says_what_each_found(flags, said, capsys):
    sizes = "solve --aps 2 --ues 2 --ap-antennas 2 --ue-antennas 1 --networks 2"
    assert main(f"{sizes} {flags}".split()) == 0
    assert said in capsys.readouterr().out


CONIC_CALLS = [
    ("sdr", {"min_rates": 0.5}),
    ("sdr", {"objective": "max-min"}),
    ("brnb", {}),
    ("sca", {"stream_limit": False}),
]


@pytest.mark.parametrize(("method", "options"), CONIC_CALLS)
def test_a_programme_that_would_not_fit_is_refused_before_any_solve(method, options, monkeypatch):
    problem = small(2, aps=4, ues=48, ap_antennas=64, ue_antennas=1)
    serving = torch.ones_like(problem.serving)
    serving[0, :, 1:] = False  # only the second network is too large
    monkeypatch.setattr(memory, "free_bytes", lambda device=None: 3 * 10**8)
    monkeypatch.delattr("clarabel.DefaultSolver")
    with pytest.raises(ncjt.InputError, match=f"conic solver of {method}, .* needs about"):
        ncjt.solve(problem.replace(serving=serving), method, **options)


def test_only_the_links_in_a_programme_count_towards_its_memory(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda device=None: 3 * 10**8)
    problem = small(1, aps=4, ues=12, ap_antennas=12, ue_antennas=1, cluster_size=4)
    with pytest.raises(ncjt.InputError, match="needs about"):
        ncjt.solve(problem, "sdr", min_rates=0.5)
    assert ncjt.solve(problem, "sdr", min_rates=[0.5] + [0] * 11).converged.all()
    monkeypatch.setattr(memory, "free_bytes", lambda device=None: 10**8)
    assert ncjt.solve(pairs(np.eye(2)[None] + 0.1), "brnb").converged.all()


def test_sca_ends_alike_whether_it_is_compiled_once_or_each_time(monkeypatch):
    once = ncjt.solve(THREE_UES, "sca", max_iterations=4)
    monkeypatch.setattr(sca, "MOST_COMPILED_BYTES", 0)
    each_time = ncjt.solve(THREE_UES, "sca", max_iterations=4)
    torch.testing.assert_close(each_time.history, once.history, rtol=1e-4, atol=0)


def test_boxes_are_pruned_alike_in_chunks(monkeypatch):
    whole = ncjt.solve(TWO_UES[0], "brnb", tolerance=0.05)
    monkeypatch.setattr(boxes, "chunks", lambda n, *_: [slice(0, n // 2), slice(n // 2, n)])
    assert ncjt.solve(TWO_UES[0], "brnb", tolerance=0.05).upper_bound == whole.upper_bound
