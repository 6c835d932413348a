"""Every side input is read the same way, from every source and in every layout."""

import re
import shlex
from pathlib import Path

import einops
import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main

from common import gaussian, warns
from foreign_files import SAVERS, cells, save_npy, save_npz, save_v5, save_v73, struct_array

RANDOM = np.random.default_rng(0)
H = gaussian(RANDOM, 2, 5, 3, 4, 6)
NAMES = "batch subcarrier ap ue ap_ant"
SIZES = dict(zip(NAMES.split(), H.shape, strict=True))
OWN = {
    "noise_power": "ue",
    "noise_power_dbm": "ue",
    "max_power": "ap",
    "max_power_dbm": "ap",
    "weights": "ue",
    "serving": "ap ue",
    "error_power": "ap ue",
}


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def channels_as(layout, channels=H):
    return einops.rearrange(channels, f"{NAMES} -> {layout}")


def draw(name, axes):
    """Values with those axes, and what `Problem` should then hold."""
    values = RANDOM.uniform(1, 2, [SIZES[axis] for axis in axes.split()])
    values = values < 1.7 if name == "serving" else values
    pattern = f"{axes} -> (batch subcarrier) {OWN[name]}"
    full = einops.repeat(values, pattern, batch=2, subcarrier=5)
    return values, 10 ** (full / 10 - 3) if name.endswith("_dbm") else full


def read(path, layout, **options):
    noise = {} if any("noise" in name for name in options) else {"noise_power": 1}
    return ncjt.load_problem(path, layout, **noise | options)


def assert_holds(problem, name, expected):
    np.testing.assert_allclose(getattr(problem, name.removesuffix("_dbm")), expected, rtol=1e-12)


@pytest.mark.parametrize("name", OWN)
@pytest.mark.parametrize("save", SAVERS)
@pytest.mark.parametrize(
    "layout", [NAMES, pytest.param("ap_ant ue subcarrier ap batch", marks=pytest.mark.slow)]
)
def test_each_source_follows_the_layout_less_the_axes_it_lacks(name, save, layout):
    channels, noise = channels_as(layout), {} if "noise" in name else {"noise_power": 1}
    for extra in ("", "batch", "subcarrier", "batch subcarrier"):
        kept = f"{OWN[name]} {extra}".split()
        values, expected = draw(name, " ".join(a for a in layout.split() if a in kept))
        save(Path("h"), {"H": channels})
        save(Path("x"), {"X": values})
        problems = [
            read("h", layout, **{name: "x"}),
            read("h", layout, **{name: values}),
            ncjt.import_channels(channels, layout, **noise, **{name: Path("x")}),
        ]
        if save is not save_npy:
            save(Path("named"), {"H": channels, "X": values})
            save(Path("stored"), {"H": channels, name: values})
            problems += [
                read("named", layout, **{name: "X"}),
                read("h", layout, **{name: "named:X"}),
                read("h", layout, **{name: "stored"}),
                ncjt.load_problem("stored", layout, **noise),
            ]
        for problem in problems:
            assert_holds(problem, name, expected)
        assert_holds(read("h", layout, networks=slice(3, 8), **{name: "x"}), name, expected[3:8])


@pytest.mark.parametrize("name", OWN)
def test_tables_on_the_command_line(name):
    layout = "subcarrier ue ap_ant ap batch"
    save_npy(Path("h"), {"H": channels_as(layout)})
    values, expected = draw(name, " ".join(OWN[name].split()[::-1]))
    flags = f"--{name.replace('_', '-')} x.csv" + " --noise-power 1" * ("noise" not in name)
    for table in [values] if values.ndim == 2 else [values[None], values[:, None]]:
        Path("x.csv").write_text("\n".join(",".join(map(str, row)) for row in table))
        assert main(shlex.split(f"generate h --layout '{layout}' {flags} --out p.npz")) == 0
        assert_holds(ncjt.load_problem("p.npz"), name, expected)


