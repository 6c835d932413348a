"""A GPU gives the CPU's answers and gradients, and a step there never waits for the host."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.evaluation.throughput import batched_rzf
from unfolded_ncjt.numerics import linalg
from unfolded_ncjt.numerics.eigen import principal_axes, strongest_axes
from unfolded_ncjt.unfolded.checkpoints import frozen_model

from common import gaussian, quick_only, random_model, sampled, shared, small


def some_limited(seed):
    """Only the first network has antenna limits that can bind."""
    problem = shared("antennas", seed=seed)
    return problem.replace(
        max_antenna_power=problem.max_antenna_power * torch.tensor([[[1]], [[9]]])
    )


def some_flat(seed):
    """The first network is the same in all its samples."""
    problem = sampled("subbands", seed=seed)
    problem.channels[0] = problem.channels[0, :1].clone()
    return problem


PROBLEMS = {
    "plain": lambda seed: small(seed=seed),
    "estimates": lambda seed: small(seed=seed, pilots=2),
    "many UE antennas": lambda seed: small(2, seed, ue_antennas=9, ues=2),
    "coherent, 32 receive antennas": lambda seed: ncjt.Scenario(coherent=True).sample(4, seed),
    "sites": lambda seed: shared("sites", seed=seed),
    "antennas, 21 receive antennas": lambda seed: small(
        6, seed, ues=7, ue_antennas=3, ap_antennas=24, max_antenna_power=0.05
    ),
    "sites and antennas": lambda seed: shared("sites and antennas", seed=seed),
    "some limited": some_limited,
    "subcarriers": lambda seed: sampled("subcarriers", "coherent", seed=seed),
    "combs": lambda seed: small(1, seed, tones=17, ap_antennas=700, ues=2, ue_antennas=2),
    "subbands of 6": lambda seed: small(2, seed, tones=7, subband=6, ap_antennas=16),
    "subbands of small APs": lambda seed: small(2, seed, tones=6, subband=6, ap_antennas=5),
    "some flat": some_flat,
    "hardening": lambda seed: sampled("hardening", "sites", seed=seed),
    "hardening in subbands": lambda seed: sampled("hardening in subbands", "antennas", seed=seed),
}
STEPS = [(kind, "double", "sum", "estimated") for kind in PROBLEMS]
STEPS += [(kind, "single", "max-min", "estimated") for kind in ("plain", "sites", "subbands of 6")]
STEPS += [(kind, "double", "proportional", "exact") for kind in ("plain", "sites and antennas")]


def step(model, problem, precision, objective):
    """The rates for both receivers, and the gradient of the model's weights."""
    precoders = ncjt.make_feasible(problem, model(problem, precision, objective))
    rates = ncjt.rates(problem, precoders, precision=precision)
    linear = ncjt.rates(problem, precoders.detach(), receiver="linear")
    gradients = torch.autograd.grad((problem.weights * rates).sum(), [*model.parameters()])
    return rates.detach(), linear, torch.cat([x.flatten() for x in gradients])


def assert_near(found, expected, tolerance):
    assert (found.cpu() - expected).norm() <= tolerance * expected.norm()


@pytest.mark.parametrize(
    "kind, precision, objective, multiplier", quick_only(STEPS, STEPS[3], STEPS[10])
)
def test_a_step_is_the_cpus_and_has_no_traffic(kind, precision, objective, multiplier, gpu):
    model = random_model(1, "graph", general=True, multiplier=multiplier)
    first, second = PROBLEMS[kind](0), PROBLEMS[kind](1)
    expected = step(model, second, precision, objective)
    with gpu as device:
        step(model.to(device), first.to(device), precision, objective)
        problem = second.to(device)
        gpu.forbid_traffic()
        found = step(model, problem, precision, objective)
        gpu.forbid_traffic(False)
        tolerances = (1e-7, 1e-7, 1e-5) if precision == "double" else (2e-3, 2e-3, 3e-2)
        for each in zip(found, expected, tolerances, strict=True):
            assert_near(*each)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["estimates", "sites and antennas", "subbands of 6", "hardening"])
