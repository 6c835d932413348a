"""A device with no double precision and no complex factorisations, as Apple's GPUs are."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import unfolded_ncjt as ncjt
from unfolded_ncjt.support import devices
from unfolded_ncjt.training import train

from common import TINY_TRAINING, quick_only, random_model, sampled, shared, small
from stand_in import single_device

PROBLEMS = {
    "plain": lambda: small(),
    "estimates": lambda: small(nmse=0.1),
    "many UE antennas": lambda: small(ue_antennas=9, ues=2),
    "sites and antennas": lambda: shared("sites and antennas"),
    "subbands": lambda: sampled("subbands", "sites"),
    "hardening": lambda: sampled("hardening"),
}
CASES = [(kind, objective) for kind in PROBLEMS for objective in ("sum", "max-min")]


def step(model, problem, objective, scoring="single"):
    precoders = model(problem, "single", objective, starts=2)
    rates = ncjt.rates(problem, ncjt.make_feasible(problem, precoders), precision=scoring)
    gradients = torch.autograd.grad((problem.weights * rates).sum(), [*model.parameters()])
    return rates.detach(), torch.cat([x.flatten() for x in gradients])


@pytest.mark.parametrize("kind, objective", quick_only(CASES, CASES[0], CASES[7]))
def test_the_model_and_its_gradient_agree_with_the_cpu(kind, objective):
    problem, model = PROBLEMS[kind]().to(torch.complex64), random_model(2, "graph", general=True)
    rates, gradient = step(model, problem, objective, "double")
    with single_device() as device:
        on_device = random_model(2, "graph", general=True)
        for module in on_device.modules():
            for name, weight in module.named_parameters(recurse=False):
                setattr(module, name, torch.nn.Parameter(weight.detach().to(device)))
        found = step(on_device, problem.to(device), objective, "double")
        assert {x.device for x in found} == {device}
        found_rates, found_gradient = (x.cpu() for x in found)
    torch.testing.assert_close(found_rates, rates, rtol=2e-3, atol=2e-3)
    assert (found_gradient - gradient).norm() < 2e-2 * gradient.norm()


@pytest.mark.parametrize("kind, objective", quick_only(CASES, CASES[0], CASES[9]))
def test_no_other_device_gets_a_double_either(kind, objective):
    class Types(TorchDispatchMode):
        found = frozenset()

        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            result = function(*arguments, **(keywords or {}))
            self.found |= {x.dtype for x in tree_leaves(result) if getattr(x, "is_meta", False)}
            return result

    problem, model = PROBLEMS[kind](), random_model(1, "graph", general=True).to("meta")
    with Types() as types:
        step(model, problem.to("meta", torch.complex64), objective)
    assert torch.complex64 in types.found
    assert not types.found & {torch.float64, torch.complex128}


@pytest.mark.parametrize("method", ["unfolded", "rwmmse-lsa", "l-mmse"])
def test_solve_works_on_the_cpu_and_answers_on_the_device(method):
    given = shared("sites and antennas").to(torch.complex64)
    names = ("noise_power", "max_power", "weights", "serving", "coherent", "max_antenna_power")
    with single_device() as device:
        fields = {name: getattr(given, name).numpy() for name in names}
        problem = ncjt.Problem(given.channels.to(device), **fields)
        solution, back = ncjt.solve(problem, method), problem.to("cpu")
        assert solution.precoders.device == solution.wsr.device == device
        wsr = solution.wsr.cpu()
    assert back.noise_power.dtype == torch.float64
    torch.testing.assert_close(wsr, ncjt.solve(given, method).wsr, rtol=1e-3, atol=0)


def test_what_needs_double_precision_is_refused():
    problem, model = small().to(torch.complex64), random_model(1)
    with single_device() as device:
        with pytest.raises(ncjt.InputError, match=r"use problem.to\('lazy:0', torch.complex64\)"):
            problem.to(torch.complex128).to(device)
        with pytest.raises(ncjt.InputError, match='give precision="single"'):
            model(problem.to(device))
        with pytest.raises(ncjt.InputError, match="use solve on this device"):
            model(problem.to(device), "single", layers="auto")
        faint = ncjt.Problem(1e-20 * problem.channels, noise_power=1e-50)
        with pytest.raises(ncjt.InputError, match=r"noise_power\[0, 0\] is 1e-50, but lazy:0"):
            faint.to(device)


def test_a_training_run_is_refused_there(tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "WITHOUT_DOUBLE", ("cpu",))
    with pytest.raises(ncjt.InputError, match="training validates in double precision"):
        train(out=tmp_path / "run", **TINY_TRAINING)
