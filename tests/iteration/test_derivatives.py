"""Reverse and forward mode against finite differences, for every differentiable call and option."""

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

import unfolded_ncjt as ncjt

from common import gaussian, random_model

SHORT = {"max_iterations": 3, "tolerance": 0}
FIELDS = ("channels", "noise_power", "max_power", "weights", "error_power", "start")


def solving(method, from_start=False, **options):
    def call(problem, start):
        given = {"start": start} if from_start else {}
        solution = ncjt.solve(problem, method, **options, **given)
        return solution.precoders, solution.rates, solution.wsr, solution.value

    return call


def running(model, **options):
    return lambda problem, _: [
        (ncjt.load_model(model) if isinstance(model, str) else model)(problem, **options)
    ]


CALLS = {
    "rates": lambda problem, start: [ncjt.rates(problem, start)],
    "coherent rates": lambda problem, start: [ncjt.rates(problem, start, "cjt")],
    "linear rates": lambda problem, start: [ncjt.rates(problem, start, receiver="linear")],
    "make_feasible": lambda problem, start: [ncjt.make_feasible(problem, 9 * start + 0.1)],
    "iterate": lambda problem, start: [ncjt.iterate(problem, start)],
    "select": lambda problem, start: [ncjt.iterate(problem, start + 0.1, select=True)],
    **{method: solving(method) for method in ("mrt", "ezf", "rzf", "l-mmse", "mmse")},
    "l-mmse's options": solving("l-mmse", uplink_power=0.3, power_exponent=-1, stream_limit=False),
    **{method: solving(method, **SHORT) for method in ("wmmse", "rwmmse", "rwmmse-lus", "cjt")},
    "accelerated": solving("rwmmse", True, accelerate=True, **SHORT),
    "proportional": solving("rwmmse", objective="proportional", start="rzf", **SHORT),
    "max-min": solving("rwmmse-lsa", objective="max-min", max_iterations=5, tolerance=0),
    "max-min from a start": solving("rwmmse", True, objective="max-min", **SHORT),
    "the paper's": solving("rwmmse-lsa", True, accelerate=False, moves=False, warmup=0, **SHORT),
    "restarts": solving("rwmmse-lsa", restarts=2, start="eigenbeams", **SHORT),
    "unfolded": solving("unfolded", checkpoint="fast"),
    "refined": solving("unfolded", checkpoint="fast", refine=2),
    "tracking": solving("unfolded", True, layers=2),
    "unfolded from four starts": solving("unfolded", checkpoint="fast", starts=4),
    "model": running("default", layers=4),
    "model from four starts": running("fast", starts=4),
    "deep model": running("fast", layers=18),
    "proportional model": running("fair", objective="proportional", layers=3),
    "max-min model": running("fair", objective="max-min", layers=3),
    "exact model": running(random_model(2, multiplier="exact")),
}


def point(ue_antennas=2, ap_antennas=7, seed=0, noise=0.3):
    generator = np.random.default_rng(seed)
    start = 0.1 * gaussian(generator, 2, 3, ap_antennas, ue_antennas)
    start[0, :, :, 1:] = start[1, :, :, :1] = 0  # each UE has N streams
    values = (
        gaussian(generator, 2, 3, ue_antennas, ap_antennas),
        noise * generator.uniform(0.5, 1.5, 3),
        generator.uniform(0.5, 1.5, 2),
        generator.uniform(0.5, 1.5, 3),
        noise * generator.uniform(0.05, 0.1, (2, 3)),
        start,
    )
    return dict(zip(FIELDS, map(torch.tensor, values), strict=True))


def assert_derivatives(call, values, varied, modes=("backward", "dual"), **fixed):
    """Compare the slopes of a random projection of the outputs, along a random direction."""
    generator = torch.Generator().manual_seed(0)

    def noise_like(x, generator):
        return torch.randn(x.shape, dtype=x.dtype, generator=generator)

    directions = {name: values[name] * noise_like(values[name], generator) for name in varied}

    def along(step):
        moved = values | {name: values[name] + step * directions[name] for name in varied}
        start = moved.pop("start")
        outputs = call(ncjt.Problem(**moved, **fixed), start)
        generator = torch.Generator().manual_seed(1)
        return sum((x * noise_like(x, generator)).sum().real for x in outputs)

    zero, one = torch.zeros((), dtype=torch.float64), torch.ones((), dtype=torch.float64)
    expected = (along(zero + 1e-6) - along(zero - 1e-6)).item() / 2e-6
    found = {}
    if "backward" in modes:
        step = zero.clone().requires_grad_()
        (found["backward"],) = torch.autograd.grad(along(step), step)
    if "dual" in modes:
        with forward_ad.dual_level():
            found["dual"] = forward_ad.unpack_dual(along(forward_ad.make_dual(zero, one))).tangent
    if "func" in modes:
        found["func.grad"] = torch.func.grad(along)(zero)
        found["func.jvp"] = torch.func.jvp(along, (zero,), (one,))[1]
    for mode, slope in found.items():
        assert slope.item() == pytest.approx(expected, rel=1e-4, abs=1e-6), mode


