"""Runs that need processes of their own: two ranks on loopback, and a kill."""

import json
import os
import signal
import socket
import subprocess
import sys
import time

import pytest
import torch

from unfolded_ncjt.cli import main

from common import ROOT, TINY_TRAINING, same_weights

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": LOOPBACK}
FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in TINY_TRAINING.items()]
RECORDING_RUN = """
import sys, torch
from lightning.pytorch.callbacks import Callback
from unfolded_ncjt.training import train
from unfolded_ncjt.training.loss import negative_log_wsr

seen = []

def loss(rates, weights):
    if torch.is_grad_enabled():
        seen.append(rates.detach())
    return negative_log_wsr(rates, weights)

class Record(Callback):
    def on_train_end(self, trainer, module):
        record = (seen[0], module.model.state_dict())
        torch.save(record, f"{sys.argv[1]}/rank-{trainer.global_rank}.pt")

trainer = dict(accelerator="cpu", devices=2, strategy="ddp", callbacks=[Record()])
train(loss=loss, out=sys.argv[1] + "/run", trainer=trainer, **%r)
"""


def launch_two(*command):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    done = subprocess.run(
        [*launcher, *address, *map(str, command)],
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_ranks_draw_different_channels_and_keep_equal_weights(tmp_path):
    (tmp_path / "script.py").write_text(RECORDING_RUN % TINY_TRAINING)
    launch_two(tmp_path / "script.py", tmp_path)
    (rates_0, weights_0), (rates_1, weights_1) = (
        torch.load(tmp_path / f"rank-{rank}.pt") for rank in (0, 1)
    )
    assert not torch.allclose(rates_0, rates_1)
    assert all(torch.equal(weights_0[name], weights_1[name]) for name in weights_0)
    assert weights_0["layers.0.scalars"].abs().sum() > 0
    assert (tmp_path / "run" / "model.pt").exists()


@pytest.mark.slow
def test_sharded_evaluation_equals_that_of_one_process(tmp_path):
    flags = ["--networks=5", "--aps=2", "--ues=3", "--ap-antennas=4", "--snr-db=5"]
    launch_two(ROOT / "evaluate.py", *flags, "--out", tmp_path / "two")
    assert main(["evaluate", *flags, "--out", str(tmp_path / "one")]) == 0
    one, two = (json.loads((tmp_path / n / "results.json").read_text()) for n in ("one", "two"))
    for part in ("summary", "by_iteration"):
        for alone, sharded in zip(one[part], two[part], strict=True):
            for key in alone.keys() - {"ms_per_network"}:
                is_text = isinstance(alone[key], str)
                assert sharded[key] == (alone[key] if is_text else pytest.approx(alone[key], 1e-9))


@pytest.mark.slow
def test_a_killed_run_resumes_and_ends_where_an_unbroken_one_does(tmp_path):
    flags = [*FLAGS, "--steps=60", "--trainer", "accelerator=cpu"]
    killed, unbroken = tmp_path / "killed", tmp_path / "unbroken"
    command = [sys.executable, ROOT / "train.py", *flags, "--out", killed]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **quiet) as process:
        while not (killed / "last.ckpt").exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert torch.load(killed / "last.ckpt", weights_only=True)["global_step"] < 60
    assert main(["train", "--resume", "--out", str(killed)]) == 0
    assert main(["train", *flags, "--out", str(unbroken)]) == 0
    assert same_weights(killed / "last.ckpt", unbroken / "last.ckpt")
    assert same_weights(killed / "model.pt", unbroken / "model.pt")


OWN_MODEL_RUN = """
import sys, torch
from common import Steered
from unfolded_ncjt.training import train

if __name__ == "__main__":
    model = Steered()
    trainer = dict(accelerator="cpu", devices=2, strategy=sys.argv[2], enable_progress_bar=False)
    settings = dict(out=sys.argv[1], resume=True, steps=int(sys.argv[3]), trainer=trainer)
    path = train(model=model, **%r | settings)
    assert model.log_ridge == torch.load(path)["weights"]["log_ridge"] != 4
"""


