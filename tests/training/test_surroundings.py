"""What a run meets on a real machine: Ctrl-C, little shared memory, GPUs and torch's settings."""

import logging
import multiprocessing
import os
import signal
from types import SimpleNamespace

import pytest
import torch
from lightning.fabric.accelerators import cuda
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.callbacks import Callback, LambdaCallback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main
from unfolded_ncjt.numerics.linalg import cholesky
from unfolded_ncjt.training import TrainingConfig, train
from unfolded_ncjt.training.devices import report_devices
from unfolded_ncjt.training.folder import RunFolder
from unfolded_ncjt.training.loss import negative_log_wsr
from unfolded_ncjt.training.module import Training
from unfolded_ncjt.training.trainer import build_trainer

from common import TINY_TRAINING, Steered, same_weights

SIZES = {name: value for name, value in TINY_TRAINING.items() if name != "layers"}
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork")


def run(folder, *callbacks, **settings):
    trainer = {"enable_progress_bar": False, "accelerator": "cpu", "callbacks": list(callbacks)}
    own = {} if settings.get("model") else {"layers": 2, "width": 4}
    return train(out=folder, trainer=trainer, **(SIZES | own | settings))


def saved_step(folder):
    return torch.load(folder / "last.ckpt", weights_only=True)["global_step"]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return run(tmp_path_factory.mktemp("unbroken")).with_name("last.ckpt")


@pytest.fixture(autouse=True)
def in_the_foreground():
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler


class Signal(Callback):
    """It signals the run and its workers during a step, as a terminal does."""

    def __init__(self, step, *numbers):
        self.step, self.numbers = step, numbers

    def on_before_backward(self, trainer, *_):
        if trainer.global_step == self.step:
            for number in self.numbers:
                signal.raise_signal(number)
                for worker in multiprocessing.active_children():
                    os.kill(worker.pid, number)


@pytest.mark.parametrize(("step", "workers"), [(1, 0), (3, 0), (5, 1)])
def test_ctrl_c_saves_the_step_in_hand_and_exits_130(step, workers, unbroken, tmp_path, caplog):
    with pytest.raises(SystemExit) as stop:
        run(tmp_path, Signal(step, signal.SIGINT), workers=workers)
    assert (stop.value.code, saved_step(tmp_path)) == (130, step + 1)
    assert f"Step {step + 1} is saved" in caplog.text
    assert not multiprocessing.active_children()
    run(tmp_path, resume=True)
    assert same_weights(tmp_path / "last.ckpt", unbroken)


def test_ctrl_c_in_the_first_validation_ends_the_command_with_130(unbroken, tmp_path, monkeypatch):
    def interrupted(module, score=Training.reference_score):
        signal.raise_signal(signal.SIGINT)
        return score(module)

    monkeypatch.setattr(Training, "reference_score", interrupted)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in TINY_TRAINING.items()]
    flags += ["--width=4", "--out", str(tmp_path), "--trainer", "accelerator=cpu"]
    assert main(["train", *flags]) == 130
    assert saved_step(tmp_path) == 0
    assert main(["train", *flags, "--resume"]) == 0
    assert same_weights(tmp_path / "last.ckpt", unbroken)


def raise_interrupt(trainer, *_):
    if trainer.global_step == 6:
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    "callback",
    [Signal(6, signal.SIGINT, signal.SIGINT), LambdaCallback(on_before_backward=raise_interrupt)],
    ids=["twice", "raised"],
)
def test_a_second_ctrl_c_stops_at_once(callback, unbroken, tmp_path):
    with pytest.raises(SystemExit) as stop:
        run(tmp_path, callback)
    assert (stop.value.code, saved_step(tmp_path)) == (130, 4)
    run(tmp_path, resume=True)
    assert same_weights(tmp_path / "last.ckpt", unbroken)


def no_space(*_):
    raise OSError(28, "No space left on device")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("torch.UntypedStorage._share_fd_cpu_", "come through a pipe"),
        ("multiprocessing.Lock", "draws the networks itself"),
    ],
)
def test_a_run_goes_on_without_shared_memory(name, message, unbroken, tmp_path, monkeypatch):
    monkeypatch.setattr(name, no_space)
    monkeypatch.setattr("torch.UntypedStorage._share_filename_cpu_", no_space)
    with pytest.warns(ncjt.InputWarning, match=f"shared memory.*{message}.*/dev/shm") as caught:
        run(tmp_path, workers=1)
    assert sum("shared memory" in str(warning.message) for warning in caught) == 1
    assert same_weights(tmp_path / "last.ckpt", unbroken)


@pytest.fixture
def four_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(os, "environ", dict(os.environ))


