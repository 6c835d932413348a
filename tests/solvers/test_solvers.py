"""The fixed-stream solvers against the textbook and closed forms."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.support import memory

import textbook
from common import arrays, assert_feasible, gaussian, small, water_filling


@pytest.mark.parametrize("method", ["wmmse", "rwmmse"])
@pytest.mark.parametrize("ap_antennas", [2, 5, 8, 20])
@pytest.mark.parametrize("snr_db", [-5, 10, 25])
def test_matches_the_textbook_and_never_falls(method, ap_antennas, snr_db):
    problem = small(ap_antennas=ap_antennas, snr_db=snr_db)
    solution = ncjt.solve(problem, method, streams=1, max_iterations=12, tolerance=0)
    assert_feasible(problem, solution)
    assert (solution.history.diff() >= -1e-9).all()
    assert solution.iterations.tolist() == [12] * 3
    for index in range(len(problem)):
        channels, noise, power, weights, serving = arrays(problem[index])
        expected = textbook.wmmse(channels, noise, serving * 1, power, weights, iterations=12)
        wsr = weights @ textbook.rates(channels, expected, noise)
        assert solution.wsr[index].item() == pytest.approx(wsr, abs=1e-6)


def test_matches_the_textbook_where_an_ap_backs_off():
    channels = np.array([[1.0, 0.1], [0.5, 0.1]]).reshape(2, 2, 1, 1) * 10 + 0j
    problem = ncjt.Problem(channels, 1.0, serving=np.eye(2), weights=[1, 0.2])
    solution = ncjt.solve(problem, "rwmmse", max_iterations=8, tolerance=0)
    expected = textbook.wmmse(channels, 1.0, np.eye(2, dtype=int), weights=[1, 0.2], iterations=8)
    assert solution.precoders[1].abs().square().sum() < 0.5
    np.testing.assert_allclose(solution.precoders.abs(), abs(expected), atol=1e-7)


@pytest.mark.parametrize("ap_antennas", [3, 12])
def test_local_ezf_matches_the_textbook(ap_antennas):
    problem = small(1, ap_antennas=ap_antennas)[0]
    channels, noise, power, _, serving = arrays(problem)
    expected = textbook.rates(channels, textbook.local_ezf(channels, serving * 1, power), noise)
    np.testing.assert_allclose(ncjt.solve(problem, "ezf").rates, expected, atol=1e-9)


def test_mrt_follows_the_conjugate_channel():
    channel = gaussian(np.random.default_rng(0), 6)
    solution = ncjt.solve(ncjt.Problem(channel.reshape(1, 1, 1, 6), 0.5, 2.0), "mrt")
    expected = np.sqrt(2) * channel.conj() / np.linalg.norm(channel)
    np.testing.assert_allclose(solution.precoders.flatten(), expected, atol=1e-12)


@pytest.mark.parametrize("method", ["wmmse", "rwmmse", "rwmmse-lsa"])
def test_one_link_gives_water_filling(method):
    channel = np.diag([3, 1, 0.5, 0.05]) @ gaussian(np.random.default_rng(1), 4, 6)
    expected = water_filling(np.linalg.svd(channel)[1] ** 2 / 0.7, 2.0)
    solution = ncjt.solve(ncjt.Problem(channel[None, None], 0.7, 2.0), method, tolerance=1e-9)
    assert solution.wsr.item() == pytest.approx(expected, abs=1e-6)


def test_default_streams_give_the_remainder_to_the_strongest_links():
    scale = np.array([1, 3, 2, 9]).reshape(4, 1, 1, 1)
    channels = scale * np.eye(5, 8)
    problem = ncjt.Problem(channels, 1.0, serving=[[1], [1], [1], [0]])
    assert ncjt.solve(problem, "ezf").streams.flatten().tolist() == [1, 2, 2, 0]


@pytest.mark.parametrize("method", ["rwmmse", "rwmmse-lsa", "rwmmse-lus"])
def test_a_network_ignores_its_neighbours_and_chunks(method, monkeypatch):
    problem = small(5, snr_db=0)
    together = ncjt.solve(problem, method, max_iterations=203)
    monkeypatch.setattr(memory, "CHUNK_BYTES", 2 * memory.working_bytes(problem.shape))
    chunked = ncjt.solve(problem, method, max_iterations=203)
    alone = ncjt.solve(problem[3], method, max_iterations=203)
    assert len(set(together.iterations.tolist())) > 1
    assert torch.equal(together.iterations, chunked.iterations)
    assert alone.iterations == together.iterations[3]
    torch.testing.assert_close(together.history, chunked.history)
    torch.testing.assert_close(alone.precoders, together.precoders[3])
    torch.testing.assert_close(together.history[:, -1], together.wsr)


def test_a_warm_start_continues_the_run():
    problem = small()
    first = ncjt.solve(problem, "rwmmse", max_iterations=4, tolerance=0)
    second = ncjt.solve(problem, "rwmmse", start=first.precoders, max_iterations=3, tolerance=0)
    whole = ncjt.solve(problem, "rwmmse", max_iterations=7, tolerance=0)
    torch.testing.assert_close(second.precoders, whole.precoders)


def test_a_slow_climb_is_not_called_converged():
    problem = small(1, snr_db=45)
    crawl = ncjt.solve(problem, "rwmmse", max_iterations=100)
    top = ncjt.solve(problem, "rwmmse", accelerate=True)
    assert (crawl.history[:, -1] - crawl.history[:, -2] < 1e-4 * crawl.wsr).all()
    assert (top.wsr > 1.002 * crawl.wsr).all()
    assert not crawl.converged.any()
    assert top.converged.all()
    assert (top.history.diff() >= 0).all()


def test_unequal_antennas_match_a_padded_textbook_run():
    generator = np.random.default_rng(2)
    links = [[gaussian(generator, n, m) for n in (1, 3, 2)] for m in (12, 2)]
    problem = ncjt.Problem.from_links(links, noise_power=0.3)
    streams = np.array([[1, 2, 1], [0, 1, 1]])
    solution = ncjt.solve(problem, "rwmmse", streams=streams, max_iterations=9, tolerance=0)
    channels = problem.channels.numpy()
    expected = textbook.rates(channels, textbook.wmmse(channels, 0.3, streams, iterations=9), 0.3)
    np.testing.assert_allclose(solution.rates, expected, atol=1e-6)
    for method in ("rwmmse", "rwmmse-lsa", "unfolded"):
        solution = ncjt.solve(problem, method)
        assert_feasible(problem, solution)
        assert (solution.precoders[1, :, 2:] == 0).all()


def test_rates_match_the_textbook_for_any_precoders():
    problem = small(1)[0]
    precoders = gaussian(np.random.default_rng(3), 3, 4, 10, 2)
    channels, noise, *_ = arrays(problem)
    expected = textbook.rates(channels, precoders, noise)
    np.testing.assert_allclose(ncjt.rates(problem, precoders), expected, atol=1e-10)


def test_results_follow_precision_and_batch_axis():
    solution = ncjt.solve(small(1)[0].to(torch.complex64))
    assert solution.precoders.shape == (3, 4, 10, 2)
    assert solution.precoders.dtype == torch.complex64
    assert solution.rates.dtype == solution.history.dtype == torch.float32
    assert solution.wsr.shape == solution.iterations.shape == solution.converged.shape == ()
