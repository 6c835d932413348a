"""Version 6 of the solution file: further objectives, `feasible` and `receiver`."""

import dataclasses

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.files.own_formats.chunked import writing_in_chunks

from common import FIXTURES, defined_rates, small, warns


def assert_same(found, expected):
    for field in dataclasses.fields(expected):
        old, new = getattr(expected, field.name), getattr(found, field.name)
        assert torch.equal(old, new) if torch.is_tensor(old) else old == new, field.name


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_the_fixtures_open_whole(suffix):
    problem = ncjt.load_problem(FIXTURES / "problem-v4.npz")
    solution = ncjt.load_solution(FIXTURES / f"solution-v6.{suffix}")
    assert (solution.objective, solution.receiver) == ("least-power", "linear")
    np.testing.assert_allclose(solution.rates, defined_rates(problem, solution.precoders, "linear"))
    assert solution.feasible.tolist() == [True, False] == (solution.rates > 0.899).all(1).tolist()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("networks", [slice(None), 0], ids=["batch", "one"])
def test_a_solution_for_a_function_comes_back_without_it(tmp_path, suffix, networks):
    solution = ncjt.solve(small(2)[networks], objective=lambda r, p: r.sum(1) - p.sum(1))
    ncjt.save_solution(solution, path := tmp_path / f"s.{suffix}")
    assert_same(ncjt.load_solution(path), solution)
    assert solution.objective == "custom"


@pytest.mark.parametrize(("last_floor", "version"), [(1.0, 1), (99.0, 6)])
def test_only_a_missed_rate_needs_version_6_even_in_the_last_chunk(tmp_path, last_floor, version):
    problem = small(2)
    with (
        warns("not met" if version == 6 else None),
        writing_in_chunks(tmp_path / "s.npz", 2) as add,
    ):
        for number, floor in enumerate((1.0, last_floor)):
            add(ncjt.solve(problem[[number]], min_rates=floor))
    assert np.load(tmp_path / "s.npz")["format_version"] == version
    assert ncjt.load_solution(tmp_path / "s.npz").feasible.tolist() == [True, version == 1]