# torch's own forward mode warns of torch.jit when it is first used.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")


@pytest.mark.parametrize(
    "varied",
    [FIELDS, pytest.param(FIELDS[1:], marks=pytest.mark.slow)],
    ids=["channels", "reduced"],
)
@pytest.mark.parametrize("name", CALLS)
def test_both_modes_give_the_finite_difference(name, varied):
    assert_derivatives(CALLS[name], point(), varied)


def shared_point(limited):
    """Three APs, so that the first and the last can be a group beside the second."""
    first, second = point(ap_antennas=3), point(ap_antennas=3, seed=1)
    values = first | {
        name: torch.cat([first[name], second[name][:1]])
        for name in ("channels", "max_power", "error_power", "start")
    }
    shares = torch.tensor(np.random.default_rng(0).uniform(0.2, 0.6, (3, 3)))
    return values | (
        {"max_antenna_power": values["max_power"][:, None] * shares} if limited else {}
    )


QUICK = ("linear rates", "make_feasible", "iterate", "mmse", "accelerated", "model")
SLOW = ("rates", "select", "mrt", "l-mmse", "wmmse", "rwmmse-lus", "cjt", "proportional", "max-min")
SLOW += ("refined", "tracking", "max-min model", "exact model")


@pytest.mark.parametrize(
    "name, limited",
    [
        *((name, True) for name in QUICK),
        *(pytest.param(name, False, marks=pytest.mark.slow) for name in (*QUICK, "ezf", "max-min")),
        *(pytest.param(name, True, marks=pytest.mark.slow) for name in SLOW),
    ],
)
def test_so_they_do_under_shared_budgets(name, limited):
    values = shared_point(limited)
    assert_derivatives(CALLS[name], values, list(values), coherent=[0, 1, 0])


@pytest.mark.parametrize("name", ["iterate", "ezf", "accelerated", "unfolded"])
def test_the_derivative_to_the_antenna_limits_alone(name):
    modes = ["backward", "dual", "func"] if name in ("iterate", "ezf") else ["dual"]
    values = shared_point(True)
    assert_derivatives(CALLS[name], values, ["max_antenna_power"], modes, coherent=[0, 1, 0])


@pytest.mark.parametrize("name", ["rates", "select", "ezf", "accelerated", "refined", "model"])
def test_so_does_torch_func(name):
    assert_derivatives(CALLS[name], point(), FIELDS, ["func"])


@pytest.mark.parametrize("field", FIELDS)
def test_one_dual_field_is_enough_to_leave_the_native_path(field):
    assert_derivatives(CALLS["accelerated"], point(), [field], ["dual"])


def test_fractional_programming():
    assert_derivatives(solving("fp", **SHORT), point(ue_antennas=1), FIELDS)


@pytest.mark.parametrize("seed", range(3))
def test_the_derivative_goes_through_the_search_and_the_moves(seed):
    call = solving("rwmmse-lsa", max_iterations=45)
    assert_derivatives(call, point(1, 1, seed, noise=0.01), FIELDS, ["backward"])


@pytest.mark.parametrize("name", ["default", "fair"])
def test_the_derivatives_to_a_models_parameters(name):
    model = ncjt.load_model(name).double()
    weights = {name: weight.detach() for name, weight in model.named_parameters()}
    values = point()
    problem = ncjt.Problem(*[*values.values()][:4])

    def call(_, flat):
        parts = flat.split([weight.numel() for weight in weights.values()])
        moved = {n: x.view_as(w) for (n, w), x in zip(weights.items(), parts, strict=True)}
        return [torch.func.functional_call(model, moved, (problem,), {"layers": 3, "starts": 2})]

    flat = torch.cat([weight.flatten() for weight in weights.values()])
    assert_derivatives(call, values | {"start": flat}, ["start"], ["backward", "func"])
