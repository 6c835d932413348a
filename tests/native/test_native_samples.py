"""The native path against the torch path, for networks with several samples."""

import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.native import threads
from unfolded_ncjt.unfolded import combs

from both_paths import assert_both_paths_agree
from common import random_model, small

GRAPH = random_model(4, "graph", width=19, tied=True, general=True)
RUNS = {
    "plain": ("wmmse", {"max_iterations": 4}),
    "accelerated": ("rwmmse", {"max_iterations": 8, "accelerate": True, "start": "rzf"}),
    "selection": ("rwmmse-lsa", {"max_iterations": 6, "objective": "proportional"}),
    "max-min": ("rwmmse-lus", {"max_iterations": 6, "start": "rzf", "objective": "max-min"}),
    "exact": ("unfolded", {"checkpoint": random_model(2, multiplier="exact")}),
    "several starts": ("unfolded", {"checkpoint": GRAPH, "layers": 18, "starts": 2}),
    "fair starts": ("unfolded", {"checkpoint": GRAPH, "starts": 3, "objective": "max-min"}),
}


def sampled(flat, samples=5, **options):
    """Samples that scatter about the `flat` channels. In one of them, an AP reaches nobody."""
    shape, generator = (len(flat), samples, *flat.shape[1:]), torch.Generator().manual_seed(0)
    size = flat.channels.abs().square().mean((3, 4), keepdim=True).sqrt()
    scatter = torch.randn(shape, dtype=torch.complex128, generator=generator) * size[:, None]
    channels = flat.channels[:, None] + 0.5 * scatter
    channels[0, 1, 0] = 0
    return flat.replace(channels=channels, true_channels=None, **options)


PROBLEMS = {
    "subcarriers": sampled(small(2, ap_antennas=17, nmse=0.02)),
    "subbands": sampled(small(2, ap_antennas=7, ue_antennas=3, nmse=0.02), subband=2),
    "reduced subbands": sampled(small(2, ues=2, ap_antennas=19), subband=3, coherent=True),
    "hardening": sampled(small(2, ues=9, ap_antennas=3), bound="hardening"),
    "coherent hardening": sampled(
        small(2, ue_antennas=1, nmse=0.1), bound="hardening", coherent=True
    ),
    "all at once": sampled(
        small(2, aps=4, nmse=0.05),
        subband=2,
        bound="hardening",
        coherent=[0, 1, 0, 2],
        max_antenna_power=0.2,
    ),
    "limited subcarriers": sampled(small(2), samples=3, max_antenna_power=0.15),
}
QUICK = [(name, run) for n, name in enumerate(PROBLEMS) for run in list(RUNS)[n % 3 :: 3]]
CASES = [
    pytest.param(name, run, marks=() if (name, run) in QUICK else pytest.mark.slow)
    for name in PROBLEMS
    for run in RUNS
]


@pytest.mark.parametrize(("name", "run"), CASES)
def test_both_paths_take_the_same_steps(name, run):
    assert_both_paths_agree(PROBLEMS[name], *RUNS[run])


@pytest.mark.parametrize("name", PROBLEMS)
def test_and_from_a_given_start(name):
    start = ncjt.solve(PROBLEMS[name], "rwmmse-lsa", max_iterations=2).precoders
    assert_both_paths_agree(PROBLEMS[name], "unfolded", {"start": start, "layers": 2, "refine": 1})


@pytest.mark.parametrize("name", PROBLEMS)
def test_single_precision_is_close_to_double(name):
    single, double = (
        ncjt.solve(PROBLEMS[name], "unfolded", checkpoint=GRAPH, precision=p)
        for p in ("single", "double")
    )
    torch.testing.assert_close(single.wsr, double.wsr, rtol=2e-3, atol=0)


def test_one_sample_beyond_single_precision_sends_its_whole_network_to_double():
    problem = PROBLEMS["subcarriers"].to(torch.complex64)
    channels = problem.channels.clone()
    channels[1, 3] *= 1e3
    problem = problem.replace(channels=channels)
    auto, single, double = (
        ncjt.solve(problem, "unfolded", precision=p).precoders for p in ("auto", "single", "double")
    )
    assert auto[0].equal(single[0]) and auto[1].equal(double[1])


@pytest.mark.parametrize("name", PROBLEMS)
def test_threads_that_share_one_network_give_the_same(monkeypatch, name):
    problem, calls = PROBLEMS[name][0], (RUNS["selection"], RUNS["several starts"])
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        monkeypatch.setattr(threads, "SHARING_THRESHOLD", torch.inf)
        alone = [ncjt.solve(problem, method, **options).precoders for method, options in calls]
        monkeypatch.setattr(threads, "SHARING_THRESHOLD", 0)
        shared = [ncjt.solve(problem, method, **options).precoders for method, options in calls]
    finally:
        torch.set_num_threads(before)
    assert all(first.equal(second) for first, second in zip(shared, alone, strict=True))


@pytest.mark.parametrize("options", [{}, {"starts": 2}])
def test_a_long_band_is_solved_as_combs_on_both_paths(monkeypatch, options):
    problem = sampled(small(2, ap_antennas=3), samples=35)
    whole = ncjt.solve(problem, "unfolded", **options)
    monkeypatch.setattr(combs, "ENTRIES_PER_COMB", 1)
    assert_both_paths_agree(problem, "unfolded", options)
    found = ncjt.solve(problem, "unfolded", **options)
    third = ncjt.solve(problem.replace(channels=problem.channels[:, 2::3]), "unfolded", **options)
    torch.testing.assert_close(found.precoders[:, 2::3], third.precoders)
    torch.testing.assert_close(found.wsr, whole.wsr, rtol=0.01, atol=0)
    with torch.no_grad():
        torch.testing.assert_close(
            ncjt.load_model()(problem, **options), found.precoders, rtol=0, atol=1e-5
        )
