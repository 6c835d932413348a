"""Training: it learns, repeats, resumes and survives bad steps."""

import re

import pytest
import torch
from lightning.pytorch.callbacks import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_ncjt as ncjt
from unfolded_ncjt.support.docstrings import documented_options
from unfolded_ncjt.training import TrainingConfig, train
from unfolded_ncjt.training.config import read_settings
from unfolded_ncjt.training.data import FromFile, Synthetic
from unfolded_ncjt.training.loss import clip_outliers, negative_log_wsr

from common import TINY_TRAINING, same_weights, small


def run(folder, trainer=(), **settings):
    trainer = {"enable_progress_bar": False, "accelerator": "cpu", **dict(trainer)}
    return train(out=folder, trainer=trainer, **(TINY_TRAINING | settings))


def record(path):
    return torch.load(path, weights_only=True)["training"]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return run(tmp_path_factory.mktemp("unbroken"))


@pytest.mark.parametrize("learn", ["scalars", "features"])
def test_training_beats_the_untrained_layers_on_fresh_networks(learn, tmp_path):
    path = run(tmp_path, learn=learn, steps=40, validate_every=20, learning_rate=0.02)
    problem = small(64, seed=99, ap_antennas=4, snr_db=15)
    before = ncjt.solve(problem, "unfolded", checkpoint=ncjt.UnfoldedModel(2, "nothing"))
    assert ncjt.solve(problem, "unfolded", checkpoint=path).wsr.mean() > 1.01 * before.wsr.mean()


def test_the_seed_fixes_the_weights(unbroken, tmp_path):
    assert same_weights(run(tmp_path / "same"), unbroken)
    assert not same_weights(run(tmp_path / "other", seed=1), unbroken)