def test_so_is_the_gradient_in_the_channels_from_several_starts(kind, gpu):
    def gradient(problem, before=lambda: None):
        problem = problem.replace(channels=problem.channels.clone().requires_grad_())
        before()
        rates = ncjt.rates(problem, model(problem, starts=2))
        return torch.autograd.grad(rates.sum(), problem.channels)[0]

    model, problem = random_model(2), PROBLEMS[kind](0)
    expected = gradient(problem)
    with gpu as device:
        model.to(device)
        gradient(problem.to(device))
        found = gradient(problem.to(device), gpu.forbid_traffic)
        gpu.forbid_traffic(False)
        assert_near(found, expected, 1e-5)


FEW = {"max_iterations": 4, "tolerance": 0}
METHODS = {name: {} for name in ("mrt", "ezf", "rzf", "l-mmse", "mmse", "tuned-mmse")}
METHODS |= dict.fromkeys(("wmmse", "rwmmse", "cjt"), FEW)
METHODS |= {"rwmmse-lsa": FEW | {"moves": False}, "unfolded": {"checkpoint": "fast", "refine": 1}}
METHODS["rwmmse-lus"] = METHODS["rwmmse-lsa"]
KINDS = ("estimates", "sites and antennas", "some limited", "some flat", "hardening")
SOLVES = [(kind, name, options) for kind in KINDS for name, options in METHODS.items()]
SOLVES += [
    ("plain", "rwmmse-lsa", {"max_iterations": 16}),
    ("plain", "rwmmse", FEW | {"objective": "max-min"}),
    ("plain", "unfolded", {"layers": "auto"}),
    ("subbands of 6", "unfolded", {"checkpoint": "fast"}),
]


@pytest.mark.slow
@pytest.mark.parametrize("kind, method, options", SOLVES, ids=lambda x: x if type(x) is str else "")
def test_solve_gives_the_cpus_rates(kind, method, options, gpu):
    problem = PROBLEMS[kind](0)
    expected = ncjt.solve(problem, method, backend="torch", **options)
    with gpu as device:
        found = ncjt.solve(problem.to(device), method, **options)
        assert found.precoders.device == found.wsr.device == device
        assert_near(found.rates, expected.rates, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("fp", FEW),
        ("sca", FEW),
        ("inap-admm", FEW),
        ("sdr", {"min_rates": 0.5}),
        ("brnb", {"tolerance": 1}),
    ],
)
def test_so_do_the_methods_for_single_antenna_ues(method, options, gpu):
    pytest.importorskip("cvxpy")
    problem = small(1, aps=2, ues=2, ap_antennas=2, ue_antennas=1)
    expected = ncjt.solve(problem, method, **options).wsr
    with gpu as device:
        found = ncjt.solve(problem.to(device), method, **options)
        assert found.precoders.device == device
        assert_near(found.wsr, expected, 1e-3)


def test_solve_keeps_a_shipped_model_on_the_device(gpu):
    problem = small(1).to(torch.complex64)
    expected = ncjt.solve(problem, "unfolded", checkpoint="fast", layers=1).wsr
    with gpu as device:
        seen, model = [], frozen_model("fast", device)
        with model.layers[1].register_forward_pre_hook(lambda x, _: seen.append(x.scalars.device)):
            found = ncjt.solve(problem.to(device), "unfolded", checkpoint="fast", layers=1)
        assert seen == [device]
        assert found.precoders.dtype == torch.complex64
        assert_near(found.wsr, expected, 1e-3)


def test_precoders_that_are_not_finite_give_no_finite_rates(gpu):
    problem = small(2)
    precoders = ncjt.solve(problem, "mrt").precoders
    precoders[1, 0, 0, 0, 0] = torch.nan
    with gpu as device:
        rates = ncjt.rates(problem.to(device), precoders.to(device)).cpu()
    assert rates[0].isfinite().all()
    assert rates[1].isnan().all()


