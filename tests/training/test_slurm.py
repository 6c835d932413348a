"""Runs under SLURM, with its variables and a stand-in for scontrol. All tasks are on loopback."""

import os
import signal
import socket
import subprocess
import sys

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback

import unfolded_ncjt as ncjt
from unfolded_ncjt.training import TrainingConfig, train
from unfolded_ncjt.training.folder import RunFolder
from unfolded_ncjt.training.trainer import build_trainer

from common import TINY_TRAINING, same_weights

SCRIPT = """
import os, signal, sys, time, torch
from lightning.pytorch.callbacks import Callback
from unfolded_ncjt.training import train

class Job(Callback):
    def on_train_batch_start(self, trainer, module, batch, _):
        if trainer.global_step == 0:
            torch.save(batch.problem.channels, f"{sys.argv[1]}-networks-{trainer.global_rank}.pt")

    def on_before_backward(self, trainer, *_):
        if sys.argv[2] == "timed" and "SLURM_RESTART_COUNT" not in os.environ:
            if trainer.global_step == 1 and trainer.global_rank == 1:
                signal.raise_signal(signal.SIGUSR1)
            if trainer.global_step == 2:
                signal.raise_signal(signal.SIGTERM)

    def on_train_end(self, trainer, module):
        torch.save(module.model.state_dict(), f"{sys.argv[1]}-weights-{trainer.global_rank}.pt")

train(out=sys.argv[1], trainer=dict(accelerator="cpu", callbacks=[Job()]), **%r)
"""


def variables(nodes, per_node, rank=0):
    numbers = {"JOB_ID": 77, "NNODES": nodes, "NTASKS": nodes * per_node, "PROCID": rank}
    numbers |= {"NODEID": rank // per_node, "LOCALID": rank % per_node, "JOB_NAME": "job"}
    found = {f"SLURM_{name}": str(value) for name, value in numbers.items()}
    return found | {"SLURM_NODELIST": "127.0.0.1", "MASTER_ADDR": "127.0.0.1"}


@pytest.fixture
def scontrol(tmp_path, monkeypatch):
    """It gives the file in which a stand-in for scontrol lists its calls."""
    (program := tmp_path / "bin" / "scontrol").parent.mkdir()
    program.write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/calls"\n')
    program.chmod(0o755)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr("os.get_exec_path", lambda _=None: [str(program.parent)])
    os.environ["PATH"] = f"{program.parent}{os.pathsep}{os.environ['PATH']}"
    return tmp_path / "calls"


@pytest.mark.parametrize(("nodes", "per_node"), [(1, 1), (2, 1), (1, 2), (2, 2)])
@pytest.mark.parametrize("states_tasks_per_node", [True, False])
def test_a_run_takes_the_tasks_of_the_job(
    nodes, per_node, states_tasks_per_node, scontrol, tmp_path
):
    os.environ.update(variables(nodes, per_node, rank=nodes * per_node - 1))
    if states_tasks_per_node:
        os.environ["SLURM_NTASKS_PER_NODE"] = str(per_node)
    trainer = build_trainer(TrainingConfig(trainer={"accelerator": "cpu"}), RunFolder(tmp_path))
    assert (trainer.num_nodes, trainer.num_devices) == (nodes, per_node)
    assert (trainer.world_size, trainer.global_rank) == (nodes * per_node, nodes * per_node - 1)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"SLURM_NTASKS": "3"}, {}, "share its 3 tasks unequally"),
        ({"SLURM_TASKS_PER_NODE": "3,1"}, {}, "share its 4 tasks unequally"),
        ({}, {"devices": 1}, "devices=1"),
        ({}, {"num_nodes": 1}, "num_nodes=1"),
    ],
)
def test_a_job_that_cannot_be_followed_is_refused(changes, options, message, scontrol, tmp_path):
    os.environ.update(variables(2, 2) | changes)
    with pytest.raises(ncjt.InputError, match=message):
        train(out=tmp_path / "run", trainer={"accelerator": "cpu"} | options, **TINY_TRAINING)


def test_a_requeued_job_resumes_and_ends_as_an_unbroken_one(scontrol, tmp_path, monkeypatch):
    def out_of_time(trainer, *_):
        if trainer.global_step == 1:
            signal.raise_signal(signal.SIGUSR1)
        if trainer.global_step == 2:
            raise InterruptedError  # as if killed, with no time to save again

    def run(folder, *callbacks):
        trainer = {"accelerator": "cpu", "enable_progress_bar": False, "callbacks": [*callbacks]}
        train(out=folder, trainer=trainer, **TINY_TRAINING | {"layers": 1, "steps": 4})

    run(tmp_path / "unbroken")
    os.environ.update(variables(1, 1))
    with pytest.raises(InterruptedError):
        run(tmp_path / "run", LambdaCallback(on_before_backward=out_of_time))
    assert scontrol.read_text() == "requeue 77\n"
    assert torch.load(tmp_path / "run" / "last.ckpt", weights_only=True)["global_step"] == 2
    run(tmp_path / "run")
    assert same_weights(tmp_path / "run" / "last.ckpt", tmp_path / "unbroken" / "last.ckpt")
    with pytest.raises(ncjt.InputError, match="already holds a run"):
        run(tmp_path / "unbroken")  # that one was never requeued
    os.environ["SLURM_RESTART_COUNT"] = "1"
    monkeypatch.chdir(tmp_path)
    with pytest.warns(ncjt.InputWarning, match="requeued, but starts afresh; set out"):
        run(None)


def srun(nodes, per_node, *command):
    """Run the tasks of a job, and return their exit statuses and all that they said."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    common = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback, "MASTER_PORT": port}
    tasks = [
        subprocess.Popen(
            [sys.executable, *command],
            env=os.environ | common | variables(nodes, per_node, rank),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(nodes * per_node)
    ]
    try:
        said = "".join(task.communicate(timeout=300)[1] for task in tasks)
    finally:
        for task in tasks:
            task.kill()
    return [task.returncode for task in tasks], said


@pytest.mark.slow
def test_two_tasks_train_together_on_one_node_or_two_and_through_a_requeue(scontrol, tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT % TINY_TRAINING)
    statuses, said = srun(2, 1, script, tmp_path / "unbroken", "untimed")
    assert statuses == [0, 0], said
    networks, weights = (
        [torch.load(tmp_path / f"unbroken-{what}-{rank}.pt") for rank in (0, 1)]
        for what in ("networks", "weights")
    )
    assert not torch.allclose(*networks, atol=0)
    torch.testing.assert_close(*weights, rtol=0, atol=0)

    statuses, said = srun(1, 2, script, tmp_path / "run", "timed")
    assert statuses == [143, 143], said
    assert scontrol.read_text() == "requeue 77\n"
    os.environ["SLURM_RESTART_COUNT"] = "1"
    statuses, said = srun(1, 2, script, tmp_path / "run", "timed")
    assert statuses == [0, 0], said
    assert same_weights(tmp_path / "run" / "last.ckpt", tmp_path / "unbroken" / "last.ckpt")
