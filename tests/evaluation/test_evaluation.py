"""`ncjt.evaluate` on methods of every kind, and the command on a user's precoders."""

import csv
import json
import re

import numpy as np
import pytest
import scipy.io
import torch
from scipy import stats

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main
from unfolded_ncjt.evaluation import device_check

import textbook
from common import Steered, arrays, random_model, small

PROBLEM = small(5, ap_antennas=4)


def by_label(report):
    return {row["method"]: row for row in report.rows}


def textbook_wsr(problem, precoders):
    networks = zip(*arrays(problem), np.asarray(precoders), strict=True)
    return np.array([w @ textbook.rates(h, p, noise) for h, noise, _, w, _, p in networks])


def textbook_lsa(problem):
    networks = zip(*arrays(problem), strict=True)
    return np.stack([textbook.lsa(h, n, s, p, w, 8, 4) for h, n, p, w, s in networks])


def test_every_kind_of_method_is_scored_alike():
    module, stored = Steered(dropout=0.5), ncjt.solve(PROBLEM, "mrt")
    methods = {
        "numpy": textbook_lsa,
        "solver": "rwmmse-lsa",
        "pair": ("rwmmse", {"max_iterations": 2}),
        "dict": {"method": "rwmmse", "max_iterations": 2},
        "module": module,
        "ours": ncjt.load_model("fast"),
        "array": stored.precoders.numpy(),
        "solution": lambda problem: ncjt.solve(problem, "mrt"),
    }
    report = ncjt.evaluate(PROBLEM, methods)
    assert module.training
    short = ncjt.solve(PROBLEM, "rwmmse", max_iterations=2).precoders
    with torch.no_grad():
        precoders = [textbook_lsa(PROBLEM), ncjt.solve(PROBLEM).precoders, short, short]
        precoders += [module.eval()(PROBLEM), methods["ours"](PROBLEM), *2 * [stored.precoders]]
    wsr = {label: textbook_wsr(PROBLEM, p) for label, p in zip(methods, precoders, strict=True)}
    assert report.reference == "solver"
    for label, row in by_label(report).items():
        assert (row["feasible"], row["violations"]) == (1, "")
        assert row["wsr"] == pytest.approx(wsr[label].mean())
        assert row["share"] == pytest.approx(wsr[label].mean() / wsr["solver"].mean())
    low, high = stats.ttest_rel(wsr["numpy"], wsr["solver"]).confidence_interval(0.95)
    row, expected = by_label(report)["numpy"], pytest.approx(((low + high) / 2, (high - low) / 2))
    assert (row["difference"], row["difference_ci95"]) == expected
    assert report.difference("numpy", "solver") == expected


def spoil(index, factor):
    def method(problem):
        precoders = ncjt.solve(problem, "mrt").precoders
        precoders[index] *= factor
        return precoders

    return method


@pytest.mark.parametrize(
    ("method", "violations", "share"),
    [
        (spoil(1, 1.01), "power", 0.8),
        (spoil(slice(2), np.nan), "not finite", 0.6),
        (("mrt", {"stream_limit": False}), "streams", 0),
        (lambda p: ncjt.solve(p.replace(serving=~p.serving), "mrt"), "serving", 0),
    ],
)
def test_an_infeasible_answer_is_marked_everywhere(method, violations, share, tmp_path):
    out = tmp_path if violations == "power" else None
    report = ncjt.evaluate(PROBLEM, {"mrt": "mrt", "mine": method}, out=out)
    honest, mine = report.rows
    assert (mine["violations"], mine["feasible"]) == (violations, pytest.approx(share))
    assert "mine (infeasible)" in str(report)
    if out:
        assert mine["wsr_feasible"] == pytest.approx(honest["wsr"]) != mine["wsr"]
        assert json.loads((out / "results.json").read_text())["summary"] == report.rows
        assert "mine (infeasible)" in (out / "wsr_vs_time.csv").read_text()


def test_coherent_answers_are_judged_as_coherent():
    (row,) = ncjt.evaluate(PROBLEM, {"cjt": ("cjt", {"max_iterations": 3})}).rows
    expected = ncjt.solve(PROBLEM, "cjt", max_iterations=3).wsr.mean().item()
    assert (row["mode"], row["feasible"], row["wsr"]) == ("cjt", 1, pytest.approx(expected))


