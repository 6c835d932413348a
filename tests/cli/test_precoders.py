"""`ncjt evaluate --precoders` scores what the file holds, or says why it cannot."""

import shlex
from pathlib import Path

import einops
import numpy as np
import pytest
import torch

from unfolded_ncjt.cli import main
from unfolded_ncjt.evaluation.report import Report

from common import gaussian
from foreign_files import SAVERS, cells, save_npz, save_v5, save_v73

RANDOM = np.random.default_rng(0)
H = gaussian(RANDOM, 2, 5, 3, 4, 2, 6)
V = gaussian(RANDOM, 2, 5, 3, 4, 6, 2) / 12
NAMES = "batch subcarrier ap ue ue_ant ap_ant"
OWN = "batch subcarrier ap ue ap_ant stream"


def wsr(channels, precoders):
    """The mean sum rate at noise 0.1, where the APs' signals add in power."""
    received = np.einsum("...iknm,...ilmd->...klind", channels, precoders)
    each = np.einsum("...klind,...klipd->...klnp", received, received.conj())
    total = each.sum(-3) + 0.1 * np.eye(channels.shape[-2])
    rest = total - np.einsum("...kknp->...knp", each)
    return np.log2(np.linalg.det(total).real / np.linalg.det(rest).real).sum(-1).mean()


@pytest.fixture
def score(tmp_path, monkeypatch, capsys):
    """Run the command, and give the WSR of the last precoders, or None, with its messages."""
    monkeypatch.chdir(tmp_path)
    rows = []
    monkeypatch.setattr(Report, "write", lambda report, _: rows.extend(report.rows))

    def run(flags, layout=NAMES):
        line = f"evaluate h --layout '{layout}' --methods mrt --noise-power 0.1 {flags}"
        status = main(shlex.split(line))
        return None if status else pytest.approx(rows[-1]["wsr"]), capsys.readouterr().err

    save_npz(Path("h"), {"H": H})
    return run


@pytest.mark.parametrize("save", SAVERS)
def test_real_precoders_bring_a_warning_and_take_an_imaginary_part(score, save):
    save(Path("re"), {"V": V.real})
    save(Path("im"), {"V": V.imag})
    flags = f"--precoders re --precoders-layout '{OWN}'"
    found, said = score(flags)
    assert found == wsr(H, V.real)
    assert "precoders in re are purely real" in said
    assert score(f"{flags} --precoders-imag im") == (wsr(H, V), "")


def test_parts_that_are_variables(score):
    save_v5(Path("h"), {"H": H, "Vr": V.real, "Vi": V.imag})
    flags = f"--variable H --precoders-layout '{OWN}'"
    assert "add --precoders-imag Vi" in score(f"{flags} --precoders h:Vr")[1]
    for parts in ("Vr --precoders-imag Vi", "mine=h:Vr --precoders-imag h:Vi"):
        assert score(f"{flags} --precoders {parts}") == (wsr(H, V), "")


@pytest.mark.parametrize(
    ("layout", "own"),
    [
        ("ap_ant ue_ant ue ap subcarrier batch", "ap_ant stream ue ap subcarrier batch"),
        (NAMES, OWN),
    ],
)
def test_without_a_layout_they_follow_the_channels(score, layout, own):
    save_npz(Path("h"), {"H": einops.rearrange(H, f"{NAMES} -> {layout}")})
    save_npz(Path("v"), {"V": einops.rearrange(V, f"{OWN} -> {own}")})
    assert score("--precoders v", layout) == (wsr(H, V), "")


def test_the_default_layout_stays_where_the_channels_order_fits_too(score):
    channels, precoders = H[0, :, :, :3], V[0, :, :, :3]
    save_npz(Path("h"), {"H": channels.swapaxes(1, 2)})
    save_npz(Path("v"), {"V": precoders})
    found, said = score("--precoders v", "batch ue ap ue_ant ap_ant")
    assert found == wsr(channels, precoders)
    assert '--precoders-layout "batch ue ap ap_ant stream"' in said


