"""The low-interaction protocol against `solve` and the paper's Table I."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt import protocol

from common import assert_within_budgets, gaussian, small
from hard_cases import cases

SINGULAR = ["zero link", "zero AP", "twin UEs", "rank-1 links", "100 dB of gains"]
PROBLEMS = {"regular": small(), "M below the sum of N": small(ap_antennas=3)} | {
    # Unequal weights, since nothing but rounding would decide between twins.
    name: cases()[name].replace(weights=[1, 1.3, 0.8])
    for name in SINGULAR
}
GAINS = 10 ** np.array([-5.0, 0, 5])
PROBLEMS["100 dB between UEs"] = ncjt.Problem(
    gaussian(np.random.default_rng(0), 2, 3, 2, 8) * np.sqrt(GAINS)[:, None, None], 0.1 * GAINS
)


def exchange(problem, method, **options):
    """Everything that crosses the fronthaul goes as NumPy arrays."""
    local = [
        h[..., :m] for h, m in zip(problem.channels.unbind(-4), problem.ap_antennas, strict=True)
    ]
    antennas = problem.ue_antennas
    messages = [protocol.make_message(h, antennas).numpy() for h in local]
    known = (problem.noise_power, problem.max_power, problem.weights, problem.serving)
    decision = protocol.decide(messages, antennas, *known, method=method, **options)
    precoders = torch.zeros_like(problem.channels.mT)
    for i, (channels, reply) in enumerate(zip(local, decision.replies, strict=True)):
        lifted = protocol.lift(channels, [part.numpy() for part in reply], antennas)
        precoders[..., i, :, : channels.shape[-1], :] = lifted
    return messages, decision, precoders


@pytest.mark.parametrize("method", ["rwmmse", "rwmmse-lsa", "unfolded"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_protocol_equals_solve(name, method):
    problem = PROBLEMS[name]
    if (name, method) == ("100 dB of gains", "rwmmse-lsa"):
        # At the usual noise, its long strides magnify rounding to 1e-6, and here to 1e-9.
        problem = problem.replace(noise_power=10)
    options = {} if method == "unfolded" else {"max_iterations": 12}
    expected = ncjt.solve(problem, method, **options)
    _, decision, precoders = exchange(problem, method, **options)
    torch.testing.assert_close(decision.rates, expected.rates, atol=1e-6, rtol=0)
    torch.testing.assert_close(ncjt.rates(problem, precoders), expected.rates, atol=1e-6, rtol=0)
    torch.testing.assert_close(precoders, expected.precoders, atol=1e-6, rtol=0)


def test_the_scalars_exchanged_are_those_of_table_1():
    generator = np.random.default_rng(0)
    ap_antennas, size = (9, 30), 1 + 3 + 2
    links = [[gaussian(generator, n, m) for n in (1, 3, 2)] for m in ap_antennas]
    problem = ncjt.Problem.from_links(links, noise_power=0.1)
    solution = ncjt.solve(problem, "rwmmse")
    messages, decision, precoders = exchange(problem, "rwmmse")
    torch.testing.assert_close(precoders, solution.precoders)
    counted = raw = 0
    for i, streams in enumerate(solution.streams.sum(-1).tolist()):
        reals = messages[i].size + torch.view_as_real(decision.replies[i].coefficients).numel()
        assert reals / 2 == (size / 2 + streams) * size  # the table counts complex numbers
        counted, raw = counted + reals, raw + 2 * (size + streams) * ap_antennas[i]
    assert protocol.fronthaul_reals(problem, solution.streams) == (counted, raw)


def test_bad_messages_are_refused():
    message = protocol.make_message(small().channels[0, 0])
    with pytest.raises(ncjt.InputError, match=r"messages\[1\] has shape \[63\]"):
        protocol.decide([message, message[1:]], 2, 1e-12)
    with pytest.raises(ncjt.InputError, match="does not add up to the 8"):
        protocol.decide([message], 3, 1e-12)
    with pytest.raises(ncjt.InputError, match="not a Gram matrix"):
        protocol.decide([torch.tensor([1.0, 5, 0, 1])], 1, 1)
    with pytest.raises(ncjt.InputError, match="reply has streams"):
        protocol.lift(small().channels[:, 0], protocol.decide([message], 2, 1e-12).replies[0])


@pytest.mark.parametrize("method", ["rzf", "mmse", "rwmmse", "rwmmse-lsa", "unfolded"])
@pytest.mark.parametrize("coherent", [True, [0, 1, 0]])
@pytest.mark.parametrize("ap_antennas", [3, 10])
def test_coherent_groups_need_only_the_gram_matrices(ap_antennas, coherent, method):
    problem = small(2, ap_antennas=ap_antennas, coherent=coherent)
    options = {"max_iterations": 12} if method.startswith("rwmmse") else {}
    _, decision, precoders = exchange(problem, method, coherent=coherent, **options)
    torch.testing.assert_close(ncjt.rates(problem, precoders), decision.rates)
    expected = ncjt.solve(problem, method, **options).rates
    torch.testing.assert_close(decision.rates, expected, rtol=0, atol=1e-6)
    assert_within_budgets(problem, precoders, 1e-9)


def test_antenna_limits_are_refused_with_the_reason():
    with pytest.raises(ncjt.InputError, match="max_antenna_power, since a Gram matrix"):
        exchange(small(), "mrt", max_antenna_power=0.1)


def test_samples_are_refused_with_the_reason():
    for option, value in (("subband", 2), ("bound", "hardening")):
        with pytest.raises(ncjt.InputError, match=f"cannot follow {option}; it is for one sample"):
            exchange(small(), "mrt", **{option: value})
    _, decision, _ = exchange(small(), "mrt", subband=1, bound="instantaneous")
    of_one_ap = small().channels[None, :, 0]
    with pytest.raises(ncjt.InputError, match="no axis of samples"):
        protocol.make_message(of_one_ap)
    with pytest.raises(ncjt.InputError, match="no axis of samples"):
        protocol.lift(of_one_ap, decision.replies[0])
