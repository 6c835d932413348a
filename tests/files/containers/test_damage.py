"""Truncated and pickled files are refused, and an interrupted write loses nothing."""

import errno
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.files.containers import detection

from common import small
from foreign_files import SAVERS

LAYOUT = "batch ap ue ue_ant ap_ant"


@pytest.mark.parametrize("save", SAVERS)
@pytest.mark.parametrize("kept", [0, 0.02, 0.5, 0.95])
def test_a_truncated_file(save, kept, tmp_path):
    path = tmp_path / "file"
    save(path, {"H": small().channels.numpy()})
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ncjt.InputError, match=r"truncated|empty"):
        ncjt.load_problem(path, LAYOUT)


class Marker:
    """Leaves a file behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_pickles_are_never_loaded(tmp_path):
    marker = Marker(tmp_path / "unpickled")
    np.save(tmp_path / "a.npy", np.array([marker, marker]))
    np.savez(tmp_path / "b.npz", channels=np.array([marker, marker]))
    torch.save({"H": marker}, tmp_path / "c.pt")
    (tmp_path / "d.pkl").write_bytes(pickle.dumps(marker))
    for name in ("a.npy", "b.npz", "c.pt", "d.pkl"):
        with pytest.raises(ncjt.InputError, match="pickled"):
            ncjt.load_problem(tmp_path / name, LAYOUT)
    with pytest.raises(ncjt.InputError, match="pickled"):
        ncjt.load_model(tmp_path / "c.pt")
    assert not marker.path.exists()


def test_an_interrupted_write_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    path = tmp_path / "p.npz"
    ncjt.save_problem(small(), path)
    before = path.read_bytes()

    def interrupted(stream, **_):
        stream.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ncjt.save_problem(small(seed=1), path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("fault", [IndexError, KeyError, ValueError, TypeError, RuntimeError])
@pytest.mark.parametrize("save", SAVERS)
def test_a_fault_of_the_reader_is_not_called_damage(save, fault, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise fault("a slip")

    path = tmp_path / "file"
    save(path, {"H": small().channels.numpy()})
    for reader in ("flatten", "npy_variable", "npz_variables", "netcdf_variables"):
        monkeypatch.setattr(detection, reader, fail)
    with pytest.raises(ncjt.InputError, match=f"failed with {fault.__name__} .*a slip") as caught:
        ncjt.load_problem(path, LAYOUT)
    assert not re.search("truncated|damaged", str(caught.value).replace(str(path), ""))
    assert isinstance(caught.value.__cause__, fault)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (AttributeError("a slip"), "failed with AttributeError"),
        (MemoryError(), "not enough memory"),
        (OSError(errno.EIO, "Input/output error"), "cannot read .*Input/output"),
    ],
)
def test_a_checkpoint_is_not_blamed_for_other_faults(fault, message, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise fault

    torch.save({}, tmp_path / "model.pt")
    monkeypatch.setattr(torch, "load", fail)
    with pytest.raises(ncjt.InputError, match=message):
        ncjt.load_model(tmp_path / "model.pt")