def terminate_once_saved(command, folder, **options):
    """Send SIGTERM once the run has a checkpoint. Returns the exit status and the step saved."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **quiet, **options) as process:
        while not (folder / "last.ckpt").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGTERM)
        status = process.wait(60)
    return status, torch.load(folder / "last.ckpt", weights_only=True)["global_step"]


@pytest.mark.slow
def test_sigterm_saves_the_step_in_hand_and_exits_143(tmp_path):
    flags = [*FLAGS, "--steps=50", "--validate-every=50", "--trainer", "accelerator=cpu"]
    stopped, unbroken = tmp_path / "stopped", tmp_path / "unbroken"
    command = [sys.executable, ROOT / "train.py", *flags, "--out", stopped]
    status, step = terminate_once_saved(command, stopped)
    assert status == 143
    assert 0 < step < 50
    assert main(["train", "--resume", "--out", str(stopped)]) == 0
    assert main(["train", *flags, "--out", str(unbroken)]) == 0
    assert same_weights(stopped / "last.ckpt", unbroken / "last.ckpt")


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_two_ranks_train_an_own_model_through_a_sigterm(strategy, tmp_path):
    settings = {name: value for name, value in TINY_TRAINING.items() if name != "layers"}
    (tmp_path / "script.py").write_text(OWN_MODEL_RUN % (settings | {"validate_every": 1000}))
    command = [sys.executable, tmp_path / "script.py", tmp_path / "run", strategy]
    environment = ENVIRONMENT | {"PYTHONPATH": str(ROOT / "tests"), "MASTER_ADDR": "127.0.0.1"}
    status, step = terminate_once_saved([*command, "1000"], tmp_path / "run", env=environment)
    assert status == 143
    assert 0 < step < 1000
    done = subprocess.run(
        [*command, str(step + 9)], env=environment, capture_output=True, timeout=180
    )
    assert done.returncode == 0, done.stderr.decode()
    assert torch.load(tmp_path / "run" / "last.ckpt", weights_only=True)["global_step"] == step + 9


SIGNALLED_RUN = """
import os, signal, sys, time, torch
from lightning.pytorch.callbacks import Callback
from unfolded_ncjt.training import train

signal.signal(signal.SIGINT, signal.default_int_handler)
torch.set_default_device("meta")
torch.set_float32_matmul_precision("high")
folder, strategy, when, name = sys.argv[1:]
if when == "start" and os.environ.get("LOCAL_RANK") == "1":
    os.killpg(0, signal.SIGINT)

class Press(Callback):
    def on_before_backward(self, trainer, *_):
        assert torch.get_float32_matmul_precision() == "highest"
        if trainer.global_step == 1 and trainer.is_global_zero:
            os.killpg(0, getattr(signal, name))
            if when == "twice":
                time.sleep(1)  # signals that come together count as one
                os.killpg(0, signal.SIGINT)
                time.sleep(60)

if __name__ == "__main__":
    trainer = dict(accelerator="cpu", callbacks=[Press()], enable_progress_bar=False)
    if strategy != "auto":
        trainer |= dict(devices=2, strategy=strategy)
    train(out=folder, trainer=trainer, workers=int(strategy != "ddp_spawn"), **%r)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "when", "name", "step"),
    [
        ("auto", "once", "SIGINT", 2),
        ("auto", "once", "SIGTERM", 2),
        ("ddp", "once", "SIGINT", 2),
        ("ddp", "start", "SIGINT", 0),
        ("ddp", "twice", "SIGINT", 0),
        ("ddp_spawn", "once", "SIGINT", 2),
        ("ddp_spawn", "twice", "SIGINT", 0),
    ],
)
def test_a_signal_to_every_process_leaves_a_checkpoint(strategy, when, name, step, tmp_path):
    (tmp_path / "script.py").write_text(SIGNALLED_RUN % TINY_TRAINING)
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py", tmp_path / "run", strategy, when, name],
        env=ENVIRONMENT | {"MASTER_ADDR": "127.0.0.1"},
        start_new_session=True,  # the script signals its own process group
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert done.returncode == 128 + getattr(signal, name), done.stderr
    assert "Traceback" not in done.stderr
    assert torch.load(tmp_path / "run" / "last.ckpt", weights_only=True)["global_step"] == step


@pytest.mark.slow
def test_a_launcher_s_ranks_need_no_trainer_options(tmp_path):
    script = (RECORDING_RUN % TINY_TRAINING).replace('devices=2, strategy="ddp", ', "")
    (tmp_path / "script.py").write_text(script)
    launch_two(tmp_path / "script.py", tmp_path)
    (_, first), (_, second) = (torch.load(tmp_path / f"rank-{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def test_importing_loads_neither_lightning_nor_matplotlib():
    code = "import sys, unfolded_ncjt.cli.solve; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "unfolded_ncjt" in loaded.split()
    assert not {"lightning", "matplotlib", "cvxpy"} & set(loaded.split())
