"""Subclasses of `ncjt.Layer`, and controllers of one's own for the graph architecture."""

from functools import partial

import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.training import train

from common import TINY_TRAINING, assert_feasible, assert_truly_scored, sampled, shared, small

PROBLEMS = {
    "plain": shared("plain"),
    "sites and antennas": shared("sites and antennas"),
    "estimates": shared("coherent", error_power=0.02),
    "subbands": sampled("subbands"),
    "hardening": sampled("hardening", "sites"),
    "hardening in subbands": sampled("hardening in subbands"),
}


class Restating(ncjt.Layer):
    """It hands every term back as it got it."""

    def receivers(self, network, state):
        state = super().receivers(network, state)
        return state.replace(U=state.U, W=state.W)

    def multipliers(self, network, state):
        state = super().multipliers(network, state)
        return state.replace(Q=state.Q, lam=state.lam)

    def beams(self, network, state):
        state = super().beams(network, state)
        return state.replace(beams=state.beams)


class Wild(ncjt.Layer):
    """It mixes all streams, sends too much on every slot and selects nothing."""

    def receivers(self, network, state):
        state = super().receivers(network, state)
        return state.replace(W=state.W + 1)

    def beams(self, network, state):
        return state.replace(beams=30 * torch.randn_like(state.beams))

    def select(self, network, state):
        return state


class Scaled(ncjt.Layer):
    def __init__(self, shift=2.0):
        super().__init__()
        self.shift = torch.nn.Parameter(torch.tensor(shift))

    def multipliers(self, network, state):
        state = super().multipliers(network, state)
        return state.replace(lam=state.lam * self.shift.exp())


def solved(problem, model, **options):
    return ncjt.solve(problem, "unfolded", checkpoint=model, **options)


@pytest.mark.parametrize("objective", ["sum", "max-min"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_terms_that_are_handed_back_change_nothing(name, objective):
    own, ours = (
        solved(PROBLEMS[name], ncjt.UnfoldedModel(3, "nothing", layer=layer), objective=objective)
        for layer in (Restating, ncjt.Layer)
    )
    assert own.backend == "torch"
    torch.testing.assert_close(own.rates, ours.rates, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", PROBLEMS)
def test_any_stages_give_a_feasible_answer(name):
    torch.manual_seed(0)
    problem = PROBLEMS[name]
    solution = solved(problem, ncjt.UnfoldedModel(4, layer=Wild))
    (assert_feasible if problem.samples == 1 else assert_truly_scored)(problem, solution)


def test_it_trains_saves_loads_and_is_evaluated(tmp_path):
    def build():
        return ncjt.UnfoldedModel(2, "nothing", layer=partial(Scaled, 3.0))

    settings = {name: value for name, value in TINY_TRAINING.items() if name != "layers"}
    train(model=(model := build()), **settings, learning_rate=0.3, out=tmp_path / "run")
    ncjt.save_model(model, path := tmp_path / "mine.pt")
    with pytest.raises(ncjt.InputError, match="into=your_module"):
        ncjt.load_model(path)
    methods = {"loaded": ncjt.load_model(path, into=build()), "trained": model, "new": build()}
    report = ncjt.evaluate(small(16, ap_antennas=4, snr_db=15), methods)
    assert report.difference("loaded", "trained")[0] == 0
    gain, interval = report.difference("trained", "new")
    assert gain > interval


def test_gradients_through_a_replaced_term_are_those_of_differences():
    problem = PROBLEMS["sites and antennas"]
    model = ncjt.UnfoldedModel(2, "nothing", layer=partial(Scaled, 0.5)).double()

    def wsr(shift):
        precoders = torch.func.functional_call(model, {"layers.0.shift": shift}, problem)
        return ncjt.rates(problem, precoders).sum()

    assert torch.autograd.gradcheck(wsr, torch.tensor(0.3, dtype=torch.float64, requires_grad=True))


def failing(stage, body):
    return ncjt.UnfoldedModel(2, layer=type("Mine", (ncjt.Layer,), {stage: body}))(small(1))


@pytest.mark.parametrize(
    ("stage", "body", "message"),
    [
        ("receivers", lambda self, network, state: state.W, "been through the stage receivers"),
        ("multipliers", lambda self, network, state: state, "been through the stage multipliers"),
        ("beams", lambda self, network, state: state.beams, r"Mine.beams returned Tensor.*replace"),
        ("select", lambda self, network, state: None, "Mine.select returned NoneType"),
        ("beams", lambda _, __, state: state.replace(beams=state.Q), "beams must be a tensor of"),
        ("beams", lambda _, __, state: state.replace(lam=state.lam + 0j), "lam must be real"),
    ],
)
def test_a_mistake_in_a_stage_is_named(stage, body, message):
    with pytest.raises(ncjt.InputError, match=message):
        failing(stage, body)


def test_what_is_not_a_layer_is_refused():
    class Clashing(ncjt.Layer):
        def __init__(self):
            super().__init__()
            self.scalars = torch.nn.Parameter(torch.zeros(3))

    for layer, message in [
        (Scaled(), "not an instance of Scaled"),
        (torch.nn.ReLU, "must make an ncjt.Layer, but it made ReLU"),
        (Clashing, "Clashing sets scalars"),
    ]:
        with pytest.raises(ncjt.InputError, match=message):
            ncjt.UnfoldedModel(2, layer=layer)


@pytest.mark.parametrize("name", ["plain", "sites and antennas", "subbands"])
def test_a_subclass_of_the_graph_controller_takes_the_shipped_weights(name):
    class Mine(ncjt.GraphController):
        pass

    shipped = ncjt.load_model("fast")
    shape = vars(shipped.architecture)
    model = ncjt.UnfoldedModel(**shape, controller=partial(Mine, shape["width"], True)).double()
    model.load_state_dict(shipped.state_dict())
    torch.testing.assert_close(model(PROBLEMS[name]), shipped(PROBLEMS[name]))


class Recurrent(torch.nn.Module):
    """A graph controller that shares nothing with ours, in float32."""

    def __init__(self):
        super().__init__()
        self.cell = torch.nn.Linear(ncjt.GraphController.FEATURES + 9, 8)
        self.output = torch.nn.Linear(8, ncjt.GraphController.OUTPUTS)

    def forward(self, features, seen, stage, memory):
        hidden = (self.cell(features) + stage + (0 if memory is None else memory)).tanh()
        return self.output(hidden + seen.mean_over_ap(hidden)), hidden


@pytest.mark.parametrize("name", ["plain", "estimates"])
def test_an_own_graph_controller_runs_deep_and_gets_gradients(name):
    torch.manual_seed(0)
    model = ncjt.UnfoldedModel(3, "graph", width=8, tied=True, general=True, controller=Recurrent)
    assert_feasible(PROBLEMS[name], solved(PROBLEMS[name], model, layers=6, starts=3))
    ncjt.rates(PROBLEMS[name], model(PROBLEMS[name])).sum().backward()
    assert model.layers[0].controller.cell.weight.grad.abs().sum() > 0
    assert model.layers[1].stage.grad.abs().sum() > 0
