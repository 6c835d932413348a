"""Bad input is refused with its name, its fault and its first bad index."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt

from common import assert_feasible, small

ONES = np.ones((2, 3, 4, 2, 5))


def with_entry(value):
    channels = ONES + 0j
    channels[1, 2, 0, 1, 3:] = value
    return channels


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"channels": with_entry(np.nan)}, r"channels\[1, 2, 0, 1, 3\] is \(nan"),
        ({"channels": with_entry(np.inf)}, r"channels\[1, 2, 0, 1, 3\] is \(inf"),
        ({"channels": ONES[:0]}, "channels has shape .* empty"),
        ({"channels": ONES[0, 0]}, r"channels has shape \[4, 2, 5\]"),
        ({"channels": "H"}, "channels must hold numbers"),
        ({"channels": torch.ones(()).expand(1, 20000, 1, 4)}, "above the limit of 16384"),
        ({"channels": torch.ones(()).expand(10**9, 4, 8, 4, 64)}, "needs about .* GB"),
        ({"noise_power": [1, 1, 0, 0]}, r"noise_power\[2\] is 0.0, but it must be positive"),
        ({"channels": ONES * 1e200}, r"SNR in dB of link\[0, 0, 0\] is inf.*check the units"),
        ({"noise_power": 1e-40}, "is 410.0, but at most 300"),
        ({"noise_power": -90}, "noise_power is -90.0"),
        ({"noise_power": 1j}, "noise_power must be real"),
        ({"max_power": [1, -1, 1]}, r"max_power\[1\] is -1.0"),
        ({"max_power": np.ones(4)}, r"max_power has shape \[4\].*\[B, I\] = \[2, 3\]"),
        ({"weights": [1, np.nan, 1, 1]}, r"weights\[1\] is nan"),
        ({"serving": np.ones((4, 3))}, "serving has shape"),
        ({"serving": [0, 1, 2, 1]}, r"serving\[2\] is 2.0"),
        ({"ap_antennas": [5, 4, 5]}, "not zero beyond"),
    ],
)
def test_a_bad_problem(arguments, message):
    with pytest.raises(ValueError, match=message):
        ncjt.Problem(**({"channels": ONES} | arguments))


def test_a_checked_problem_cannot_be_changed():
    with pytest.raises(AttributeError, match=r"replace\(noise_power="):
        small().noise_power = -1


def test_links_that_disagree():
    with pytest.raises(ncjt.InputError, match=r"links\[1\]\[0\] has shape \[1, 4\]"):
        ncjt.Problem.from_links([[np.ones((2, 3))], [np.ones((1, 4))]])


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("zf", {}, "unknown method 'zf'; did you mean 'rzf'"),
        ("rwmmse", {"max_iteration": 3}, "did you mean 'max_iterations'"),
        ("rwmmse-lsa", {"streams": 1}, "unknown rwmmse-lsa option 'streams'"),
        ("rwmmse", {"streams": 3}, r"streams\[0, 0, 0\] is 3"),
        ("rwmmse", {"streams": 1}, r"sum over serving APs of streams\[0, 0\] is 3"),
        ("rwmmse", {"streams": 0.5}, "whole number"),
        ("rwmmse", {"max_iterations": -1}, "max_iterations must be an integer"),
        ("rwmmse", {"tolerance": np.nan}, "tolerance must be a finite number"),
        ("rwmmse", {"start": "zero"}, "unknown start"),
        ("rwmmse", {"start": ONES}, "start has shape"),
        ("rwmmse", {"start": ONES.swapaxes(3, 4)}, "stream count of start"),
        ("unfolded", {"refine": 1.5}, "refine must be an integer"),
        ("unfolded", {"checkpoint": "none.pt"}, "checkpoint none.pt does not exist"),
    ],
)
def test_a_bad_option(method, options, message):
    with pytest.raises(ncjt.InputError, match=message):
        ncjt.solve(ncjt.Problem(ONES), method, **options)


def test_a_problem_too_large_for_memory_is_refused_with_the_estimate():
    problem = ncjt.Problem(torch.ones(1000, 16000, 1, 1))
    with pytest.raises(ncjt.InputError, match=r"needs about [\d,.]+ GB of memory"):
        ncjt.solve(problem)


@pytest.mark.parametrize("method", ["mrt", "ezf", "rwmmse", "rwmmse-lsa", "unfolded"])
@pytest.mark.parametrize("noise_power", [1e-22, 1e-36, 1e100])
def test_every_snr_that_is_accepted_has_a_finite_answer(method, noise_power):
    problem = small().replace(noise_power=noise_power)
    options = {"max_iterations": 30} if "wmmse" in method else {}
    assert_feasible(problem, ncjt.solve(problem, method, **options))
