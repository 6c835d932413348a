"""Training on a GPU: drawing there, replay, skipped steps, resuming, and the commands."""

import json
import signal

import pytest
import torch
from lightning.pytorch.callbacks import Callback, LambdaCallback

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main
from unfolded_ncjt.problem.criteria import Criteria
from unfolded_ncjt.problem.problem import surveyed
from unfolded_ncjt.training import TrainingConfig, train
from unfolded_ncjt.training.aim import Aim
from unfolded_ncjt.training.data import Synthetic
from unfolded_ncjt.training.loss import negative_log_wsr
from unfolded_ncjt.training.modes import STANDARD, Standard, Steady, best_start
from unfolded_ncjt.training.replay import Replay
from unfolded_ncjt.training.scoring import seeded
from unfolded_ncjt.training.step import StepLoss, Task

from common import Steered, quick_only, random_model, small
from gpus import StandIn

SIZES = {"aps": 4, "ues": 4, "ap_antennas": 4, "ue_antennas": 2, "cluster_size": 2, "batch_size": 3}
KINDS = {
    "plain": ({"square_share": 0.5}, STANDARD),
    "coherent": ({"coherent": True, "ues": 9, "ap_antennas": 10, "batch_size": 8}, STANDARD),
    "sites and antennas": ({"group_size": 2, "antenna_power_factor": (1, 2)}, STANDARD),
    "estimates": ({"pilots": (2, 3), "nmse": (0.1, 0.2), "square_share": 0.5}, STANDARD),
    "subbands": ({"tones": 7, "subband": 6, "objective": "max-min"}, STANDARD),
    "hardening": ({"draws": 3, "bound": "hardening", "propagation": "few-paths"}, STANDARD),
    "deep": ({}, Standard(3)),
    "steady": ({}, Steady(1, outdated=True)),
    "starts": ({}, best_start),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*(use of fork|GPU available but not used)")


def drawn(settings, device, step):
    """The networks of a step, as they come to the device."""
    batch = Synthetic(TrainingConfig(**SIZES | settings, shapes=1)).batch(step, 0)
    with seeded(device, step):
        return batch._replace(problem=surveyed(batch.problem)).on(device).problem


def step_loss(model, settings, mode):
    task = Task(
        Aim(Criteria(objective=settings.get("objective", "sum")), negative_log_wsr),
        "double",
        mode,
        0.05,
    )
    return StepLoss(model, task)


def gradient_of(model, outcome):
    model.zero_grad()
    outcome.total.backward()
    return torch.cat([x.grad.flatten() for x in model.parameters() if x.grad is not None])


@pytest.mark.parametrize("kind", quick_only([(kind,) for kind in KINDS], ("plain",)))
def test_a_replay_gives_the_plain_gradient_on_new_networks_and_weights(kind, gpu):
    settings, mode = KINDS[kind]
    with gpu as device:
        model, replay = random_model(1, "graph", general=True).to(device), Replay(device)
        loss, seen = step_loss(model, settings, mode), []
        for step in range(3):
            loss.replayed(drawn(settings, device, step), replay)
        with torch.no_grad():
            model.layers[0].scalars += 0.1
        model.layers[0].register_forward_hook(lambda *_: seen.append("Python"))
        gpu.forbid_traffic()
        problem = drawn(settings, device, 3)
        with seeded(device, 7):
            found = gradient_of(model, loss.replayed(problem, replay))
        gpu.forbid_traffic(False)
        assert not seen
        assert len(replay.captured) == 1
        with seeded(device, 7):
            expected = gradient_of(model, loss(problem))
        assert (found - expected).norm() < 1e-5 * expected.norm()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_two_draws_of_a_shape_record_the_same_operations(kind):
    def outline(call):
        function, *given, _ = call
        shapes = torch.utils._pytree.tree_map_only(
            torch.Tensor, lambda x: (x.shape, x.dtype), given
        )
        return function, shapes

    settings, mode = KINDS[kind]
    with (gpu := StandIn()) as device:
        loss = step_loss(random_model(1, "graph", general=True).to(device), settings, mode)
        for step in (0, 1):
            replay = Replay(device)
            for _ in range(2):
                loss.replayed(drawn(settings, device, step), replay)
    first, second = ([*map(outline, graph.calls)] for graph in gpu.cuda.graphs)
    assert len(first) > 1000
    assert first == second


def test_graphs_of_several_shapes_share_their_memory_and_replay_in_any_order(gpu):
    def energies(problem):
        return [(problem.channels.abs() * problem.serving[..., None, None]).sum((1, 2, 3, 4))]

    with gpu as device:
        replay = Replay(device)
        for seed, networks in enumerate([6, 5, 6, 5, 5, 6, 5, 6, 6, 5]):
            problem = small(networks, seed)
            found = replay(energies, problem.to(device))[0].cpu()
            torch.testing.assert_close(found, energies(problem)[0], rtol=1e-12, atol=0)
        assert [captured.agrees for captured in replay.captured.values()] == [True, True]
        assert sum(name == "channels" for name, *_ in replay.buffers) == 1


def test_one_batch_that_differs_does_not_condemn_a_graph(gpu):
    def doubled(problem):
        calls.append(len(calls))
        return [problem.weights * (3 if len(calls) == 5 else 2)]  # in the first comparison

    with gpu as device:
        replay, problem, calls = Replay(device), small().to(device), []
        for _ in range(6):
            found = replay(doubled, problem)[0].cpu()
            assert torch.equal(found, 2 * small().weights)
    assert len(calls) == 7  # Python ran no more after the second comparison


def run(folder, *callbacks, **settings):
    trainer = {"enable_progress_bar": False, "callbacks": list(callbacks)}
    trainer |= {"accelerator": "cpu"} if settings.pop("on_cpu", False) else {}
    own = {} if settings.get("model") else {"layers": 1, "width": 4}
    usual = {"steps": 6, "validate_every": 6, "validation_size": 4, "workers": 0}
    train(out=folder, trainer=trainer, **SIZES | own | usual | settings)
    return torch.load(folder / "last.ckpt", weights_only=True)["unfolded_ncjt"]["weights"]


@pytest.fixture
def in_a_fixed_order(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True, warn_only=True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*deterministic")
@pytest.mark.parametrize("replay", [False, True])
def test_a_run_stops_and_resumes_exactly(replay, gpu, in_a_fixed_order, tmp_path):
    def stop(trainer, *_):
        if trainer.global_step == 4:
            signal.raise_signal(signal.SIGTERM)

    settings = {"ues": (2, 6), "shapes": 2, "steps": 12, "replay": replay, "workers": 1}
    with gpu:
        expected = run(tmp_path / "unbroken", **settings)
        with pytest.raises(SystemExit):
            run(tmp_path / "broken", LambdaCallback(on_train_batch_start=stop), **settings)
        found = run(tmp_path / "broken", resume=True, **settings)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    assert gpu.is_real or bool(gpu.cuda.graphs) == replay


@pytest.mark.slow
def test_a_run_moves_between_a_gpu_and_the_cpu(gpu, tmp_path):
    with gpu:
        run(tmp_path, steps=2, replay=True)
    assert json.loads((tmp_path / "run.json").read_text())["format_version"] == 6
    assert "shapes: 64" in (tmp_path / "config.yaml").read_text()
    with pytest.warns(ncjt.InputWarning, match="replay is ignored"):
        on_cpu = run(tmp_path, steps=4, resume=True, on_cpu=True)
    with gpu:
        last = run(tmp_path, steps=6, resume=True, replay=False)
    assert last["layers.0.scalars"].isfinite().all()
    assert not torch.equal(last["layers.0.scalars"], on_cpu["layers.0.scalars"])


class WithoutTraffic(Callback):
    """It forbids traffic from the fourth step to the ninth. Lightning logs after the tenth."""

    def __init__(self, gpu):
        self.gpu = gpu

    def on_train_batch_start(self, trainer, *_):
        self.gpu.forbid_traffic(3 <= trainer.global_step < 9)


@pytest.mark.slow
@pytest.mark.parametrize("replay", [False, True])
@pytest.mark.parametrize("source", ["synthetic", "file"])
def test_whole_steps_under_lightning_have_no_traffic(source, replay, gpu, tmp_path):
    settings = {"steps": 10, "validate_every": 10, "replay": replay, "coherent": True}
    if source == "file":
        ncjt.save_problem(small(10), tmp_path / "own.npz")
        unset = {name: getattr(TrainingConfig(), name) for name in SIZES if name != "batch_size"}
        settings |= unset | {"channels": tmp_path / "own.npz"}
    with gpu:
        weights = run(tmp_path / "run", WithoutTraffic(gpu), **settings)
    assert weights["layers.0.scalars"].abs().sum() > 0


@pytest.mark.slow
def test_the_stand_in_trains_as_the_cpu_does(tmp_path):
    settings = {"shapes": 1, "steps": 4, "precision": "double"}
    expected = run(tmp_path / "cpu", on_cpu=True, **settings)
    with StandIn():
        found = run(tmp_path / "device", replay=True, **settings)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-5)


class Spoiled(Callback):
    """It makes the gradient of some steps NaN, and notes the weight before each step."""

    def __init__(self, *steps):
        self.steps, self.weights = steps, []

    def on_after_backward(self, trainer, module):
        self.weights.append(module.model.log_ridge.item())
        if trainer.global_step in self.steps:
            module.model.log_ridge.grad *= torch.nan


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["adam", "adamw", "sgd"])
def test_bad_steps_are_skipped_on_the_device(optimizer, gpu, tmp_path, caplog):
    settings = {"optimizer": optimizer, "weight_decay": 0.1, "max_bad_steps": 3}
    with gpu:
        run(tmp_path / "some", spoiled := Spoiled(0, 2, 3), model=Steered(), **settings)
        with pytest.raises(ncjt.InputError, match="3 non-finite steps in a row"):
            run(tmp_path / "many", Spoiled(1, 2, 3), model=Steered(), **settings)
    moved = torch.tensor(spoiled.weights, dtype=torch.float64).diff()
    assert moved.isfinite().all()
    assert (moved != 0).tolist() == [False, True, False, False, True]
    assert "step 3 is not finite: skipped (3 so far)" in caplog.text


