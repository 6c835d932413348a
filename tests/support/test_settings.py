"""Results follow the problem, whatever torch's default device, default dtype and TF32 setting."""

import contextlib
import gc

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_ncjt as ncjt
from unfolded_ncjt import protocol
from unfolded_ncjt.native import structure
from unfolded_ncjt.unfolded import checkpoints

from common import random_model, shared, small

SCALAR = ncjt.Scenario(2, 2, 3, 1, snr_db=5)
MODEL = random_model()
QUICK = {"sca": {"max_iterations": 2}, "inap-admm": {"max_iterations": 1}}
QUICK |= {"sdr": {"objective": "max-min", "tolerance": 0.1}, "brnb": {"progress": False}}


@contextlib.contextmanager
def default(setting):
    change = torch.set_default_device if isinstance(setting, str) else torch.set_default_dtype
    checkpoints._load_frozen.cache_clear()
    change(setting)
    try:
        yield
    finally:
        change(None if isinstance(setting, str) else torch.float32)
        checkpoints._load_frozen.cache_clear()


def solved(backend):
    scalar, problem = SCALAR.sample(2, seed=0), small(2, pilots=2)
    found = [
        ncjt.solve(scalar, m, backend=backend, **QUICK.get(m, {}))
        for m in ncjt.METHODS
        if backend == "auto" or m not in QUICK
    ]
    for options in (
        {"restarts": 1, "max_iterations": 5},
        {"objective": "max-min", "max_iterations": 5},
        {"method": "rzf"},
        {"method": "unfolded", "objective": "proportional", "starts": 3, "refine": 1},
        {"method": "unfolded", "checkpoint": MODEL, "starts": 2, "precision": "single"},
    ):
        found.append(ncjt.solve(problem, backend=backend, **options))
    return [x for each in found for x in (each.precoders, each.rates, each.history, each.streams)]


def other_calls(folder):
    problem = small(2, nmse=0.1)
    ncjt.save_problem(problem, folder / "problem.mat")
    problem = ncjt.load_problem(folder / "problem.mat")
    ncjt.save_solution(ncjt.solve(problem, "ezf"), folder / "solution.npz")
    start = ncjt.load_solution(folder / "solution.npz").precoders
    messages = [protocol.make_message(local) for local in problem.channels.unbind(1)]
    decision = protocol.decide(messages, 2, problem.noise_power, method="rzf")
    report = ncjt.evaluate(problem, {"a": "ezf", "b": start, "c": MODEL})
    imported = ncjt.import_channels(problem.channels.numpy(), "batch ap ue ue_ant ap_ant", snr_db=3)
    return [
        ncjt.load_model("fast")(problem, starts=2),
        ncjt.iterate(problem, start, select=True),
        ncjt.rates(problem, ncjt.make_feasible(problem, 2 * start)),
        ncjt.strongest_aps(problem.channels, 1),
        protocol.lift(problem.channels[:, 0], decision.replies[0]),
        imported.noise_power,
        [row["wsr"] for row in report.rows],
    ]


def under_shared_budgets():
    problem = shared("sites and antennas", error_power=0.01)
    found = [ncjt.solve(problem, method).precoders for method in ("ezf", "l-mmse", "mmse")]
    return [
        *found,
        ncjt.solve(problem, objective="max-min", restarts=1, max_iterations=3).precoders,
        ncjt.solve(problem.replace(max_antenna_power=None), "cjt", max_iterations=2).precoders,
        ncjt.solve(problem, "unfolded", checkpoint=MODEL, starts=2).precoders,
        ncjt.iterate(problem, found[0], select=True),
        ncjt.rates(problem, ncjt.make_feasible(problem, 2 * found[0]), receiver="linear"),
    ]


@pytest.mark.parametrize(
    "setting", ["meta", torch.float64, pytest.param(torch.bfloat16, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    "part", ["auto", pytest.param("torch", marks=pytest.mark.slow), "other calls", "shared budgets"]
)
def test_the_default_device_and_dtype_change_nothing(part, setting, tmp_path):
    def results():
        if part == "shared budgets":
            return under_shared_budgets()
        return other_calls(tmp_path) if part == "other calls" else solved(part)

    expected = results()
    with default(setting):
        found = results()
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-9)


def test_only_the_cpus_pointers_reach_the_native_path():
    with pytest.raises(RuntimeError, match="a tensor on meta"):
        structure("NewStreamsJob")(beams=torch.zeros(1), gains=torch.zeros(1, device="meta"))


class Products(TorchDispatchMode):
    """Records the precision that CUDA would use for each matrix product."""

    def __init__(self):
        super().__init__()
        self.settings = set()

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        if function.__name__.split(".")[0] in ("mm", "bmm", "addmm", "baddbmm"):
            self.settings.add(torch.backends.cuda.matmul.allow_tf32)
        return function(*arguments, **(keywords or {}))


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(
    "call",
    [
        lambda problem, _: MODEL(problem, precision="single"),
        lambda problem, start: ncjt.rates(problem, start, precision="single"),
        lambda problem, start: ncjt.iterate(problem, start, precision="single"),
        lambda problem, _: ncjt.solve(problem, "unfolded", checkpoint="fast").wsr,
    ],
)
def test_our_products_keep_full_precision_and_the_users_setting_stays(call, tf32):
    problem = small(2).to(torch.complex64)
    start = ncjt.solve(problem, "ezf").precoders
    problem = problem.replace(channels=problem.channels.requires_grad_())
    with Products() as products:
        result = call(problem, start)
        assert torch.get_float32_matmul_precision() == "high"
        torch.autograd.grad(result.abs().sum(), problem.channels)
    assert products.settings == {False}
    assert torch.get_float32_matmul_precision() == "high"


def test_the_setting_comes_back_after_an_error_in_either_pass(tf32):
    with pytest.raises(ncjt.InputError):
        ncjt.solve(small(1), "no such method")
    assert torch.get_float32_matmul_precision() == "high"
    problem = small(1)
    start = ncjt.solve(problem, "ezf").precoders.requires_grad_()
    start.register_hook(lambda _: 1 / 0)
    with contextlib.suppress(ZeroDivisionError):
        ncjt.rates(problem, start).sum().backward()
    gc.collect()
    assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_the_newer_setting_is_overridden_and_kept_too():
    matmul, seen = torch.backends.cuda.matmul, []
    model = random_model(1)
    model.layers[0].register_forward_hook(lambda *_: seen.append(matmul.fp32_precision))
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        model(small(1))
        assert (seen, matmul.fp32_precision) == (["ieee"], "tf32")
    finally:
        matmul.fp32_precision = before


def test_autocast_does_not_reach_the_model():
    problem = small(2)
    with torch.autocast("cpu"):
        found = MODEL(problem, precision="single")
    assert torch.equal(found, MODEL(problem, precision="single"))


@pytest.mark.parametrize("through_solve", [False, True])
def test_failed_factorisations_are_reported(through_solve, monkeypatch):
    real = torch.linalg.cholesky_ex

    def failing(matrices):
        factor, status = real(matrices)
        return factor, status + (matrices.shape[-1] == 8)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", failing)
    problem = small(2)  # three APs, each factored for the start and for three layers
    with pytest.warns(ncjt.InputWarning, match="24 Cholesky factorisations failed"):
        if through_solve:
            ncjt.solve(problem, "unfolded", checkpoint=MODEL, backend="torch")
        else:
            MODEL(problem)
