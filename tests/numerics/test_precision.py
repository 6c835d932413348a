"""Single precision against double, and the calls that a GPU would be slow on."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_ncjt as ncjt

from common import assert_feasible, random_model, small
from hard_cases import cases, random_problem

CASES = cases()


class Calls(TorchDispatchMode):
    """The operators that ran, and the types that matrix arithmetic ran in."""

    def __init__(self):
        super().__init__()
        self.names, self.matrix_types = set(), set()

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        name = function.__name__.partition(".")[0]
        self.names.add(name)
        if name.endswith("mm") or ("linalg" in name and "norm" not in name):
            self.matrix_types |= {x.dtype for x in arguments if isinstance(x, torch.Tensor)}
        return function(*arguments, **(keywords or {}))


def wsr(problem, precoders):
    return (problem.weights * ncjt.rates(problem, precoders)).sum(-1)


@pytest.mark.parametrize("snr_db", [-20, 0, 20, 40])
@pytest.mark.parametrize("checkpoint", ["default", "fast"])
def test_single_is_within_a_thousandth_of_double(checkpoint, snr_db):
    model = ncjt.load_model(checkpoint).requires_grad_(False)
    # Rounding can tip a close choice of streams, either way, so crowded networks need a real mean.
    crowded = ncjt.Scenario(6, 8, 4, 2, 3, snr_db).sample(128, seed=2)
    for problem in (ncjt.Scenario(snr_db=snr_db).sample(8, seed=2), crowded):
        single, double = (wsr(problem, model(problem, precision=p)) for p in ("single", "double"))
        assert single.mean().item() == pytest.approx(double.mean().item(), rel=1e-3)
        assert not torch.equal(single, double)


@pytest.mark.parametrize("multiplier", ["estimated", "exact"])
def test_single_gives_the_gradient_of_double(multiplier):
    problem, model = small(), random_model(multiplier=multiplier)
    gradients = []
    for precision in ("single", "double"):
        total = wsr(problem, model(problem, precision=precision)).sum()
        gradients.append(
            torch.cat([g.flatten() for g in torch.autograd.grad(total, model.parameters())])
        )
    assert (gradients[0] - gradients[1]).norm() < 1e-3 * gradients[1].norm()


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("ue_antennas", [1, 4, 8])
def test_the_model_keeps_to_its_precision_and_to_batched_calls(precision, ue_antennas):
    problem, model = small(ap_antennas=40, ue_antennas=ue_antennas), random_model()
    with Calls() as calls:
        model(problem, precision=precision).abs().sum().backward()
    wanted = {"single": torch.float32, "double": torch.float64}[precision]
    assert {t for t in calls.matrix_types if t != torch.int32} == {wanted, wanted.to_complex()}
    slow = ("qr", "eig", "pinv", "svd", "local_scalar", "nonzero")
    assert not [
        name for name in calls.names if any(word in name.replace("sqrt", "") for word in slow)
    ]


@pytest.mark.parametrize("case", CASES)
def test_single_stays_finite_and_feasible_on_the_hard_cases(case):
    model, problem = random_model(), CASES[case].to(torch.complex64)
    assert_feasible(problem, ncjt.solve(problem, "unfolded", precision="single"))
    wsr(problem, model(problem, precision="single")).backward()
    assert all(weight.grad.isfinite().all() for weight in model.parameters())


@pytest.mark.parametrize("seed", range(15))
def test_auto_is_feasible_and_accurate_at_any_scale(seed):
    problem = random_problem(seed, 4).to(torch.complex64)
    auto = ncjt.solve(problem, "unfolded", backend="torch")
    assert_feasible(problem, auto)
    double = ncjt.solve(problem, "unfolded", precision="double")
    torch.testing.assert_close(auto.wsr, double.wsr, rtol=1e-3, atol=1e-9)


def test_auto_decides_network_by_network():
    problem = small(4)
    louder = torch.tensor([1e5, 1, 1e-9, 1])[:, None]
    problem = problem.replace(noise_power=problem.noise_power / louder).to(torch.complex64)

    def solved(part, precision):
        return ncjt.solve(part, "unfolded", backend="torch", precision=precision).precoders

    auto = solved(problem, "auto")
    assert torch.equal(auto[::2], solved(problem[::2], "double"))
    assert torch.equal(auto[1::2], solved(problem[1::2], "single"))
    assert torch.equal(solved(small(), "auto"), solved(small(), "double"))


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_auto_takes_double_for_twin_ues_but_not_for_equal_gains(backend):
    channels = small(2).channels.sgn().to(torch.complex64)
    channels[0, :, 2] = channels[0, :, 0]
    problem = ncjt.Problem(channels, noise_power=1.0)

    def solved(network, precision):
        options = {"backend": backend, "precision": precision}
        return ncjt.solve(problem[network], "unfolded", **options).precoders

    assert torch.equal(solved(0, "auto"), solved(0, "double"))
    assert torch.equal(solved(1, "auto"), solved(1, "single"))


def test_iterate_and_rates_take_a_precision():
    problem = small()
    start = ncjt.solve(problem, "mrt").precoders
    with Calls() as calls:
        rates = ncjt.rates(
            problem, ncjt.iterate(problem, start, precision="single"), precision="single"
        )
    assert calls.matrix_types == {torch.complex64}
    expected = ncjt.rates(problem, ncjt.iterate(problem, start))
    torch.testing.assert_close(rates, expected, rtol=1e-3, atol=0)


def test_a_precision_that_cannot_be_had_is_refused():
    with pytest.raises(ncjt.InputError, match="did you mean 'single'"):
        random_model()(small(), precision="singel")
    with pytest.raises(ncjt.InputError, match="unknown rwmmse option 'precision'"):
        ncjt.solve(small(), "rwmmse", precision="single")