@pytest.mark.parametrize(
    "pattern",
    [
        "(cell user) ap -> cell user ap",
        "(cell user) ap -> (cell user) ap",
        "(cell user) ap -> ap (cell user)",
        "(cell user) ap -> cell user ap 1 1",
    ],
)
def test_merged_axes_may_stay_apart_or_be_merged(pattern):
    channels = channels_as("ue ap ap_ant (batch subcarrier)").reshape(2, 2, 3, 6, 10)
    values, expected = draw("error_power", "ue ap")
    error = einops.rearrange(values, pattern, cell=2)
    save_npz(Path("h"), {"H": channels, "C": error, "weights": [[1, 2], [3, 4]]})
    problem = read("h", "ue ue ap ap_ant batch", error_power="C")
    assert_holds(problem, "error_power", expected)
    assert problem.weights[0].tolist() == [1, 2, 3, 4]


def test_a_preset_with_brackets_and_an_axis_of_size_one():
    book = channels_as("(ap ap_ant) (batch subcarrier) ue")
    error = RANDOM.uniform(size=(3, 10, 4))
    save_v5(Path("h"), {"H": book, "C": error, "p": [[1], [2], [3]], "noise_power_dbm": -94})
    with warns("noise_power_dbm is ignored"):
        problem = ncjt.load_problem(
            "h", "cell-free-book", sizes={"ap": 3}, error_power="C", max_power="p"
        )
    assert_holds(problem, "error_power", error.swapaxes(0, 1))
    assert problem.max_power[9].tolist() == [1, 2, 3]
    per_ue = read("h", "(ap ap_ant) batch ue", variable="H", sizes={"ap": 3}, error_power=error[:1])
    assert_holds(per_ue, "error_power", np.repeat(error[0][:, None], 3, 1))


MASK = np.triu(np.ones((3, 3), bool))
SQUARE = H[0, 0, :, :3].swapaxes(0, 1)


@pytest.mark.parametrize("source", ["mask", "mask.npy", "'1,1,1;0,1,1;0,0,1'"])
def test_a_square_mask_keeps_a_row_per_ap_and_says_how_to_transpose_it(source, capsys):
    save_npz(Path("h"), {"H": SQUARE, "mask": MASK})
    np.save("mask.npy", MASK)
    line = (
        f"generate h --variable H --serving {source} --layout 'ue ap ap_ant' --snr-db 0 --out p.npz"
    )
    assert main(shlex.split(line)) == 0
    assert_holds(ncjt.load_problem("p.npz"), "serving", MASK[None])
    flags = re.search(r'transposed.* (--serving-layout "[^"]*")', capsys.readouterr().err)[1]
    for stated, expected in ((flags, MASK.T), ("--serving-layout 'ap ue'", MASK)):
        assert main(shlex.split(f"{line} {stated}")) == 0
        assert not capsys.readouterr().err
        assert_holds(ncjt.load_problem("p.npz"), "serving", expected[None])


def test_other_square_arrays():
    error = RANDOM.uniform(size=(3, 3))
    save_npz(Path("h"), {"H": SQUARE, "error_power": error, "C": error, "D": MASK | MASK.T})
    np.save("c.npy", error)
    with warns('--error-power-layout "ue ap"'):
        assert_holds(read("h", "ue ap ap_ant", variable="H"), "error_power", error[None])
    for source in ("C", "c.npy"):
        problem = read("h", "ue ap ap_ant", variable="H", error_power=source, serving="D")
        assert_holds(problem, "error_power", error.T[None])


def test_a_square_mask_in_each_struct():
    masks = np.stack([MASK, ~MASK.T | np.eye(3, dtype=bool), MASK.T, MASK])
    drops = struct_array((1, 4), lambda _, b: {"H": SQUARE, "serving": masks[b]})
    save_v5(Path("h"), {"drop": drops})
    with warns('--serving-layout "batch ue ap"'):
        assert_holds(read("h", "batch ue ap ap_ant"), "serving", masks)
    problem = read("h", "batch ue ap ap_ant", serving_layout="batch ue ap")
    assert_holds(problem, "serving", masks.swapaxes(1, 2))


def test_a_copy_of_all_weights_in_each_struct_may_be_one_for_each_network():
    ues = struct_array((1, 2), lambda _, k: {"H": H[:, 0, :, k], "weights": [1.0, 2.0]})
    save_v5(Path("h"), {"ue": ues})
    layout = "ue batch ap ap_ant"
    with warns('--weights-layout "ue batch"'):
        assert read("h", layout).weights.tolist() == [[1, 2], [1, 2]]
    assert read("h", layout, weights_layout="ue").weights.tolist() == [[1, 2], [1, 2]]
    assert read("h", layout, weights_layout="ue batch").weights.tolist() == [[1, 1], [2, 2]]