def test_a_broken_run_resumes_and_ends_where_an_unbroken_one_does(unbroken, tmp_path):
    class Crash(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 6:
                raise RuntimeError("power cut")

    with pytest.raises(RuntimeError, match="power cut"):
        run(tmp_path, {"callbacks": [Crash()]})
    assert not same_weights(tmp_path / "last.ckpt", unbroken.with_name("last.ckpt"))
    with pytest.raises(ncjt.InputError, match="already holds a run"):
        run(tmp_path)
    with pytest.raises(ncjt.InputError, match="seed is 5, but the run to resume had 0"):
        run(tmp_path, resume=True, seed=5)
    assert same_weights(train(out=tmp_path, resume=True), unbroken)
    assert same_weights(tmp_path / "last.ckpt", unbroken.with_name("last.ckpt"))


def test_tensorboard_shows_the_run_and_the_export_is_its_best(unbroken):
    events = EventAccumulator(str(unbroken.parent)).Reload()
    tags = {"validation/wsr", "validation/share", "train/gradient_norm", "wsr_by_layer/02"}
    assert tags <= set(events.Tags()["scalars"])
    best = min(events.Scalars("validation/loss"), key=lambda event: event.value)
    assert record(unbroken)["step"] == best.step
    assert record(unbroken)["config"]["layers"] == 2


def test_a_run_that_only_gets_worse_exports_its_start(tmp_path):
    def backwards(rates, weights):
        return negative_log_wsr(rates, weights) * (-1 if torch.is_grad_enabled() else 1)

    assert record(run(tmp_path, loss=backwards))["step"] == 0


def test_non_finite_steps_are_skipped_and_a_run_of_them_stops(tmp_path, caplog):
    def failing_at(bad_steps):
        calls = iter(range(10**6))

        def loss(rates, weights):
            bad = torch.is_grad_enabled() and next(calls) // TINY_TRAINING["layers"] in bad_steps
            return negative_log_wsr(rates, weights) + (torch.inf if bad else 0)

        return loss

    run(tmp_path / "some", loss=failing_at({1, 2, 5}), max_bad_steps=3)
    assert "step 5 is not finite: skipped (3 so far)" in caplog.text
    assert ncjt.load_model(tmp_path / "some" / "last.ckpt").architecture.layers == 2
    with pytest.raises(ncjt.InputError, match="3 non-finite steps in a row"):
        run(tmp_path / "many", loss=failing_at({4, 5, 6}), max_bad_steps=3)
    assert record(tmp_path / "many" / "model.pt")["step"] <= 4


def test_one_networks_huge_gradient_is_clipped_alone():
    gradient = torch.tensor([1, 2, 1e9, 2, 1], dtype=torch.complex128).view(5, 1, 1, 1, 1)
    assert clip_outliers(gradient).real.flatten().tolist() == pytest.approx([1, 2, 6, 2, 1])


def test_fine_tuning_on_a_file_holds_networks_out(unbroken, tmp_path):
    problem = small(10)
    ncjt.save_problem(problem, tmp_path / "own.npz")
    settings = {"checkpoint": unbroken, "channels": tmp_path / "own.npz", "held_out": 0.3}
    with pytest.warns(ncjt.InputWarning, match="snr_db is ignored"):
        tuned = record(run(tmp_path / "run", **settings))
    wsr = ncjt.solve(problem[7:], "unfolded", checkpoint=tmp_path / "run" / "model.pt").wsr
    assert tuned["validation"]["wsr"] == pytest.approx(float(wsr.mean()))
    assert (
        wsr.log().mean()
        >= ncjt.solve(problem[7:], "unfolded", checkpoint=unbroken).wsr.log().mean()
    )
    source = FromFile(TrainingConfig(held_out=0.3, batch_size=4), tmp_path / "own.npz")
    seen = {float(x) for step in range(30) for x in source.batch(step, 0).problem.weights[:, 0]}
    assert seen == set(problem.weights[:7, 0].tolist())
    with pytest.raises(ncjt.InputError, match="layers is 4, but the checkpoint"):
        run(tmp_path / "deeper", checkpoint=unbroken, layers=4)


def test_every_step_draws_fresh_channels_within_the_ranges():
    source = Synthetic(TrainingConfig(aps=(2, 3), ues=5, ap_antennas=(4, 6), batch_size=2))
    batches = [source.batch(step, 0).problem for step in range(30)]
    assert len({batch.channels.flatten()[0].item() for batch in batches}) == 30
    assert {batch.shape[1:3] for batch in batches} == {(2, 5), (3, 5)}


def test_the_reference_gives_every_setting_with_its_true_default():
    descriptions, defaults = documented_options(TrainingConfig), TrainingConfig()
    assert list(descriptions) == list(TrainingConfig.model_fields)
    for name, description in descriptions.items():
        (stated,) = re.findall(r"\(default: (.*)\)\.$", description)
        if getattr(defaults, name) not in (None, (), {}):
            value = stated.split(" to ") if " to " in stated else stated
            assert TrainingConfig(**{name: value}).model_dump() == defaults.model_dump()


def test_double_precision_and_learning_nothing(tmp_path):
    double = ncjt.load_model(run(tmp_path / "double", {"precision": 64}))
    assert {weight.dtype for weight in double.parameters()} == {torch.float64}
    assert not list(ncjt.load_model(run(tmp_path / "nothing", learn="nothing")).parameters())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_is_read_as_meant(encoding, tmp_path):
    path = tmp_path / "config.yaml"
    text = "learning-rate: 1e-3 # é\r\nsnr_db: [-5, 1e1]\r\naps: 4\r\ntrainer:\r\n  devices: 1\r\n"
    path.write_bytes(text.encode(encoding))
    config = TrainingConfig(**read_settings(path))
    assert (config.learning_rate, config.snr_db, config.aps) == (0.001, (-5, 10), (4, 4))
    assert config.trainer == {"devices": 1}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("learning_rat: 1", "did you mean 'learning_rate'"),
        ("trainer: {device: 1}", "did you mean 'devices'"),
        ("trainer: {max_epochs: 1}", "set steps instead"),
        ("trainer: {accelerator: abacus}", "Lightning refuses"),
        ("layers: 0", "layers is 0"),
        ("layers: true", "expected a number"),
        ("aps: [4, 2]", "low end of a range comes first"),
        ("learning_rate: 0,001", "learning_rate is '0,001'"),
        ("steps: 1\nsteps: 2", "duplicate key"),
        ("- 1", "name: value"),
        ("a: !!python/object/apply:print [1]", "not valid YAML"),
    ],
)
def test_a_bad_config_is_refused(text, message, tmp_path):
    (tmp_path / "config.yaml").write_text(text)
    with pytest.raises(ncjt.InputError, match=message):
        train(tmp_path / "config.yaml", out=tmp_path / "run")
