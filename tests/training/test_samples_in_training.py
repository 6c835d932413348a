"""Training on networks with samples: tones in subbands, and draws under the hardening bound."""

import json
import shutil

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import Callback

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main
from unfolded_ncjt.network.objectives import Objective
from unfolded_ncjt.problem.rows import in_rows
from unfolded_ncjt.training import TrainingConfig, modes, train
from unfolded_ncjt.training.config import read_settings
from unfolded_ncjt.training.data import FromFile, Synthetic
from unfolded_ncjt.training.loss import clip_outliers
from unfolded_ncjt.training.memory import step_bytes
from unfolded_ncjt.training.scoring import rates_by_layer, seeded
from unfolded_ncjt.unfolded.model import set_up_layers

from common import FIXTURES, TINY_TRAINING, same_weights, small, unguarded

QUIET = {"enable_progress_bar": False, "accelerator": "cpu", "logger": False}
BRIEF = {"steps": 2, "validate_every": 2, "validation_size": 2, "batch_size": 2}
BAND = {"tones": 5, "subband": 2}
HARDENING = {"draws": 3, "bound": "hardening"}
CPU = torch.device("cpu")


def run(folder, trainer=(), **settings):
    return train(out=folder, trainer=QUIET | dict(trainer), **(TINY_TRAINING | settings))


def version(folder):
    return json.loads((folder / "run.json").read_text())["format_version"]


@pytest.mark.slow
@pytest.mark.parametrize("samples", [BAND, {"draws": 8, "bound": "hardening"}], ids=str)
def test_a_short_training_raises_the_rate_on_unseen_networks(samples, tmp_path):
    path = run(tmp_path, steps=40, validate_every=20, learning_rate=0.02, **samples)
    problem = small(32, seed=99, ap_antennas=4, snr_db=15, spread=1, **samples)
    untrained = ncjt.solve(problem, "unfolded", checkpoint=ncjt.UnfoldedModel(2, "nothing"))
    assert ncjt.solve(problem, "unfolded", checkpoint=path).wsr.mean() > untrained.wsr.mean()


@pytest.mark.parametrize(
    ("objective", "settings"),
    [
        ("sum", BAND | {"pilots": 2}),
        ("proportional", HARDENING | {"coherent": True, "nmse": 0.1}),
        ("max-min", BAND | {"coherent": [0, 1, 0], "max_antenna_power": 0.12}),
    ],
)
def test_a_step_scores_what_the_model_delivers_in_every_mode(objective, settings):
    problem, model = small(2, **settings), unguarded("fast")
    delivered = ncjt.rates(problem.truth, model(problem, objective=objective))
    torch.testing.assert_close(rates_by_layer(model, problem, "double", objective)[-1], delivered)
    steady = modes.Steady(6, outdated=False), modes.Steady(3, outdated=True)
    for seed, mode in enumerate([modes.Standard(2), modes.best_start, *steady]):
        with seeded(CPU, seed):
            rates = rates_by_layer(model, problem, "double", objective, mode)[-1]
        assert rates.shape == delivered.shape
        gradients = torch.autograd.grad(rates.sum(), list(model.parameters()), allow_unused=True)
        flat = torch.cat([x.flatten() for x in gradients if x is not None])
        assert flat.isfinite().all()
        assert flat.any()


@torch.no_grad()
def test_each_network_gets_its_own_best_start():
    problem, model = small(3, ap_antennas=2, snr_db=20, **BAND), ncjt.load_model("fast")

    def rates(part):
        with seeded(CPU, 0):
            return rates_by_layer(model, part, "double", "sum", modes.best_start)[-1]

    torch.testing.assert_close(rates(problem), torch.cat([rates(problem[[b]]) for b in range(3)]))


@torch.no_grad()
def test_an_outdated_answer_is_the_same_within_a_subband():
    rows = in_rows(small(2, **BAND))
    network, _, _ = set_up_layers(rows, "double", Objective.SUM)
    seen = []
    with seeded(CPU, 0):
        modes.Steady(3, outdated=True)(
            ncjt.load_model("fast"), network, lambda _, state, __: seen.append(state)
        )
    for state in seen:
        beams = state.beams.unflatten(0, (2, 5))
        torch.testing.assert_close(beams[:, [0, 2]], beams[:, [1, 3]])


def test_the_samples_of_a_network_are_clipped_together():
    # The three networks have norms of 1, 5 and 50.
    gradient = torch.tensor([0.0, 1, 3, 4, 48, 14]).view(6, 1, 1, 1, 1)
    assert clip_outliers(gradient, 2).flatten().tolist() == pytest.approx([0, 1, 3, 4, 14.4, 4.2])


def test_each_part_of_a_mixture_draws_from_its_own_ranges():
    band = {
        "tones": (4, 6),
        "subband": (1, 3),
        "delay_spread_ns": (1e-3, 2e-3),
        "objective": "max-min",
    }
    book = {"draws": (2, 3), "bound": "hardening", "group_size": 3, "square_share": 1, "pilots": 4}
    book |= {"wrap_around": True, "serve_by_pilot": True, "objective": "proportional"}
    source = Synthetic(TrainingConfig(**TINY_TRAINING | BRIEF, mixture=[{}, band, book]))
    found = {"sum": set(), "max-min": set(), "proportional": set()}
    for problem, objective, *_ in (source.batch(step, 0) for step in range(60)):
        found[objective].add((problem.samples, problem.subband, problem.bound))
        if objective == "max-min":  # such short delays leave the band flat
            torch.testing.assert_close(*problem.channels[:, :2].unbind(1), rtol=1e-2, atol=0)
        if objective == "proportional":  # each UE has a pilot of its own
            assert problem.serving.all()
            assert problem.coherent.tolist() == [0, 0, 0]
    assert found["sum"] == {(1, 1, "instantaneous")}
    assert found["proportional"] == {(2, 1, "hardening"), (3, 1, "hardening")}
    tones, subbands, _ = map(set, zip(*found["max-min"], strict=True))
    assert (tones, subbands) == ({4, 5, 6}, {1, 2, 3})