@pytest.mark.slow
def test_tf32_and_autocast_change_nothing(gpu):
    model, problem = random_model(2, "graph"), small(8, ap_antennas=16, snr_db=25)
    expected = step(model, problem, "double", "sum")
    with gpu as device:
        torch.set_float32_matmul_precision("high")
        try:
            with torch.autocast("cuda" if gpu.is_real else "cpu"):
                found = step(model.to(device), problem.to(device), "single", "sum")
            assert torch.get_float32_matmul_precision() == "high"
        finally:
            torch.set_float32_matmul_precision("highest")
        assert_near(found[0], expected[0], 2e-4)
        assert_near(found[2], expected[2], 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("coherent", [False, True])
def test_more_matrices_than_a_grid_has_blocks(coherent, gpu):
    """Some kernels give each matrix one of 65,535 blocks. Here there are 66,000 APs."""
    few = small(8, aps=2, ues=2, ap_antennas=2, coherent=coherent)
    model, copies = random_model(1), torch.arange(33_000) % 8
    expected = step(model, few, "double", "sum")
    with gpu as device:
        found = step(model.to(device), few[copies].to(device), "double", "sum")
        assert_near(found[0], expected[0][copies], 1e-7)
        assert_near(found[2] * 8 / len(copies), expected[2], 1e-4)


@pytest.mark.parametrize(("size", "count"), [(3, 1), (12, 2), (40, 4)])
@pytest.mark.parametrize(("dtype", "error"), [(torch.complex128, 1e-9), (torch.complex64, 1e-4)])
def test_the_strongest_axes_are_lapacks(size, count, dtype, error, gpu):
    draws = torch.tensor(gaussian(np.random.default_rng(size), 3, 20, size, size))
    unitary, identity = torch.linalg.qr(draws[0]).Q, torch.eye(size)[None] + 0j
    graded, tied = torch.logspace(0, -4, size), 1 + torch.arange(size) // 2
    of_rank_one = draws[2, ..., :1].expand_as(unitary)
    cases = [draws[1], 1e-6 * draws[1], unitary * graded, unitary * tied, of_rank_one]
    matrices = linalg.gram(torch.cat([*cases, identity, 0 * identity]))
    with gpu as device:
        values, vectors = (x.cpu() for x in strongest_axes(matrices.to(dtype).to(device), count))
    vectors, expected = vectors.to(matrices.dtype), torch.linalg.eigvalsh(matrices).flip(-1)
    bound = error * expected[:, :1]
    assert ((values - expected[:, :count]).abs() <= bound).all()
    residual = (matrices @ vectors - vectors * values[:, None]).abs().amax(1)
    assert (residual <= bound)[expected[:, :count] > bound].all()
    if dtype == torch.complex128:
        assert_near(vectors[:20], principal_axes(matrices[:20])[1][..., :count], 1e-8)


@pytest.mark.parametrize(("blocks", "block"), [(8, 4), (7, 3), (50, 1), (3, 9)])
def test_elimination_by_blocks_solves_the_system(blocks, block, gpu):
    generator, size = np.random.default_rng(blocks), blocks * block
    prices = linalg.gram(torch.tensor(gaussian(generator, blocks, block, 1)))  # singular
    prices[0] = 0
    overlaps = 1e4 * linalg.gram(torch.tensor(gaussian(generator, 20, size, size // 2)))
    systems = torch.eye(size) + torch.block_diag(*prices) @ overlaps
    right = torch.tensor(gaussian(generator, 20, size, 5))
    with gpu as device:
        given = systems.to(device), right.to(device)
        gpu.forbid_traffic()
        found = linalg.solve_by_blocks(*given, block)
        gpu.forbid_traffic(False)
        assert_near(found, torch.from_numpy(np.linalg.solve(systems.numpy(), right.numpy())), 1e-8)


def test_the_benchmarks_rzf_is_the_textbook_one(gpu):
    problem = small(1)
    scale = (problem.max_power[0, :, None] / problem.noise_power[0]).sqrt()[..., None, None]
    channels = (problem.channels[0] * scale).numpy()
    best = (np.linalg.norm(channels, axis=(2, 3)) * problem.serving[0].numpy()).argmax(0)
    with gpu as device:
        found = batched_rzf(problem.to(device)).cpu()[0]
    for ap in set(best):
        rows = channels[ap].reshape(8, 10)
        beams = np.linalg.solve(rows.conj().T @ rows + 8 * np.eye(10), rows.conj().T)
        beams = beams.reshape(10, 4, 2).swapaxes(0, 1) * (best == ap)[:, None, None]
        expected = beams * float(problem.max_power[0, ap]) ** 0.5 / np.linalg.norm(beams)
        np.testing.assert_allclose(found[ap], expected, atol=1e-12)
