"""Runs on a cluster: interrupted again and again, started together, resumed wrongly, too large."""

import json
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from lightning.pytorch.callbacks import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_ncjt as ncjt
from unfolded_ncjt.support import memory
from unfolded_ncjt.training import TrainingConfig, train
from unfolded_ncjt.training.data import Synthetic
from unfolded_ncjt.training.folder import RunFolder, _new_folder

from common import TINY_TRAINING, Steered, small
from release_0_1 import FOLDER, own_loss

SIZES = {name: value for name, value in TINY_TRAINING.items() if name != "layers"}


class Interrupt(Callback):
    """A crash before a step, or SIGTERM during it."""

    def __init__(self, step, gently):
        self.step, self.gently = step, gently

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            if not self.gently:
                raise InterruptedError
            signal.raise_signal(signal.SIGTERM)


def run(folder, trainer=(), **settings):
    trainer = {"enable_progress_bar": False, "accelerator": "cpu", **dict(trainer)}
    own = {} if settings.get("model") else {"layers": 1, "width": 4}
    return train(out=folder, trainer=trainer, **(SIZES | own | settings))


def saved(path):
    contents = torch.load(path, weights_only=True)
    return contents.get("unfolded_ncjt", contents)


@pytest.mark.parametrize(
    ("make", "trainer"),
    [(lambda: None, {}), (lambda: Steered(dropout=0.3), {"accumulate_grad_batches": 2})],
    ids=["ours", "own, with dropout"],
)
def test_a_run_interrupted_many_times_ends_as_an_unbroken_one(make, trainer, tmp_path):
    unbroken, broken = tmp_path / "unbroken", tmp_path / "broken"
    run(unbroken, trainer, steps=22, model=make())
    stops = [
        (2, False),
        (0, True),
        (3, True),
        (9, False),
        (9, True),
        (10, True),
        (13, False),
        (20, True),
    ]
    for number, (step, gently) in enumerate(stops):
        options = trainer | {"callbacks": [Interrupt(step, gently)]}
        with pytest.raises(SystemExit if gently else InterruptedError) as stop:
            run(broken, options, steps=22, model=make(), resume=number > 0)
        if gently:
            assert stop.value.code == 143
            assert saved(broken / "last.ckpt")["training"]["step"] == step + 1
    run(broken, trainer, steps=22, model=make(), resume=True)
    for name in ("last.ckpt", "model.pt"):
        found, expected = saved(broken / name), saved(unbroken / name)
        assert found["training"] == expected["training"]
        torch.testing.assert_close(found["weights"], expected["weights"], rtol=0, atol=0)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_an_own_model_learns_and_keeps_its_best_weights(tmp_path):
    model, problem = Steered(), small(64, seed=99, ap_antennas=4, snr_db=15, cluster_size=1)
    before = ncjt.rates(problem, model(problem)).sum()
    path = run(tmp_path, model=model, steps=30, learning_rate=0.1, cluster_size=1)
    assert ncjt.rates(problem, model(problem)).sum() > 1.02 * before
    assert ncjt.load_model(path, into=Steered()).log_ridge == model.log_ridge
    losses = EventAccumulator(str(tmp_path)).Reload().Scalars("validation/loss")
    assert saved(path)["training"]["step"] == min(losses, key=lambda event: event.value).step
    with pytest.raises(ncjt.InputError, match="trained your own model Steered"):
        train(out=tmp_path, resume=True)


def test_an_own_model_that_only_gets_worse_is_put_back(tmp_path):
    def backwards(rates, weights):
        return rates.sum(-1) * (1 if torch.is_grad_enabled() else -1)

    model = Steered()
    run(tmp_path, model=model, loss=backwards, learning_rate=0.1)
    assert saved(tmp_path / "last.ckpt")["weights"]["log_ridge"] != 4
    assert model.log_ridge == 4


def test_an_own_model_gains_nothing_by_breaking_the_budget(tmp_path):
    class Loud(Steered):
        def forward(self, problem):
            return 10 * super().forward(problem)

    with pytest.warns(ncjt.InputWarning, match="break the constraints on power"):
        loud = saved(run(tmp_path / "loud", model=Loud(), steps=1))
    honest = saved(run(tmp_path / "honest", model=Steered(), steps=1))
    assert loud["training"]["validation"] == pytest.approx(honest["training"]["validation"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda precoders: precoders.detach().numpy(), "as a tensor, not ndarray"),
        (lambda precoders: precoders.mT, "the model's output has shape"),
        (lambda precoders: precoders.detach(), "carry no gradient"),
    ],
)
def test_an_output_that_cannot_be_trained_is_refused(change, message, tmp_path):
    model = Steered()
    model.register_forward_hook(lambda _, __, precoders: change(precoders))
    with pytest.raises(ncjt.InputError, match=message):
        run(tmp_path, model=model)