class Matched(torch.nn.Module):
    """A user's model with dropout, a batch norm and complex weights."""

    def __init__(self):
        super().__init__()
        self.mixing = torch.nn.Parameter(torch.eye(2, dtype=torch.complex128))
        self.norm, self.dropout = torch.nn.BatchNorm1d(1), torch.nn.Dropout(0.2)

    def exponent(self, gains):
        return 1.0

    def forward(self, problem):
        gains = torch.linalg.vector_norm(problem.channels, dim=(3, 4), keepdim=True)
        levels = self.dropout(self.norm(gains.log().float().view(-1, 1))).view_as(gains)
        amplitudes = levels.sigmoid() ** self.exponent(gains) / gains
        return ncjt.make_feasible(problem, problem.channels.mH @ self.mixing * amplitudes)


class Reading(Matched):
    def exponent(self, gains):
        return 1.0 + (gains.max().item() > 1)


class Counting(Matched):
    calls = 0

    def exponent(self, gains):
        self.calls += self.training
        return 1.0 + 3 * self.calls


@pytest.mark.slow
def test_an_own_model_is_replayed_with_its_random_draws_and_its_state(gpu, tmp_path):
    with gpu:
        plain, replayed = (run(tmp_path / str(x), model=Matched(), replay=x) for x in (False, True))
    assert replayed["norm.num_batches_tracked"] == 6
    torch.testing.assert_close(replayed, plain, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        (Reading, r"wait for the GPU, at .*test_training_there.py, line \d+ \(return 1.0 \+"),
        (Counting, "its replay differs from the plain step"),
    ],
)
def test_a_model_that_cannot_be_replayed_says_why_and_runs_plainly(kind, reason, gpu, tmp_path):
    with gpu, pytest.warns(ncjt.InputWarning, match=reason) as caught:
        weights = run(tmp_path, model=kind(), replay=True)
    assert len(caught) == 1
    assert weights["norm.num_batches_tracked"] == 6


