"""Tables with one row for each coefficient."""

import numpy as np
import pytest

import unfolded_ncjt as ncjt
from unfolded_ncjt.files.precoders import load_precoders

from common import gaussian, warns

H = gaussian(np.random.default_rng(0), 2, 2, 3, 2, 11)
AXES = "batch ap ue ue_ant ap_ant"
PARTS = {"re": np.real, "im": np.imag}


def write(path, array, axes, parts=PARTS, label=lambda n: n + 1, edit=lambda rows: rows):
    """Write a long table whose rows and columns are shuffled."""
    generator = np.random.default_rng(1)
    rows = [
        [*map(label, index), *(part(array[index]) for part in parts.values())]
        for index in np.ndindex(array.shape)
    ]
    rows = edit(rows)
    rows = [[*axes.split(), *parts], *(rows[n] for n in generator.permutation(len(rows)))]
    order = generator.permutation(len(rows[0]))
    path.write_text("".join(",".join(str(row[c]) for c in order) + "\n" for row in rows))
    return path


def channels(path, layout=None, **options):
    return ncjt.load_problem(path, layout, noise_power=1, **options).channels.numpy()


@pytest.mark.parametrize("layout", [None, AXES, "ap_ant ue ue_ant batch ap time"])
@pytest.mark.parametrize(
    "axes",
    [
        AXES,
        AXES.upper(),
        "sample bs user rx tx",
        "Drop tx rx rx_ant tx_ant",
        "realization_id BaseStation UserIndex ueAntenna antenna",
    ],
)
def test_names_of_axes(axes, layout, tmp_path):
    np.testing.assert_array_equal(channels(write(tmp_path / "h.csv", H, axes), layout), H)


@pytest.mark.parametrize(
    ("parts", "warning"),
    [
        ({"Real": np.real, "Imag": np.imag}, None),
        ({"Re(H)": np.real, "h_im": np.imag}, None),
        ({"I": np.real, "Q": np.imag}, None),
        ({"h": complex}, None),
        ({"abs": abs, "phase_rad": np.angle}, None),
        ({"gain_dB": lambda h: 20 * np.log10(abs(h)), "phase_deg": lambda h: np.angle(h, 1)}, None),
        ({"magnitude": abs, "phase": np.angle}, "in radians"),
        ({"magnitude": abs, "angle": lambda h: np.angle(h, True)}, "in degrees"),
        (PARTS | {"distance": lambda h: 7.5, "note": lambda h: "ok"}, "no axis or part"),
        ({"h": complex, "distance": abs}, "'distance'.* is no axis or part"),
    ],
)
def test_names_of_parts(parts, warning, tmp_path):
    with warns(warning):
        np.testing.assert_allclose(channels(write(tmp_path / "h.csv", H, AXES, parts)), H)


@pytest.mark.parametrize(
    ("label", "warning"),
    [
        (int, None),
        (float, None),
        (lambda n: f"no. {n}", None),
        (lambda n: 5 * n + 100, "have gaps"),
        (lambda n: "abcdefghijk"[n], "in the order a, b"),
    ],
)
def test_kinds_of_ids(label, warning, tmp_path):
    with warns(warning):
        np.testing.assert_array_equal(channels(write(tmp_path / "h.csv", H, AXES, label=label)), H)


def test_the_header_of_savetxt(tmp_path):
    rows = [[k, m, h.real, h.imag] for (k, m), h in np.ndenumerate(H[0, 0, :, 0])]
    np.savetxt(tmp_path / "h.txt", rows, header="ue antenna re im")
    np.testing.assert_array_equal(channels(tmp_path / "h.txt"), H[:1, :1, :, :1])


def test_a_table_without_a_header_is_refused(tmp_path):
    rows = [[k, m, h.real, h.imag] for (k, m), h in np.ndenumerate(H[0, 0, :, 0])]
    np.savetxt(tmp_path / "h.txt", rows)
    with pytest.raises(ncjt.InputError, match="add a header"):
        channels(tmp_path / "h.txt", "ue ap_ant")


def test_a_guess_at_tx_is_told(tmp_path):
    with warns("'tx'.* is taken to be ap_ant; if not, call it ap"):
        found = channels(write(tmp_path / "h.csv", H[0, 0, :, 0], "ue tx"))
    np.testing.assert_array_equal(found, H[:1, :1, :, :1])


def test_rows_and_columns_follow_the_layout(tmp_path):
    path = write(tmp_path / "h.csv", H[0, 0, :, 0].T, "row col")
    np.testing.assert_array_equal(channels(path, "ap_ant ue"), H[:1, :1, :, :1])


def test_a_layout_of_other_axes_is_overruled_with_a_warning(tmp_path):
    with warns("as its columns say"):
        np.testing.assert_array_equal(channels(write(tmp_path / "h.csv", H, AXES), "ue ap_ant"), H)


def test_a_layout_for_the_columns_of_parts(tmp_path):
    path = write(tmp_path / "h.csv", H[0, 0, 0, 0], "antenna")
    np.testing.assert_array_equal(channels(path, "ap_ant re_im"), H[:1, :1, :1, :1])


def test_side_inputs(tmp_path):
    mask, weights = np.array([[1, 0, 1], [1, 1, 0]], bool), np.array([3, 1, 2])
    errors = np.array([0.25, 0.5])
    problem = ncjt.load_problem(
        write(tmp_path / "h.csv", H, AXES),
        noise_power=1,
        serving=write(tmp_path / "s.csv", mask.T, "user bs", {"value": bool}),
        weights=write(tmp_path / "w.csv", weights, "ue", {"weight": int}),
        error_power=write(tmp_path / "e.csv", errors, "ap", {"value": float}),
    )
    np.testing.assert_array_equal(problem.serving[1], mask)
    np.testing.assert_array_equal(problem.weights[1], weights)
    np.testing.assert_array_equal(problem.error_power[1, :, 0], errors)


def test_precoders(tmp_path):
    precoders = H.swapaxes(-1, -2)
    path = write(tmp_path / "v.csv", precoders, "sample ap ue antenna stream")
    np.testing.assert_array_equal(load_precoders(path, ncjt.Problem(H)), precoders)


def test_one_table_for_each_ap_and_part(tmp_path):
    for ap in range(2):
        for name, part in PARTS.items():
            write(tmp_path / f"{name}{ap}.csv", H[0, ap], "ue rx tx_ant", {name: part})
    found = channels(str(tmp_path / "re*"), "ap ue ap_ant ue_ant", imag=str(tmp_path / "im*"))
    np.testing.assert_array_equal(found, H[:1])


@pytest.mark.parametrize(
    ("axes", "edit", "message"),
    [
        ("ue antenna", lambda rows: rows[1:], "no row for ue=1, antenna=1; 1 of 33"),
        (
            "ue antenna",
            lambda rows: [*rows, rows[12]],
            r"lines \d+ and \d+ both give ue=2, antenna=2",
        ),
        ("ue antenna", lambda rows: [*rows, [1.5, 1, 0, 0]], "'1.5' in column .* which is no id"),
        ("ue antenna", lambda rows: [[1, 1, "x", 0], *rows[1:]], "has 'x' in column"),
        ("ue path", list, r"if column \d \('path'\) is an axis"),
        ("k m", list, "seem to be axes"),
        ("ue user", list, "do not name one axis each"),
        ("ue stream", list, "holds precoders"),
    ],
)
def test_refusals(axes, edit, message, tmp_path):
    with pytest.raises(ncjt.InputError, match=message):
        channels(write(tmp_path / "h.csv", H[0, 0, :, 0], axes, edit=edit), "ue ap_ant")