def test_structs_over_the_subcarriers_keep_their_own_values():
    noise = RANDOM.uniform(1, 2, (2, 5, 4))
    parts = struct_array((5, 1), lambda f, _: {"H": H[:, f], "noise_power": noise[:, f]})
    save_v5(Path("h"), {"s": parts})
    problem = ncjt.load_problem("h", "subcarrier batch ap ue ap_ant")
    assert_holds(problem, "noise_power", noise.reshape(10, 4))


@pytest.mark.parametrize("save", [save_v5, save_v73])
def test_powers_in_dbm_in_structs(save):
    ues = struct_array((4, 1), lambda k, _: {"H": H[0, 0, :, k], "noise_power_dbm": 10.0 * k})
    save(Path("h"), {"ue": ues, "max_power_dbm": np.array([[20], [30], [40]])})
    problem = ncjt.load_problem("h", "ue ap ap_ant")
    assert_holds(problem, "noise_power", [[1e-3, 1e-2, 1e-1, 1]])
    assert_holds(problem, "max_power", [[0.1, 1, 10]])
    assert_holds(ncjt.load_problem("h", "ue ap ap_ant", max_power=2), "max_power", [[2, 2, 2]])


def test_a_power_that_is_stored_twice_or_in_another_struct():
    save_v5(Path("h"), {"H": H[0, 0], "max_power": 0.1, "max_power_dbm": 20})
    assert_holds(read("h", "ap ue ap_ant"), "max_power", 0.1)
    save_v5(Path("h"), {"H": H[0, 0], "max_power": 2, "max_power_dbm": 20})
    with warns("disagree"):
        assert_holds(read("h", "ap ue ap_ant"), "max_power", 2)
    save_v5(Path("h"), {"H": H[0, 0], "params": {"max_power_dbm": 20}})
    with warns("give --max-power-dbm params.max_power_dbm"):
        assert_holds(read("h", "ap ue ap_ant"), "max_power", 1)
    assert_holds(read("h", "ap ue ap_ant", max_power_dbm="params.max_power_dbm"), "max_power", 0.1)


def test_several_files_of_unequal_length_with_their_own_side_files():
    flat, layout = channels_as("(batch subcarrier) ue ap ap_ant"), "batch ue ap ap_ant"
    masks = RANDOM.uniform(size=(10, 4, 3)) < 0.7
    for n, run in enumerate([slice(2), slice(2, 10)]):
        save_npz(Path(f"h{n}"), {"H": flat[run], "noise_power": n + 1.0})
        np.save(f"mask{n}.npy", masks[run])
        np.save(f"true{n}.npy", 2 * flat[run])
    np.save("all.npy", flat)
    for path, noise in (("h?", {}), ("all.npy", {"noise_power": [[1]] * 2 + [[2]] * 8})):
        problem = ncjt.load_problem(
            path, layout, serving="mask?.npy", true_channels="true?.npy", **noise
        )
        assert problem.noise_power[:, 0].tolist() == [1] * 2 + [2] * 8
        assert_holds(problem, "serving", masks.swapaxes(1, 2))
        assert_holds(problem, "true_channels", 2 * problem.channels)


def test_cells_over_the_networks_next_to_channels_that_have_them_last():
    masks = RANDOM.uniform(size=(10, 4, 3)) < 0.7
    channels = channels_as("ap_ant ue ap (batch subcarrier)")
    save_v5(Path("h"), {"H": channels, "D": cells((10, 1), lambda b, _: masks[b])})
    assert_holds(read("h", "ap_ant ue ap batch", serving="D"), "serving", masks.swapaxes(1, 2))