TORCHRUN = {"TORCHELASTIC_RUN_ID": "1", "RANK": "0", "LOCAL_RANK": "0", "GROUP_RANK": "0"}
SLURM = {"SLURM_JOB_NAME": "job", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0"}


@pytest.mark.filterwarnings("ignore:GPU available but not used")
@pytest.mark.parametrize(
    ("options", "environment", "devices", "processes", "said"),
    [
        ({}, {}, 1, 1, "1 of the 4 GPUs; the trainer option devices=4"),
        ({"accelerator": "gpu"}, {}, 1, 1, "1 of the 4 GPUs"),
        ({"accelerator": "cpu"}, {}, 1, 1, None),
        ({"devices": 2}, {}, 2, 2, "runs this script again"),
        ({"devices": "auto"}, {}, 4, 4, "in 4 processes"),
        ({"strategy": "ddp"}, {}, 4, 4, "in 4 processes"),
        ({"num_nodes": 2}, {}, 4, 8, "in 8 processes"),
        ({}, TORCHRUN | {"WORLD_SIZE": "6", "LOCAL_WORLD_SIZE": "3"}, 3, 6, "3 of the 4 GPUs"),
        ({}, SLURM | {"SLURM_NTASKS": "4", "SLURM_NTASKS_PER_NODE": "4"}, 4, 4, "in 4 processes"),
        ({}, SLURM | {"SLURM_NTASKS": "1"}, 1, 1, "1 of the 4 GPUs"),
    ],
)
def test_a_run_takes_one_gpu_unless_more_are_asked_for(
    options, environment, devices, processes, said, four_gpus, tmp_path, caplog
):
    os.environ.update(environment)
    config = TrainingConfig(trainer=options)
    trainer = build_trainer(config, RunFolder(tmp_path))
    assert (trainer.num_devices, trainer.world_size) == (devices, processes)
    assert (trainer.strategy.launcher is None) == (processes == 1)
    caplog.clear()
    report_devices(trainer, config)
    assert said in caplog.text if said else not caplog.text


class Indefinite(Steered):
    """Each step factors three matrices, of which two are not positive definite."""

    def forward(self, problem):
        if self.training:
            cholesky(torch.tensor([-1.0, 1.0, -2.0]).view(3, 1, 1))
        return super().forward(problem)


def logged_failures(folder):
    events = EventAccumulator(str(folder)).Reload().Scalars("train/failed_factorisations")
    return [(event.step, event.value) for event in events]


def test_failed_factorisations_are_reported_at_each_validation(unbroken, tmp_path):
    with pytest.warns(ncjt.InputWarning, match="Cholesky factorisations failed") as caught:
        run(tmp_path, model=Indefinite())
    assert logged_failures(tmp_path) == [(4, 8), (8, 8), (10, 4)]
    assert len(caught) == 3
    assert logged_failures(unbroken.parent) == [(4, 0), (8, 0), (10, 0)]


def test_failed_factorisations_are_reported_when_a_run_stops_early(tmp_path):
    def not_finite(rates, weights):
        return rates.sum(-1) * torch.nan

    with pytest.warns(ncjt.InputWarning, match="^4 Cholesky"), pytest.raises(SystemExit):
        run(tmp_path / "stopped", Signal(1, signal.SIGINT), model=Indefinite())
    with pytest.warns(ncjt.InputWarning, match="^6 Cholesky"), pytest.raises(ncjt.InputError):
        run(tmp_path / "failed", model=Indefinite(), loss=not_finite, max_bad_steps=3)


@pytest.fixture
def restored_settings():
    yield
    torch.set_default_device(None)
    torch.set_default_dtype(torch.float32)
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(
    ("device", "dtype", "workers"),
    [("meta", torch.float64, 0), ("meta", torch.float16, 1), ("cpu", torch.bfloat16, 0)],
)
def test_a_run_is_the_same_under_any_settings_of_torch(
    device, dtype, workers, restored_settings, tmp_path
):
    settings = {"steps": 6, "shallow_share": 0.2, "steady_share": 0.3, "starts_share": 0.3}
    run(tmp_path / "usual", **settings)
    torch.set_default_device(device)
    torch.set_default_dtype(dtype)
    torch.set_float32_matmul_precision("medium")
    with torch.autocast("cpu"):
        run(tmp_path / "odd", workers=workers, **settings)
    assert torch.empty(0).device.type == device
    assert (torch.get_default_dtype(), torch.get_float32_matmul_precision()) == (dtype, "medium")
    torch.set_default_device(None)
    assert same_weights(tmp_path / "usual" / "last.ckpt", tmp_path / "odd" / "last.ckpt")


def test_products_keep_full_precision_even_if_a_callback_lowers_it(restored_settings, tmp_path):
    seen = {}

    def note(name):
        seen.setdefault(name, set()).add(torch.get_float32_matmul_precision())

    def loss(rates, weights):
        if rates.requires_grad:
            note("forward")
            rates.register_hook(lambda _: note("backward"))
        return negative_log_wsr(rates, weights)

    lower = LambdaCallback(on_fit_start=lambda *_: torch.set_float32_matmul_precision("high"))
    run(tmp_path / "callback", lower, loss=loss, steps=2)
    torch.set_float32_matmul_precision("high")
    run(tmp_path / "before", loss=loss, steps=2)
    assert seen == {"forward": {"highest"}, "backward": {"highest"}}
    assert torch.get_float32_matmul_precision() == "high"


def test_an_own_model_keeps_a_default_of_float64(restored_settings, tmp_path):
    class WithLinear(Steered):
        def __init__(self):
            super().__init__()
            self.linear = torch.nn.Linear(1, 1)

        def forward(self, problem):
            return super().forward(problem) * self.linear(torch.ones(1)).sigmoid()

    torch.set_default_dtype(torch.float64)
    run(tmp_path, model=WithLinear(), steps=2)
    assert saved_step(tmp_path) == 2


def test_lightning_does_not_advise_tf32(tmp_path, monkeypatch):
    def set_up_a_gpu(*_, **__):
        with monkeypatch.context() as patch:
            patch.setattr(torch.cuda, "is_available", lambda: True)
            patch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 0))
            patch.setattr(torch.cuda, "get_device_name", lambda _: "A100")
            patch.setattr(torch.cuda, "set_device", lambda _: None)
            cuda._check_cuda_matmul_precision.cache_clear()
            CUDAAccelerator().setup_device(torch.device("cuda"))

    shown = []
    handler = SimpleNamespace(level=0, handle=lambda record: shown.append(record.getMessage()))
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "handlers", [handler])
    run(tmp_path, LambdaCallback(setup=set_up_a_gpu), steps=1)
    assert not any("Tensor Cores" in message for message in shown)
    set_up_a_gpu()
    assert "Tensor Cores" in shown[-1]
