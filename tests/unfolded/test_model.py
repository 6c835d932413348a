"""The unfolded model: what holds by construction, for any weights."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import unfolded_ncjt as ncjt
from unfolded_ncjt.scoring.rates import with_turned_streams
from unfolded_ncjt.unfolded.model import untrained

from common import assert_feasible, random_model, small

CHECKPOINTS = ["default", "fast", pytest.param(random_model(), id="random")]


def unfolded(problem, checkpoint, **options):
    return ncjt.solve(problem, "unfolded", checkpoint=checkpoint, **options)


@pytest.mark.parametrize("learn", ["nothing", "scalars", "features"])
@pytest.mark.parametrize("ap_antennas", [3, 12])
def test_exact_and_neutral_layers_are_classic_iterations(learn, ap_antennas):
    problem = small(ap_antennas=ap_antennas)
    model = ncjt.UnfoldedModel(6, learn, multiplier="exact", select_after=4)
    options = {"start": "rzf", "warmup": 3, "accelerate": False, "moves": False}
    classic = ncjt.solve(problem, max_iterations=6, tolerance=0, **options)
    turned = with_turned_streams(problem, model(problem))  # as the solver's are
    torch.testing.assert_close(turned, classic.precoders, atol=1e-9, rtol=0)
    torch.testing.assert_close(unfolded(problem, model).history, classic.history)


def test_learning_nothing_has_no_parameters_and_every_other_parameter_gets_a_gradient():
    assert not list(ncjt.UnfoldedModel(learn="nothing").parameters())
    problem, model = small(), random_model()
    ncjt.rates(problem, model(problem)).sum().backward()
    assert all(weight.grad.abs().sum() > 0 for weight in model.parameters())
    assert not any(tensor.is_complex() for tensor in model.state_dict().values())


@pytest.mark.parametrize("checkpoint", CHECKPOINTS)
def test_relabelling_aps_and_ues_relabels_the_output(checkpoint):
    problem = small(ap_antennas=6)
    aps, ues = [2, 0, 1], [3, 1, 0, 2]
    relabelled = ncjt.Problem(
        problem.channels[:, aps][:, :, ues],
        problem.noise_power[:, ues],
        problem.max_power[:, aps],
        problem.weights[:, ues],
        problem.serving[:, aps][:, :, ues],
    )
    expected = unfolded(problem, checkpoint).precoders[:, aps][:, :, ues]
    torch.testing.assert_close(unfolded(relabelled, checkpoint).precoders, expected)


@pytest.mark.parametrize("checkpoint", CHECKPOINTS)
def test_units_weight_scale_and_neighbours_change_nothing(checkpoint):
    problem = small()
    solution = unfolded(problem, checkpoint)
    assert_feasible(problem, solution)
    scaled = problem.replace(
        channels=problem.channels * 3e5, noise_power=problem.noise_power * 9e10
    )
    for changed in (scaled, problem.replace(weights=problem.weights * 37)):
        torch.testing.assert_close(unfolded(changed, checkpoint).precoders, solution.precoders)
    torch.testing.assert_close(unfolded(problem[1], checkpoint).precoders, solution.precoders[1])


@pytest.mark.parametrize("checkpoint", CHECKPOINTS)
def test_refining_never_lowers_the_wsr(checkpoint):
    problem = small(6, ap_antennas=4, snr_db=20)
    before, after = unfolded(problem, checkpoint), unfolded(problem, checkpoint, refine=4)
    assert_feasible(problem, after)
    assert torch.equal(after.iterations, before.iterations + 4)
    assert (after.wsr > before.wsr).all()
    assert (after.history[:, -5:].diff() >= -1e-10).all()


@pytest.mark.parametrize(("checkpoint", "share"), [("default", 0.99), ("fast", 0.985)])
def test_shipped_models_come_close_to_the_converged_solver(checkpoint, share):
    problem = ncjt.Scenario().sample(4, seed=11)
    model = ncjt.load_model(checkpoint)
    wsr = unfolded(problem, checkpoint).wsr.mean()
    assert wsr >= share * ncjt.solve(problem).wsr.mean()
    assert wsr > unfolded(problem, untrained(model)).wsr.mean()


@pytest.mark.parametrize("ap_antennas", [4, 12])
def test_forward_runs_on_meta_tensors(ap_antennas):
    """Meta tensors hold no values and refuse to mix with CPU ones."""
    problem = small(ap_antennas=ap_antennas).to("meta")
    precoders = random_model().to("meta")(problem)
    assert precoders.is_meta
    assert precoders.shape == (3, 3, 4, ap_antennas, 2)


def test_forward_makes_no_tensor_on_another_device():
    class Devices(torch.overrides.TorchFunctionMode):
        found = frozenset()

        def __torch_function__(self, function, types, arguments=(), keywords=None):
            result = function(*arguments, **(keywords or {}))
            if isinstance(result, torch.Tensor):
                self.found |= {result.device.type}
            return result

    problem, model = small().to("meta"), random_model().to("meta")
    with Devices() as devices:
        model(problem)
    assert devices.found == {"meta"}


def test_forward_reads_no_value_back():
    """Fake tensors raise wherever a shape or a branch depends on a value."""
    problem, model = small(), random_model()
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        problem = problem._map(mode.from_tensor)
        assert model(problem).shape == (3, 3, 4, 10, 2)
