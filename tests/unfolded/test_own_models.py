"""Building on our layers, and saving and repairing what a model of one's own gives."""

import numpy as np
import pytest
import torch
from torch import nn

import unfolded_ncjt as ncjt

from common import Gated, gaussian, random_model, small


def test_torch_func_gives_the_gradient_that_backward_gives():
    problem, model = small(), random_model()

    def total(weights):
        return ncjt.rates(problem, torch.func.functional_call(model, weights, problem)).sum()

    found = torch.func.grad(total)({n: w.detach() for n, w in model.named_parameters()})
    ncjt.rates(problem, model(problem)).sum().backward()
    torch.testing.assert_close(found, {n: w.grad for n, w in model.named_parameters()})


def test_hooks_on_every_inner_module_fire():
    model, fired = random_model(), set()
    parts = {n: part for n, part in model.named_modules() if n not in ("", "layers")}
    for name, part in parts.items():
        part.register_forward_hook(lambda *_, name=name: fired.add(name))
    model.layers[1].controller.own.register_full_backward_hook(lambda *_: fired.add("backward"))
    ncjt.solve(small(), "unfolded", checkpoint=model)
    assert fired == set(parts)
    model(small()).abs().sum().backward()
    assert "backward" in fired


@pytest.mark.parametrize("precision", ["single", "double"])
def test_a_controller_of_ones_own_steers_the_layers(precision):
    problem, model = small(), ncjt.UnfoldedModel(2, controller=Gated)
    untrained = ncjt.UnfoldedModel(2, "nothing")(problem, precision=precision)
    precoders = model(problem, precision=precision)
    torch.testing.assert_close(precoders, untrained)
    ncjt.rates(problem, precoders).sum().backward()
    assert all(layer.controller.output.weight.grad.abs().sum() > 0 for layer in model.layers)
    assert ncjt.solve(problem, "unfolded", checkpoint=model).backend == "torch"


def test_a_controller_that_cannot_work_is_refused():
    with pytest.raises(ncjt.InputError, match="not an instance"):
        ncjt.UnfoldedModel(controller=Gated())
    model = ncjt.UnfoldedModel(1, controller=Gated)
    model.layers[0].controller.output = nn.Linear(8, 3)
    with pytest.raises(ncjt.InputError, match=r"returned \[3, 4, 2, 2, 3\]"):
        model(small())


def test_own_weights_load_only_into_a_module_that_fits(tmp_path):
    model, path = ncjt.UnfoldedModel(2, controller=Gated), tmp_path / "own.pt"
    ncjt.save_model(model, path)
    twin = ncjt.load_model(path, into=ncjt.UnfoldedModel(2, controller=Gated))
    torch.testing.assert_close(twin.state_dict(), model.state_dict())
    with pytest.raises(ncjt.InputError, match="into=your_module"):
        ncjt.load_model(path)
    with pytest.raises(ncjt.InputError, match="does not fit this UnfoldedModel"):
        ncjt.load_model(path, into=ncjt.UnfoldedModel(2))


def test_make_feasible_meets_every_constraint_and_leaves_feasible_precoders_alone():
    problem = small().replace(max_power=[0, 0.5, 1e3])
    wild = torch.tensor(gaussian(np.random.default_rng(0), 3, 3, 4, 10, 2), requires_grad=True)
    repaired = ncjt.make_feasible(problem, wild)
    live, power = (repaired != 0).any(3), repaired.abs().square().sum((2, 3, 4))
    assert not live[~problem.serving].any()
    assert (live.sum((1, 3)) <= 2).all()
    assert (power <= problem.max_power * (1 + 1e-12)).all()
    assert torch.equal(repaired[:, 2], wild[:, 2] * live[:, 2, :, None])
    assert torch.autograd.gradcheck(lambda x: ncjt.make_feasible(problem, x), wild, fast_mode=True)
    feasible = ncjt.solve(problem[0]).precoders
    torch.testing.assert_close(ncjt.make_feasible(problem[0], feasible), feasible)


def test_a_controller_for_another_kind_of_model_is_refused_for_that_reason():
    with pytest.raises(ncjt.InputError, match=r"""or "graph", not 'scalars'$"""):
        ncjt.UnfoldedModel(4, learn="scalars", controller=ncjt.Controller)
    with pytest.raises(ncjt.InputError, match=r"stage, memory\), but that of Controller does not"):
        ncjt.UnfoldedModel(4, learn="graph", controller=ncjt.Controller)
