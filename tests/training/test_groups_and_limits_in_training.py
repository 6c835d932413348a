"""Training on networks with coherent groups and antenna limits."""

import json
import math
import shutil
from itertools import product
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import Callback

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main
from unfolded_ncjt.training import TrainingConfig, modes, train
from unfolded_ncjt.training.config import read_settings
from unfolded_ncjt.training.data import FromFile, Synthetic
from unfolded_ncjt.training.memory import step_bytes
from unfolded_ncjt.training.scoring import rates_by_layer, seeded

from common import TINY_TRAINING, quick_only, same_weights, small, unguarded

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUIET = {"enable_progress_bar": False, "accelerator": "cpu", "logger": False}
BRIEF = {"steps": 4, "validate_every": 2, "validation_size": 2, "batch_size": 2}
SOME_LIMITED = torch.tensor([0.2, math.inf, 0.3]).view(3, 1, 1)


def run(folder, trainer=(), **settings):
    return train(out=folder, trainer=QUIET | dict(trainer), **(TINY_TRAINING | settings))


def version(folder):
    return json.loads((folder / "run.json").read_text())["format_version"]


@pytest.mark.parametrize(
    ("settings", "networks"),
    [
        ({"coherent": True}, {"coherent": True}),
        ({"antenna_power_factor": 1}, {"max_antenna_power": 1 / 4}),
    ],
    ids=["coherent", "antenna limits"],
)
@pytest.mark.slow
def test_a_short_training_raises_the_score(settings, networks, tmp_path, caplog):
    with caplog.at_level("INFO", "unfolded_ncjt.training"):
        path = run(tmp_path, steps=40, validate_every=20, learning_rate=0.02, **settings)
    before, after, _, skipped, _ = caplog.records[-1].args[1:]
    assert after > before + 0.5
    assert skipped == 0
    assert read_settings(tmp_path / "config.yaml")["precision"] == "double"
    assert version(tmp_path) == 4
    problem = small(64, seed=99, ap_antennas=4, snr_db=15, spread=1, **networks)
    untrained = ncjt.solve(problem, "unfolded", checkpoint=ncjt.UnfoldedModel(2, "nothing"))
    assert ncjt.solve(problem, "unfolded", checkpoint=path).wsr.mean() > untrained.wsr.mean()


def test_groups_and_limits_follow_the_sizes_and_leave_the_channels_alone():
    sizes = {"aps": (3, 7), "ues": 2, "ap_antennas": (2, 9), "batch_size": 2, "validation_size": 12}
    plain = Synthetic(TrainingConfig(**sizes))
    source = Synthetic(TrainingConfig(**sizes, group_size=(2, 3), antenna_power_factor=(1, 2)))
    drawn = [[*s.validation(), *(s.batch(i, 0) for i in range(9))] for s in (plain, source)]
    group_sizes = set()
    for (before, *_), (problem, *_) in zip(*drawn, strict=True):
        assert torch.equal(problem.channels, before.channels)
        assert torch.equal(problem.noise_power, before.noise_power)
        *full, last = problem.coherent.bincount().tolist()
        assert len(set(full)) <= 1
        group_sizes.add(max([*full, last]))
        factors = problem.max_antenna_power.sum(2) / problem.max_power
        assert 1 <= factors.min() == pytest.approx(factors.max())
        assert factors.max() <= 2
    assert group_sizes == {2, 3}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"coherent": 2}, "for a size, set group_size"),
        ({"coherent": [0, 0, 1]}, "aps must be that number"),
        ({"coherent": [True, False], "aps": 2}, "one integer per AP"),
        ({"coherent": True, "mixture": [{"group_size": 2}]}, "only one of coherent"),
        ({"max_antenna_power": 1, "antenna_power_factor": 1}, "only one of max_antenna_power"),
        ({"antenna_power_factor": (0, 1)}, "antenna_power_factor"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ncjt.InputError, match=message):
        TrainingConfig(**settings)


@pytest.mark.parametrize(
    "objective, coherent, nmse",
    quick_only(
        product(["sum", "proportional", "max-min"], [False, True, (0, 1, 0)], [None, 0.1]),
        ("sum", False, None),
        ("max-min", (0, 1, 0), 0.1),
    ),
)
def test_a_step_scores_what_the_model_delivers(objective, coherent, nmse):
    problem = small(nmse=nmse, coherent=coherent).replace(max_antenna_power=SOME_LIMITED)
    model = unguarded("fast")
    delivered = ncjt.rates(problem.truth, model(problem, objective=objective))
    torch.testing.assert_close(rates_by_layer(model, problem, "double", objective)[-1], delivered)
    steady = [modes.Steady(depth, outdated) for depth in (3, 6) for outdated in (False, True)]
    for seed, mode in enumerate([modes.Standard(2), modes.best_start, *steady]):
        with seeded(torch.device("cpu"), seed):
            rates = rates_by_layer(model, problem, "double", objective, mode)[-1]
        gradients = torch.autograd.grad(rates.sum(), list(model.parameters()), allow_unused=True)
        flat = torch.cat([x.flatten() for x in gradients if x is not None])
        assert flat.isfinite().all()
        assert flat.any()


