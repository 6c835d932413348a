"""The Triton kernels against NumPy and autograd, on a GPU or else in Triton's interpreter."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.numerics import fused, linalg
from unfolded_ncjt.numerics.eigen import principal_axes

from common import gaussian, random_model, small

ERRORS = {torch.complex64: 2e-5, torch.complex128: 1e-12}
both_precisions = pytest.mark.parametrize("dtype", ERRORS)
pytest.importorskip("triton")
pytestmark = [pytest.mark.gpu] if torch.cuda.is_available() else []


@pytest.fixture
def device(monkeypatch):
    """Where the kernels run. The test fails unless one of them has."""
    launches, launch = [], fused._launch
    if not torch.cuda.is_available():
        monkeypatch.setattr(fused, "_is_there", lambda _: True)
        monkeypatch.setattr("unfolded_ncjt.numerics.eigen.LARGEST", 16)
    device = torch.device("cuda:0" if torch.cuda.is_available() else "cpu")
    assert fused._kernels(device)
    monkeypatch.setattr(fused, "_launch", lambda *given: launches.append(launch(*given)))
    yield device
    assert launches


def drawn(*shape):
    return torch.tensor(gaussian(np.random.default_rng(shape), *shape))


def assert_near(found, expected, tolerance):
    found, expected = found.detach().cpu().resolve_conj().numpy(), np.asarray(expected)
    assert found.shape == expected.shape
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


PAIRS = {
    "plain": ((37, 4, 4), (37, 4, 9), lambda x, y: (x, y)),
    "one matrix": ((1, 1), (1, 1), lambda x, y: (x, y)),
    "adjoints": ((5, 33, 7), (5, 3, 33), lambda x, y: (x.mH, y.mH)),
    "broadcast": ((3, 1, 5, 2, 2), (3, 4, 5, 2, 11), lambda x, y: (x, y.conj())),
    "slices": ((6, 3, 2, 5, 8), (6, 3, 4, 9), lambda x, y: (x[:, :, 1, :, ::2], y[..., 1:])),
    "five batch axes": ((2, 1, 3, 1, 2, 2, 3), (3, 1, 2, 1, 3, 2), lambda x, y: (x.conj(), y)),
}


@both_precisions
@pytest.mark.parametrize("case", PAIRS)
def test_products_are_numpys(case, dtype, device):
    *shapes, views = PAIRS[case]
    given = [drawn(*shape) for shape in shapes]
    expected = np.matmul(*(x.resolve_conj().numpy() for x in views(*given)))
    found = linalg.matmul(*views(*(x.to(device, dtype) for x in given)))
    assert_near(found, expected, ERRORS[dtype])


@both_precisions
@pytest.mark.parametrize("dim", [0, -1, -2, (-2, -1), (0, 2)])
def test_energies_and_inner_products_are_numpys(dim, dtype, device):
    left, right = drawn(3, 7, 41), drawn(3, 41, 7)
    x, y = left.to(device, dtype), right.to(device, dtype).mH
    expected = (left.numpy().conj() * right.numpy().conj().mT).real.sum(dim)
    assert_near(linalg.inner(x, y, dim), expected, ERRORS[dtype])
    assert_near(linalg.energy(x, dim), (abs(left.numpy()) ** 2).sum(dim), ERRORS[dtype])


@both_precisions
@pytest.mark.parametrize("size", [1, 3, 4, 7, 16, 21, 32])
def test_the_whitener_is_lapacks_and_counts_its_failures(size, dtype, device):
    matrices = linalg.add_identity(drawn(9, size, size) @ drawn(9, size, size).mH, 1.0)
    expected = np.linalg.inv(np.linalg.cholesky(matrices.numpy()))
    matrices[4, -1, -1] = -1
    with linalg.counting_failures() as failures:
        found = linalg.whitener(matrices.to(device, dtype))
    assert failures.count == 1
    others = np.arange(9) != 4
    assert_near(found.cpu()[others], expected[others], ERRORS[dtype])


@both_precisions
@pytest.mark.parametrize("size", [2, 3, 4, 5, 8, pytest.param(13, marks=pytest.mark.slow)])
def test_the_principal_axes_are_lapacks(size, dtype, device):
    draws, identity = drawn(2, size, size), torch.eye(size)[None] + 0j
    unitary = torch.linalg.qr(draws).Q
    graded, tied = torch.logspace(0, -4, size), 1 + torch.arange(size) // 2
    cases = [draws, 1e-12 * draws, 1e12 * draws, unitary * graded, unitary * tied]
    factors = torch.cat([*cases, identity * 0 + 1, identity, 0 * identity])
    matrices = factors @ factors.mH
    values, vectors = (x.cpu() for x in principal_axes(matrices.to(device, dtype)))
    vectors, expected = vectors.to(matrices.dtype), torch.linalg.eigvalsh(matrices).flip(-1)
    bound = (1e-3 if dtype == torch.complex64 else 1e-12) * expected[:, :1]
    assert ((values - expected).abs() <= bound).all()
    assert ((matrices @ vectors - vectors * values[:, None]).abs().amax(1) <= bound).all()
    assert_near(vectors.mH @ vectors, identity.expand_as(vectors), ERRORS[dtype])


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is")  # forward mode loads it
def test_first_and_second_derivatives_are_finite_differences(device):
    def function(x, y):
        whitening = linalg.whitener(linalg.add_identity(linalg.gram(x), 1.0))
        mapped = linalg.matmul(whitening, y.mH)
        return linalg.energy(mapped, -2) + linalg.inner(mapped, mapped.flip(0), 1)

    given = [x.to(device).requires_grad_() for x in (drawn(2, 3, 2), drawn(1, 2, 3))]
    assert torch.autograd.gradcheck(function, given, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, given, fast_mode=True)
    found = torch.autograd.functional.jacobian(function, tuple(given), vectorize=True)
    torch.testing.assert_close(found, torch.autograd.functional.jacobian(function, tuple(given)))


@pytest.mark.slow
def test_the_model_has_torchs_rates_and_gradient(device, monkeypatch):
    def step():
        rates = ncjt.rates(problem, model(problem))
        gradients = torch.autograd.grad(rates.sum(), [*model.parameters()])
        return rates.detach().cpu(), torch.cat([x.flatten() for x in gradients]).cpu()

    model, problem = random_model(2, "graph").to(device), small(2).to(device)
    found = step()
    monkeypatch.setattr(fused, "_is_there", lambda _: False)
    for pair in zip(found, step(), strict=True):
        assert_near(*pair, 1e-7)
