"""Every method gives a finite, feasible answer on ordinary hard cases, in both precisions."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt

import textbook
from common import arrays, assert_feasible, random_model, small
from hard_cases import cases, random_problem

CASES, SCALAR_CASES = cases(), cases(ue_antennas=1)
CLOSED = ("mrt", "ezf", "rzf", "l-mmse", "mmse", "tuned-mmse", "unfolded")


ONE_ANTENNA = ("fp", "sca", "inap-admm")
GLOBAL = ("sdr", "brnb")  # test_global_methods.py takes them through the same cases
LOCAL = [method for method in ncjt.METHODS if method not in GLOBAL]


def short(problem, method):
    options = {} if method in CLOSED else {"max_iterations": 10}
    return ncjt.solve(
        problem, method, **options, **({"stream_limit": True} if method in ONE_ANTENNA else {})
    )


@pytest.mark.parametrize("method", LOCAL)
@pytest.mark.parametrize("case", CASES)
def test_finite_feasible_and_alike_in_both_precisions(case, method):
    problem = (SCALAR_CASES if method in ONE_ANTENNA else CASES)[case]
    double, single = short(problem, method), short(problem.to(torch.complex64), method)
    assert_feasible(problem, double)
    assert_feasible(problem.to(torch.complex64), single)
    assert single.wsr.item() == pytest.approx(double.wsr.item(), rel=5e-3, abs=1e-12)
    silent = ["zero network", "all weights zero", "no power at all"]
    if method != "rwmmse-lus":
        silent.append("nobody served")
    assert (double.wsr == 0) == (case in silent)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("case", CASES)
def test_the_models_gradients_stay_finite(case, dtype):
    model = random_model()
    channels = CASES[case].channels.to(dtype).clone().requires_grad_()
    problem = CASES[case].replace(channels=channels)
    (problem.weights * ncjt.rates(problem, model(problem))).sum().backward()
    assert all(leaf.grad.isfinite().all() for leaf in (channels, *model.parameters()))


@pytest.mark.parametrize("method", ["ezf", "rwmmse", "rwmmse-lsa", "unfolded"])
def test_units_do_not_change_the_rates(method):
    problem = small().replace(channels=small().channels * 1e5, noise_power=0.1)
    tiny = problem.replace(channels=problem.channels * 1e-7, noise_power=0.1e-14)
    torch.testing.assert_close(short(tiny, method).rates, short(problem, method).rates)


@pytest.mark.parametrize("method", ["rwmmse", "rwmmse-lsa", "unfolded"])
@pytest.mark.parametrize("snr_db", [-30, 0, 30, 60])
def test_single_precision_ends_near_double(method, snr_db):
    problem = small(2, snr_db=snr_db)
    options = {} if method == "unfolded" else {"max_iterations": 60}
    double = ncjt.solve(problem, method, **options).wsr
    single = ncjt.solve(problem.to(torch.complex64), method, **options).wsr
    torch.testing.assert_close(single.double(), double, rtol=5e-3, atol=0)


def test_one_antenna_each_gives_shannons_formula():
    for method in LOCAL:
        assert short(CASES["all ones"], method).wsr.item() == pytest.approx(np.log2(51), rel=1e-5)


@pytest.mark.parametrize("seed", range(30))
def test_random_sizes_and_scales(seed):
    problem = random_problem(seed)
    channels, noise, *_ = arrays(problem[0])
    for method in ("ezf", "rwmmse", "rwmmse-lsa", "unfolded"):
        solution = short(problem, method)
        assert_feasible(problem, solution)
        expected = textbook.rates(channels, solution.precoders[0].numpy(), noise)
        np.testing.assert_allclose(solution.rates[0], expected, atol=1e-6)
        if method == "rwmmse":
            assert (solution.history.diff() >= -1e-7 * solution.wsr[:, None]).all()