def test_an_own_module_is_scored_within_the_limits_and_as_a_group(tmp_path):
    class Loud(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.exponent = torch.nn.Parameter(torch.ones(()))

        def forward(self, problem):
            matched = 1e9 * problem.channels.mH
            return matched.sgn() * matched.abs() ** self.exponent

    # Equal-gain beams to one UE, with every antenna at its limit, add in amplitude.
    problem = small(ues=1, ue_antennas=1, cluster_size=3, coherent=True, max_antenna_power=0.01)
    snr = (0.1 * problem.channels.abs().sum((1, 3, 4))) ** 2 / problem.noise_power
    torch.testing.assert_close(rates_by_layer(Loud(), problem, "double")[0], (1 + snr).log2())
    model, sizes = Loud(), {k: v for k, v in TINY_TRAINING.items() if k != "layers"} | BRIEF
    with pytest.warns(ncjt.InputWarning, match="antenna power"):
        train(
            model=model, out=tmp_path, trainer=QUIET, coherent=True, max_antenna_power=0.2, **sizes
        )
    assert ncjt.load_model(tmp_path / "last.ckpt", into=Loud()).exponent != 1


def test_a_mixture_resumes_and_does_not_depend_on_workers(tmp_path):
    kinds = [{}, {"coherent": True, "nmse": 0.1}, {"group-size": 2, "max_antenna_power": 0.3}]
    settings = BRIEF | {"mixture": kinds, "steps": 6, "seed": 1}
    source = Synthetic(TrainingConfig(**TINY_TRAINING | settings))
    assert len({repr(source.batch(step, 0).problem) for step in range(6)}) == 3

    class Crash(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 3:
                raise InterruptedError

    run(tmp_path / "b", **settings)
    with pytest.raises(InterruptedError):
        run(tmp_path / "c", {"callbacks": [Crash()]}, workers=1, **settings)
    train(out=tmp_path / "c", resume=True, workers=0)
    assert same_weights(tmp_path / "b" / "last.ckpt", tmp_path / "c" / "last.ckpt")
    assert version(tmp_path / "c") == 4


def test_a_problem_file_brings_its_groups_and_limits(tmp_path):
    problem = small(ap_antennas=4, coherent=[0, 1, 0]).replace(max_antenna_power=SOME_LIMITED)
    ncjt.save_problem(problem, file := str(tmp_path / "own.npz"))
    batch = FromFile(TrainingConfig(), file).batch(0, 0).problem
    assert batch.coherent.tolist() == [0, 1, 0]
    assert sorted(batch.max_antenna_power[:, 0, 0]) == pytest.approx([0.2, math.inf])
    for settings, groups in (({"coherent": False}, [0, 1, 2]), ({"group_size": 2}, [0, 0, 1])):
        (batch,) = FromFile(TrainingConfig(channels=file, **settings), file).validation()
        assert batch.problem.coherent.tolist() == groups
    train(channels=file, out=tmp_path / "run", trainer=QUIET, layers=2, **BRIEF)
    assert version(tmp_path / "run") == 4
    assert read_settings(tmp_path / "run" / "config.yaml")["precision"] == "double"


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--coherent --max-antenna-power 0.5", {"coherent": True, "max_antenna_power": 0.5}),
        (
            "--coherent 0,0,1 --max-antenna-power-dbm 20",
            {"coherent": [0, 0, 1], "max_antenna_power": 0.1},
        ),
        ("--group-size 2 3 --antenna-power-factor 1.5", {"group_size": [2, 3]}),
    ],
)
def test_the_flags(flags, expected, tmp_path):
    sizes = "--aps 3 --ues 2 --ap-antennas 2 --layers 1 --steps 1 --validation-size 1"
    main(["train", "--out", str(tmp_path), *sizes.split(), *flags.split()])
    assert expected.items() <= read_settings(tmp_path / "config.yaml").items()


def test_a_run_without_them_keeps_the_folder_of_release_0_2(tmp_path):
    run(tmp_path, coherent=False, **BRIEF)
    released = read_settings(FIXTURES / "release-0.2" / "run" / "config.yaml")
    assert read_settings(tmp_path / "config.yaml").keys() == released.keys()
    assert version(tmp_path) == 3
    with pytest.raises(ncjt.InputError, match="coherent is True, but the run to resume had None"):
        train(out=tmp_path, resume=True, coherent=True)


def test_version_4_of_the_run_folder_resumes_with_its_groups_and_limits(tmp_path):
    folder = shutil.copytree(FIXTURES / "run-v4", tmp_path / "run")
    with pytest.raises(ncjt.InputError, match=r"group_size is None, but .* had \[2, 2\]"):
        train(out=folder, resume=True, group_size=None)
    train(out=folder, resume=True, steps=6)
    record = torch.load(folder / "last.ckpt", weights_only=True)["unfolded_ncjt"]["training"]
    assert (record["step"], record["config"]["antenna_power_factor"]) == (6, [1, 2])
    assert version(folder) == 4


@pytest.mark.parametrize("options", [{"coherent": True}, {"max_antenna_power": 0.01}])
def test_the_memory_estimate_covers_the_graph(options):
    problem = ncjt.Scenario(8, 8, 128, 2, 4, **options).sample(1, 0)
    model, kept = ncjt.UnfoldedModel(), {}

    def note(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        rates_by_layer(model, problem, "double")
    assert 1 < step_bytes(model, problem, "double") / sum(x.nbytes() for x in kept.values()) < 2.5