def test_a_function_cannot_change_the_networks_and_gets_them_as_given():
    def vandal(problem):
        precoders = ncjt.solve(problem, "mrt").precoders
        assert precoders.ndim == 4
        problem.channels.numpy()[:] = 0
        return precoders

    first, second = ncjt.evaluate(PROBLEM[0], {"vandal": vandal, "mrt": "mrt"}).rows
    assert first["wsr"] == second["wsr"] > 0


@pytest.mark.parametrize(
    ("methods", "options", "message"),
    [
        (["rwmse"], {}, "did you mean 'rwmmse'"),
        ({"a": ("ezf", {"tolerance": 1})}, {}, "unknown ezf option"),
        ({"a": 3}, {}, "must be a name, a"),
        ({"a\nb": "ezf"}, {}, "one line of text"),
        ({}, {}, "map labels to methods"),
        ({"a": lambda p: p.channels}, {}, "the answer of 'a' has shape"),
        ({"a": lambda p: None}, {}, "the answer of 'a' must hold numbers"),
        (["ezf"], {"reference": "efz"}, "unknown reference"),
        ({"a": PROBLEM.channels.mT}, {"snr_db": [0, 5]}, "for one SNR"),
    ],
)
def test_bad_entries_are_refused(methods, options, message):
    with pytest.raises(ncjt.InputError, match=message):
        ncjt.evaluate(PROBLEM, methods, **options)


@pytest.mark.slow
def test_the_command_takes_methods_and_precoders_as_matlab_saves_them(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    problem = small(5, ue_antennas=1)
    solution = ncjt.solve(problem, "mrt")
    ncjt.save_problem(problem, "h.mat")
    ncjt.save_solution(solution, "ours.npz")
    beams = solution.precoders[..., 0].numpy()  # MATLAB drops the last axis
    scipy.io.savemat("w.mat", {"W": beams, "loud": 2 * beams})
    line = "evaluate h.mat --methods mrt rwmmse:max-iterations=2,accelerate=true --out e"
    stored = ["--precoders=ours.npz", "--precoders=+mine=w.mat:W", "--precoders=w.mat:loud"]
    assert main([*line.split(), *stored]) == 0
    with (tmp_path / "e" / "results.csv").open() as stream:
        rows = {row["method"]: row for row in csv.DictReader(stream)}
    assert len(rows) == 5
    for label in ("mrt", "ours", "'+mine"):
        assert float(rows[label]["wsr"]) == pytest.approx(solution.wsr.mean().item())
    assert "loud is infeasible (power) in 100.0%" in capsys.readouterr().out

    scipy.io.savemat("stacked.mat", {"W": beams.transpose(1, 3, 2, 0).reshape(30, 4, 5)})
    line = ["evaluate", "h.mat", "--methods", "mrt", "--precoders", "stacked.mat", "--out", "s"]
    assert main(line) == 2
    assert "see --precoders-layout" in capsys.readouterr().err
    assert main([*line, "--precoders-layout", "(ap ap_ant) ue batch"]) == 0
    assert json.loads((tmp_path / "s" / "results.json").read_text())["summary"][1]["share"] == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torch.jit.*")
def test_the_benchmark_times_a_compiled_step_and_checks_its_gradient(tmp_path, capsys, monkeypatch):
    ncjt.save_model(random_model(1), tmp_path / "model.pt")
    line = ["benchmark", "--networks=8", "--device=cpu", f"--checkpoint={tmp_path / 'model.pt'}"]
    assert main([*line, "--compile", "aot_eager"]) == 0
    assert re.search(r"torch.compile, aot_eager .* yes .\nCompiling took", capsys.readouterr().out)
    monkeypatch.setattr(torch, "compile", lambda loss, **_: lambda problem: 2 * loss(problem))
    with pytest.raises(SystemExit, match="1"):
        main([*line, "--compile"])
    assert main([*line, "--compile", "inducter"]) == 2
    assert "did you mean 'inductor'" in capsys.readouterr().err


def test_the_benchmark_passes_a_sound_device_and_fails_a_faulty_one(monkeypatch, capsys):
    monkeypatch.setattr(device_check, "REPEATS", 1)
    assert main(["benchmark", "--networks=2", "--device=cpu"]) == 0
    assert capsys.readouterr().out.count(" yes |") == 6

    def faulty(problem, *method, **options):
        noise = problem.noise_power * (2 if options.get("precision") == "single" else 1)
        return ncjt.solve(problem.replace(noise_power=noise), *method, **options)

    monkeypatch.setattr(device_check, "solve", faulty)
    with pytest.raises(SystemExit, match="1"):
        main(["benchmark", "--networks=2", "--device=cpu"])
    assert capsys.readouterr().out.count(" NO |") == 1