def test_merged_axes_and_several_files(score):
    for b in range(2):
        save_npz(Path(f"v{b}"), {"V": V[b].reshape(5, 3, 2, 2, 2, 3, 2)})
    layout = "batch subcarrier ap ue ue ap_ant ap_ant stream"
    assert score(f"--precoders 'v?' --precoders-layout '{layout}'") == (wsr(H, V), "")


@pytest.mark.parametrize("networks", ["", "--networks 2", "--networks 7"])
@pytest.mark.parametrize(
    ("precoders", "layout", "message"),
    [
        (np.tile(V, (1, 2, 1, 1, 1, 1))[:, :8], OWN, "8 subcarriers against the channels' 5"),
        (V.swapaxes(0, 1), OWN, "2 subcarriers against the channels' 5"),
        (V, OWN.replace("subcarrier", "time"), "subcarriers against"),
        (np.concatenate([V[0], V[1], V[0, :2]]), OWN.replace("subcarrier", ""), "subcarriers"),
    ],
)
def test_other_subcarriers_are_refused(score, networks, precoders, layout, message):
    save_npz(Path("v"), {"V": precoders})
    found, said = score(f"--precoders v --precoders-layout '{layout}' {networks}")
    assert found is None
    assert "the precoders in v" in said
    assert message in said


def test_folded_precoders_and_the_first_networks(score):
    save_npz(Path("v"), {"V": V.reshape(10, 3, 4, 6, 2)})
    assert score("--precoders v") == (wsr(H, V), "")
    found, said = score("--precoders v --networks 5")
    assert found == wsr(H[0], V[0])
    assert "the first 5 are used" in said


def save_lists(path, variables):
    rows = variables["V"].tolist()
    torch.save([[torch.tensor(x).squeeze() if x.size else None for x in row] for row in rows], path)


@pytest.mark.parametrize("save", [save_v5, save_v73, save_lists])
@pytest.mark.parametrize("antennas", [(6, 6, 6), (6, 3, 4)])
def test_cells_with_their_own_numbers_of_streams_or_none(score, save, antennas):
    streams = np.array([[0, 1, 2, 0], [1, 0, 0, 0], [1, 1, 0, 0]])
    rows = np.arange(6) < np.array(antennas)[:, None, None]
    kept = V[0, 0] * rows[..., None] * (np.arange(2) < streams[..., None, None])
    save_v5(Path("h"), {"H": cells((3, 4), lambda i, k: H[0, 0, i, k, :, : antennas[i]])})
    grid = cells((3, 4), lambda i, k: kept[i, k, : antennas[i], : streams[i, k]])
    grid[0, 0] = np.empty((0, 0))
    save(Path("v"), {"V": grid})
    links = "ap ue ue_ant ap_ant"
    for flags in ("", "--precoders-layout 'ap ue ap_ant stream'"):
        assert score(f"--precoders v {flags}", links) == (wsr(H[0, 0], kept), "")
    grid[2, 1] = grid[2, 1][:-1]
    save(Path("v"), {"V": grid})
    found, said = score(f"--precoders v {flags}", links)
    assert found is None
    assert f"AP 2 and UE 1 is for {antennas[2] - 1} antennas" in said
    assert "channels" not in said


def test_a_long_table_names_its_own_axes(score):
    save_npz(Path("h"), {"H": H[0, 0]})
    rows = [f"{m},{k},{d},{i},{x.real},{x.imag}" for (i, k, m, d), x in np.ndenumerate(V[0, 0])]
    Path("v.csv").write_text("\n".join(["ap_ant,ue,stream,ap,real,imag", *rows]))
    assert score("--precoders v.csv", "ap ue ue_ant ap_ant") == (wsr(H[0, 0], V[0, 0]), "")