@pytest.mark.parametrize("save", SAVERS)
def test_true_channels_from_a_file_and_their_measured_error(save):
    layout, truth = "ue subcarrier ap_ant ap batch", H + 0.3 * gaussian(RANDOM, *H.shape)
    save(Path("h"), {"H": channels_as(layout)})
    save(Path("t"), {"T": channels_as(layout, truth)})
    save(Path("re"), {"T": truth.real})
    save(Path("im"), {"T": truth.imag})
    nmse = np.mean((abs(truth - H) ** 2).sum(-1) / (abs(truth) ** 2).sum(-1))
    apart = {"true_channels": "re", "true_channels_layout": NAMES}
    for options in ({"true_channels": "t"}, apart | {"true_channels_imag": "im"}):
        problem = read("h", layout, **options)
        assert_holds(problem, "true_channels", truth.reshape(10, 3, 4, 1, 6))
        assert f"mean NMSE of {nmse:.3g} " in ncjt.describe(problem)
    with warns("true channels are purely real"):
        read("h", layout, **apart)
    save(Path("t"), {"T": truth.swapaxes(0, 1)})
    with pytest.raises(ncjt.InputError, match="2 subcarriers, but channels has 5"):
        read("h", layout, true_channels="t", true_channels_layout=NAMES)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_problem_file_takes_side_files_too(suffix):
    flat = H.reshape(10, 3, 4, 1, 6)
    ncjt.save_problem(ncjt.Problem(flat, 1), f"p.{suffix}")
    values, expected = draw("serving", "ue ap")
    save_v5(Path("x"), {"D": values, "w": np.arange(4.0)[:, None], "T": 2 * flat})
    problem = ncjt.load_problem(
        f"p.{suffix}", serving="x:D", serving_layout="ue ap", weights="x:w", true_channels="x:T"
    )
    assert_holds(problem, "serving", expected)
    assert_holds(problem, "true_channels", 2 * flat)
    assert problem.weights[9].tolist() == [0, 1, 2, 3]


def test_a_long_table_names_its_own_axes():
    save_npy(Path("h"), {"H": SQUARE})
    rows = [f"{k},{i},{1 + i + 10 * k}" for k in range(3) for i in range(3)]
    Path("e.csv").write_text("\n".join(["ue,ap,value", *rows]))
    problem = read("h", "ap ue ap_ant", error_power="e.csv")
    assert_holds(problem, "error_power", 1 + np.arange(3)[None, :, None] + 10 * np.arange(3))


def test_a_noise_power_for_each_drop_is_read_with_a_warning():
    save_npz(Path("h"), {"H": H, "noise_power": [1, 2]})
    with warns('read as "batch"'):
        assert ncjt.load_problem("h", NAMES).noise_power[:, 3].tolist() == [1] * 5 + [2] * 5


def test_a_tensor_that_is_passed_keeps_its_gradient():
    power = torch.ones(3, requires_grad=True)
    ncjt.import_channels(H, NAMES, noise_power=1, max_power=power).max_power.sum().backward()
    assert power.grad.tolist() == [10, 10, 10]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"weights": np.ones(7)},
            r'does not broadcast to \[B, K\] = \[4, 4\].*"batch subcarrier ue"',
        ),
        ({"serving": np.ones((2, 3, 4))}, 'ambiguous; give --serving-layout "batch ap ue" or'),
        ({"serving": np.ones((3, 4)), "serving_layout": "ue ap"}, "3 entries along ue"),
        ({"weights": np.ones(3), "weights_layout": "ap"}, "weights has no axis ap"),
        ({"weights_layout": "ue"}, "there is no weights"),
        ({"max_power": "none"}, "no such file, and h has no variable 'none'"),
        ({"max_power": "x"}, "as in --max-power x:NAME"),
        ({"max_power": "x:c"}, "x has no variable 'c'"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(options, message):
    save_npz(Path("h"), {"H": H[:, :2]})
    save_npz(Path("x"), {"max_power_dbm": np.ones(3)})
    with pytest.raises(ncjt.InputError, match=message):
        read("h", NAMES, **options)


def test_training_reads_side_files(capsys):
    layout = "ap_ant ap ue batch"
    save_v5(Path("h"), {"H": channels_as("ap_ant ap ue (batch subcarrier)")})
    np.savetxt("p.txt", [20, 30, 40])
    line = f"train --channels h --layout '{layout}' --noise-power 1 --max-power-dbm p.txt"
    assert main(shlex.split(f"{line} --layers 1 --steps 1 --out run")) == 0
    assert "max power 0.1 to 10" in "".join(capsys.readouterr())
