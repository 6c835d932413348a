"""Comparisons under constraints and further objectives."""

import csv
import json

import pytest
import torch

import unfolded_ncjt as ncjt

from common import small

METHODS = {"ezf": "ezf", "solver": "rwmmse-lsa"}


def rows_of(report):
    return {row["method"]: row for row in report.rows}


def test_methods_are_compared_on_the_networks_that_both_have_met(tmp_path):
    problem = small(6)
    plain = ncjt.solve(problem, "ezf")
    floor = float(plain.rates.amin(1).quantile(0.5))
    met = plain.rates.amin(1) >= floor
    best = ncjt.solve(problem, min_rates=floor).wsr
    report = ncjt.evaluate(problem, METHODS, min_rates=floor, out=tmp_path)
    ezf, solver = rows_of(report).values()
    assert (ezf["met"], solver["met"]) == (0.5, 1)
    assert ezf["value"] == pytest.approx(float(plain.wsr[met].mean()))
    assert ezf["share"] == pytest.approx(float(plain.wsr[met].mean() / best[met].mean()))
    difference = float((plain.wsr - best)[met].mean())
    assert report.difference("ezf", "solver")[0] == pytest.approx(difference)
    with (tmp_path / "wsr_by_network.csv").open() as file:
        cells = [row["value"] for row in csv.DictReader(file) if row["method"] == "ezf"]
    assert [cell != "" for cell in cells] == met.tolist()
    assert "Met" in str(report) and "Met" in (tmp_path / "results.tex").read_text("utf-8")


def test_a_method_that_meets_nothing_has_no_value(tmp_path):
    silent = {"silent": lambda p: 0 * p.channels.mH, "solver": "rwmmse-lsa"}
    report = ncjt.evaluate(small(2), silent, min_rates=1.0, snr_db=[10, 20], out=tmp_path)
    row = report.rows[0]
    assert (row["met"], row["value"], row["share"], row["difference"]) == (0, None, None, None)
    json.loads((tmp_path / "results.json").read_text("utf-8"), parse_constant=pytest.fail)


def test_under_least_power_a_share_is_the_references_power_over_the_methods():
    problem = small(2, snr_db=20)
    least = ncjt.solve(problem, objective="least-power", min_rates=0.5).value.mean()
    ezf = rows_of(ncjt.evaluate(problem, METHODS, objective="least-power", min_rates=0.5))["ezf"]
    full = ncjt.solve(problem, "ezf").precoders.abs().square().sum() / 2
    assert ezf["value"] == pytest.approx(float(full))
    assert ezf["share"] == pytest.approx(float(least / full))


def test_own_functions_with_values_for_each_network_judge_every_method():
    problem, caps = small(3), torch.tensor([[0.5], [1.0], [99.0]])
    functions = {
        "objective": lambda r, p: r.log().sum(1),
        "constraints": lambda r, p: caps - p.sum(1, keepdim=True),
    }
    ezf, solver = rows_of(ncjt.evaluate(problem, METHODS, **functions)).values()
    assert ezf["met"] == pytest.approx(1 / 3) and solver["met"] == 1
    assert ezf["value"] == pytest.approx(float(ncjt.solve(problem, "ezf").rates[2].log().sum()))


def test_the_pilots_share_is_refused_with_constraints():
    with pytest.raises(ncjt.InputError, match="divide min_rates by"):
        ncjt.evaluate(small(2), METHODS, min_rates=1.0, pilot_share=0.1)