def test_resuming_with_another_loss_is_refused(tmp_path):
    run(tmp_path, loss=own_loss, steps=2)
    for loss in (None, lambda rates, weights: 2 * own_loss(rates, weights)):
        with pytest.raises(ncjt.InputError, match="had your own loss own_loss"):
            train(out=tmp_path, resume=True, steps=4, loss=loss)
    train(out=tmp_path, resume=True, steps=4, loss=lambda *given: own_loss(*given))
    assert saved(tmp_path / "last.ckpt")["training"]["step"] == 4


def test_a_released_run_with_its_own_loss_needs_that_loss_too(tmp_path):
    folder = shutil.copytree(FOLDER / "run-own-loss", tmp_path / "run")
    with pytest.raises(ncjt.InputError, match="had another loss"):
        train(out=folder, resume=True)
    train(out=folder, resume=True, loss=own_loss)
    assert saved(folder / "last.ckpt")["training"]["step"] == 10


def test_version_2_of_the_run_folder_resumes_and_a_newer_one_is_refused(tmp_path):
    folder = shutil.copytree(FOLDER.with_name("run-v2"), tmp_path / "run")
    model = ncjt.load_model(folder / "model.pt", into=Steered())
    assert model.log_ridge != 4
    train(out=folder, resume=True, model=model, loss=own_loss)
    assert saved(folder / "last.ckpt")["training"]["step"] == 10
    (folder / "run.json").write_text(json.dumps({"format_version": 8}))
    with pytest.raises(ncjt.InputError, match="format version 8, newer than"):
        train(out=folder, resume=True)


def test_version_3_of_the_run_folder_resumes_with_its_objective_and_pilots(tmp_path):
    folder = shutil.copytree(FOLDER.with_name("run-v3"), tmp_path / "run")
    with pytest.raises(ncjt.InputError, match="the run to resume had 'max-min'"):
        train(out=folder, resume=True, objective="sum")
    train(out=folder, resume=True, steps=6)
    record = saved(folder / "last.ckpt")["training"]
    assert (record["step"], record["config"]["pilots"]) == (6, [2, 2])


def test_version_6_of_the_run_folder_resumes_with_its_shapes_and_its_fused_optimiser(tmp_path):
    folder = shutil.copytree(FOLDER.with_name("run-v6"), tmp_path / "run")
    with pytest.raises(ncjt.InputError, match="shapes is None, but the run to resume had 64"):
        train(out=folder, resume=True, shapes=None, replay=False)
    train(out=folder, resume=True, steps=6, replay=False)
    record = saved(folder / "last.ckpt")["training"]
    assert (record["step"], record["config"]["shapes"]) == (6, 64)


def test_resuming_where_there_is_no_run_is_announced(tmp_path):
    with pytest.warns(ncjt.InputWarning, match="typo holds no checkpoint to resume"):
        run(tmp_path / "typo", resume=True, steps=1)


def test_runs_that_start_together_get_folders_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(lambda _: _new_folder(), range(32)))) == 32
    with (
        RunFolder(tmp_path / "named").locked(False),
        pytest.raises(ncjt.InputError, match="in use"),
    ):
        run(tmp_path / "named")


def test_a_batch_too_large_for_memory_is_refused(tmp_path, monkeypatch):
    class Greedy(Steered):
        def forward(self, problem):
            torch.empty(2**60 * self.training, dtype=torch.uint8)
            return super().forward(problem)

    with pytest.raises(ncjt.InputError, match="ran out of memory; lower batch_size"):
        run(tmp_path / "own", model=Greedy())
    monkeypatch.setattr(memory, "free_bytes", lambda device=None: 2**28)
    with pytest.raises(ncjt.InputError, match=r"needs about .* GB .*; lower batch_size"):
        run(tmp_path / "ours", batch_size=2000, layers=12)


@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_workers_draw_the_same_networks(tmp_path):
    weights = [saved(run(tmp_path / str(n), workers=n))["weights"] for n in (0, 1)]
    torch.testing.assert_close(*weights, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [({}, "single"), ({"snr_db": 70}, "double"), ({"trainer": {"precision": 64}}, "double")],
)
def test_training_is_in_single_precision_where_it_can_be(settings, expected, tmp_path):
    assert saved(run(tmp_path, steps=1, **settings))["training"]["config"]["precision"] == expected


def test_automatic_batches_grow_with_the_device():
    config = TrainingConfig(aps=4, ues=8, ap_antennas=16, ue_antennas=4)
    assert len(Synthetic(config, 16).batch(0, 0).problem) >= 16 * len(
        Synthetic(config).batch(0, 0).problem
    )