def test_a_capture_that_breaks_stops_with_its_cause():
    def breaking(problem):
        if gpu.cuda.capturing:
            problem.weights.sum().item()
        return [problem.weights * 2]

    with (gpu := StandIn()) as device:
        replay, problem = Replay(device), small().to(device)
        replay(breaking, problem)
        with pytest.raises(ncjt.InputError, match=r"not permitted when .*; resume .* --no-replay"):
            replay(breaking, problem)


@pytest.mark.slow
def test_the_commands_train_evaluate_and_benchmark(gpu, tmp_path, capsys, monkeypatch):
    if not gpu.is_real:  # it would take minutes over the solvers' iterations
        for module in ("device_check", "throughput"):
            monkeypatch.setattr(f"unfolded_ncjt.evaluation.{module}.REPEATS", 1)
        monkeypatch.setattr(
            "unfolded_ncjt.cli.benchmark.Scenario", lambda: ncjt.Scenario(1, 2, 2, 1)
        )
    sizes = ["--aps=2", "--ues=3", "--ap-antennas=4", "--ue-antennas=2"]
    length = ["--steps=4", "--layers=1", "--validation-size=4", "--batch-size=4", "--replay"]
    model = f"--checkpoint={tmp_path / 'run' / 'model.pt'}"
    evaluate = ["evaluate", *sizes, model, "--networks=2", "--snr-db=5"]
    evaluate += [] if gpu.is_real else ["--methods", "ezf", "unfolded"]
    with gpu:
        assert main(["train", *sizes, *length, f"--out={tmp_path / 'run'}"]) == 0
        assert main([*evaluate, "--device=cuda", f"--out={tmp_path / 'gpu'}"]) == 0
        assert (
            main(["benchmark", "--device=cuda", model, f"--networks={1 + 63 * gpu.is_real}"]) == 0
        )
    assert "training, replayed" in capsys.readouterr().out
    assert main([*evaluate, f"--out={tmp_path / 'cpu'}"]) == 0
    results = [json.loads((tmp_path / x / "results.json").read_text()) for x in ("gpu", "cpu")]
    found, expected = ([row["wsr"] for row in x["summary"]] for x in results)
    assert found == pytest.approx(expected, rel=2e-3)