def test_automatic_batches_shrink_with_the_samples():
    sizes = {"aps": 4, "ues": 8, "ap_antennas": 16, "ue_antennas": 2}
    plain, band = (Synthetic(TrainingConfig(**sizes, tones=n)).batch(0, 0) for n in (None, 4))
    assert len(band.problem) == len(plain.problem) // 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tones": 4, "mixture": [{"draws": 2}]}, "only one of tones and draws"),
        ({"subband": (1, 4)}, "subband needs tones"),
        ({"bound": "hardening"}, "needs draws"),
        ({"draws": 2, "spacing_khz": 30}, "spacing_khz needs tones"),
        ({"tones": 2, "delay_spread_ns": (0, 9)}, "delay_spread_ns"),
        ({"serve_by_pilot": True}, "needs pilots"),
        ({"wrap_around": True, "propagation": "pairs"}, "needs the usual propagation"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ncjt.InputError, match=message):
        TrainingConfig(**settings)


@pytest.mark.slow
def test_a_mixture_resumes_and_does_not_depend_on_workers(tmp_path):
    kinds = [BAND | {"objective": "proportional"}, HARDENING | {"coherent": True, "pilots": 2}]
    shares = {"shallow_share": 0.2, "steady_share": 0.3, "starts_share": 0.3, "learn": "graph"}
    settings = BRIEF | shares | {"mixture": kinds, "steps": 6, "validation_size": 8}

    class Crash(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 3:
                raise InterruptedError

    run(tmp_path / "b", **settings)
    with pytest.raises(InterruptedError):
        run(tmp_path / "c", {"callbacks": [Crash()]}, workers=1, **settings)
    train(out=tmp_path / "c", resume=True, workers=0)
    assert same_weights(tmp_path / "b" / "last.ckpt", tmp_path / "c" / "last.ckpt")
    assert version(tmp_path / "c") == 5


def test_an_own_module_trains_on_a_problem_file_with_samples(tmp_path):
    class Relaxed(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.step = torch.nn.Parameter(torch.ones(()))

        def forward(self, problem):
            start = ncjt.solve(problem, "ezf").precoders
            moved = start + self.step * (ncjt.iterate(problem, start) - start)
            return ncjt.make_feasible(problem, moved)

    ncjt.save_problem(small(3, nmse=0.1, **BAND), file := str(tmp_path / "own.npz"))
    batch = FromFile(TrainingConfig(), file).batch(0, 0).problem
    assert (len(batch), batch.samples, batch.subband) == (2, 5, 2)
    train(model=Relaxed(), channels=file, out=tmp_path / "run", trainer=QUIET, **BRIEF)
    assert ncjt.load_model(tmp_path / "run" / "last.ckpt", into=Relaxed()).step != 1
    assert version(tmp_path / "run") == 5


def test_a_range_of_subbands_keeps_a_files_subcarriers(tmp_path):
    np.save(file := str(tmp_path / "H.npy"), small(3, tones=4).channels.numpy())
    read = {"layout": "batch subcarrier ap ue ue_ant ap_ant", "snr_db": 10}
    source = FromFile(TrainingConfig(channels=file, read=read, subband=(1, 2)), file)
    problems = [source.batch(step, 0).problem for step in range(30)]
    assert {(problem.samples, problem.subband) for problem in problems} == {(4, 1), (4, 2)}
    with pytest.raises(ncjt.InputError, match="one network of 12 samples"):
        FromFile(TrainingConfig(channels=file, read=read, bound="hardening"), file)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--tones 2 4 --subband 1 2", {"tones": [2, 4], "subband": [1, 2]}),
        pytest.param("--wideband", {"tones": [16, 16]}, marks=pytest.mark.slow),
        ("--bound hardening --wrap-around", {"draws": [50, 50], "wrap_around": True}),
    ],
)
def test_the_flags(flags, expected, tmp_path):
    sizes = "--aps 2 --ues 2 --ap-antennas 2 --ue-antennas 1 --layers 1 --steps 1"
    main(["train", "--out", str(tmp_path), "--validation-size=1", *sizes.split(), *flags.split()])
    assert expected.items() <= read_settings(tmp_path / "config.yaml").items()


def test_version_5_of_the_run_folder_resumes_with_its_samples(tmp_path):
    folder = shutil.copytree(FIXTURES / "run-v5", tmp_path / "run")
    with pytest.raises(ncjt.InputError, match=r"subband is None, but .* had \[2, 2\]"):
        train(out=folder, resume=True, subband=None)
    train(out=folder, resume=True, steps=6)
    record = torch.load(folder / "last.ckpt", weights_only=True)["unfolded_ncjt"]["training"]
    assert (record["step"], record["config"]["tones"]) == (6, [3, 4])
    assert version(folder) == 5


@pytest.mark.parametrize("options", [BAND, BAND | {"coherent": True}, HARDENING], ids=str)
def test_the_memory_estimate_covers_the_graph(options):
    problem = ncjt.Scenario(4, 8, 64, 2, 2, **options).sample(1, 0)
    model, kept = ncjt.UnfoldedModel(3), {}

    def note(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        rates_by_layer(model, problem, "double")
    assert 1 < step_bytes(model, problem, "double") / sum(x.nbytes() for x in kept.values()) < 2.5
