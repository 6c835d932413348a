"""Work is accepted with twice the memory that it takes, and refused with less than it takes.

The peaks are those that `python -m benchmarks.memory` recorded.
"""

from functools import cache

import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt import methods
from unfolded_ncjt.support import memory


class Accepted(Exception):
    """The work has passed its check."""


@cache
def coherent_subbands():
    return ncjt.Scenario(tones=273, subband=4, coherent=True).sample(1, 0)


def leave(monkeypatch, megabytes):
    monkeypatch.setattr(memory, "free_bytes", lambda *_: int(megabytes * 1e6))


@pytest.mark.parametrize(
    ("method", "options", "megabytes"),
    [
        ("ezf", {}, 372),
        ("l-mmse", {}, 531),
        ("mmse", {}, 1106),
        ("rwmmse", {}, 1113),
        ("wmmse", {"backend": "torch", "objective": "proportional"}, 1492),
        ("rwmmse-lsa", {}, 1128),
        ("rwmmse-lsa", {"backend": "torch"}, 1504),
        ("unfolded", {}, 490),
    ],
)
def test_a_band_of_coherent_subbands(method, options, megabytes, monkeypatch):
    def stop(*_):
        raise Accepted

    problem = coherent_subbands()
    monkeypatch.setattr(methods, "_solve_chunk", stop)
    leave(monkeypatch, 2 * megabytes)
    with pytest.raises(Accepted):
        ncjt.solve(problem, method, **options)
    leave(monkeypatch, megabytes)
    with pytest.raises(ncjt.InputError, match="needs about"):
        ncjt.solve(problem, method, **options)


@pytest.mark.parametrize(
    ("method", "options", "advice"),
    [("rwmmse-lsa", {}, "moves=False"), ("unfolded", {"layers": "auto"}, "a number of layers")],
)
def test_a_search_asks_for_its_memory_when_it_begins(method, options, advice, monkeypatch):
    crowded = ncjt.Scenario(6, 8, 2, 2, cluster_size=1, snr_db=30).sample(1, 0)
    monkeypatch.setattr(memory, "UNCHECKED_BYTES", 0)
    leave(monkeypatch, 0)
    with pytest.raises(ncjt.InputError, match=f"the search .*needs about .*; give {advice}"):
        ncjt.solve(crowded, method, **options)


def test_chunks_leave_room_for_the_answer(monkeypatch):
    leave(monkeypatch, 300)
    runs = memory.chunks(100, 10**7, torch.device("cpu"), spared=2 * 10**8)
    assert {run.stop - run.start for run in runs} == {5}


def test_a_table_is_judged_by_its_cells_and_not_its_bytes(tmp_path, monkeypatch):
    (tmp_path / "H.csv").write_text(("1," * 499 + "1\n") * 500)
    leave(monkeypatch, 33)
    with pytest.raises(ncjt.InputError, match=r"needs about .* save it as \.npy"):
        ncjt.load_problem(tmp_path / "H.csv", "batch ue", snr_db=10)
