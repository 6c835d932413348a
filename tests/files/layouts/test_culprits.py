"""An error about a file has the file's own names, shapes, indices and lines."""

from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.cli import main

from foreign_files import (
    SAVERS,
    cells,
    save_hdf5,
    save_npy,
    save_npz,
    save_v5,
    save_v73,
    struct_array,
)

MATLAB = [save_v5, save_v73]
LINK = "ue_ant ap_ant"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ones(*shape, at=None, value=np.nan, dtype=complex):
    array = np.full(shape, 1 + 1j if dtype is complex else 1, dtype)
    if at is not None:
        array[at] = value
    return array


def refusal(path, layout, **options):
    noise = {} if any(name.startswith("noise") for name in options) else {"noise_power": 1}
    with pytest.raises(ncjt.InputError) as caught:
        ncjt.load_problem(path, layout, **noise, **options)
    return str(caught.value)


@pytest.mark.parametrize("save", MATLAB)
def test_structs_whose_channels_do_not_go_together(save):
    save(Path("f"), {"ue": struct_array((1, 2), lambda _, k: {"H": ones(2, 3 + 2 * k)})})
    assert refusal("f", f"ue {LINK}") == (
        "ue(2).H in f has shape [2, 5], but ue(1).H in f has [2, 3]; they are from one AP, so must "
        "agree in ap_ant"
    )


@pytest.mark.parametrize("save", MATLAB)
@pytest.mark.parametrize(
    ("odd", "layout", "message"),
    [
        (ones(4, 3), f"ap ue {LINK}", "H{2,3} in f has shape [4, 3], but H{1,3} in f has [2, 3]; "),
        (ones(2, 5), f"ue ap {LINK}", "H{2,3} in f has shape [2, 5], but H{1,3} in f has [2, 3]; "),
        (ones(2, 3, 4), f"ap ue {LINK} batch", "[2, 3, 4], but H{1,1} in f has [2, 3]; all must"),
        (ones(2, 4), f"batch ue {LINK}", "H{2,3} in f has shape [2, 4], but H{1,1} in f has [2,"),
        (ones(4, 3), "ap ue ue ap_ant", "[4, 3], but H{1,3} in f has [2, 3]; all APs must have"),
        (ones(4, 3), "ap ue ap ap_ant", "[4, 3], but H{2,1} in f has [2, 3]; they must not diff"),
        (ones(2, 3, 4), f"ap ue {LINK}", "H{2,3} in f: layout 'ue_ant ap_ant' names 2 axes, but"),
        (ones(0, 0), f"ap ue {LINK}", "H{2,3} in f is empty"),
        (ones(2, 3, at=(0, 2)), f"ap ue {LINK}", "H{2,3}(1,3) in f is (nan+0j), but"),
        (ones(2, 3), "ap ue ap_ant", "Its parts are stacked, and H{1,1} in f has shape [2, 3]"),
    ],
)
def test_one_odd_cell(save, odd, layout, message):
    save(Path("f"), {"H": cells((2, 3), lambda *at: odd if at == (1, 2) else ones(2, 3))})
    assert message in refusal("f", layout)


@pytest.mark.parametrize("save", MATLAB)
@pytest.mark.parametrize(
    ("users", "bad", "message"),
    [
        (3, None, "data{2}.user.channel in f has shape [3] cells of [2, 3, 2], but data{1}.user"),
        (2, (1, 2, 0), "data{2}.user{2}.channel(2,3,1) in f is (nan"),
    ],
)
def test_structs_within_cells(save, users, bad, message):
    def station(_, i):
        def user(_, k):
            return {"channel": ones(2, 3, 2, at=bad if (i, k) == (1, 1) else None)}

        return {"user": cells((1, users if i else 2), user)}

    save(Path("f"), {"data": cells((1, 2), station)})
    found = refusal("f", "deepmimo", variable="data.user.channel", subcarriers=2)
    assert found.startswith(message)


@pytest.mark.parametrize("save", SAVERS)
@pytest.mark.parametrize("options", [{}, {"networks": slice(2, 4)}, {"cluster_size": 1}])
def test_an_entry_that_is_not_finite(save, options):
    save(Path("f"), {"H": ones(3, 2, 5, at=(2, 0, 3), value=np.inf)})
    entry = "H(3,1,4)" if save in MATLAB else "array[2, 0, 3]" if save is save_npy else "H[2, 0, 3]"
    assert refusal("f", "ap_ant ue batch", **options).startswith(f"{entry} in f is (inf+0j), but")


def test_the_entry_is_one_of_the_networks_that_were_asked_for():
    save_hdf5(Path("f"), {"re": ones(6, 2, at=([0, 4], 1), dtype=float), "im": np.ones((6, 2))})
    found = refusal("f", "batch ue", variable="re", imag="im", networks=slice(3, 6))
    assert found.startswith("re[4, 1] in f with im[4, 1] in f is (nan+1j)")


@pytest.mark.parametrize(
    ("second", "layout", "message"),
    [
        (ones(2, 5), f"ue {LINK}", "H in f2 has shape [2, 5], but H in f1 has [2, 3]; they are"),
        (ones(2, 5), "batch ap_ant", "H in f2 has shape [2, 5], which does not go with the [2, 3]"),
        (ones(4, 3, at=(1, 2)), "batch ap_ant", "H[1, 2] in f2 is (nan"),
        (ones(2, 3, at=(1, 2)), "batch ue ap_ant", "H[1, 2] in f2 is (nan"),
        (ones(2, 3), "batch ap ue ap_ant", "H in f1 to H in f2: layout"),
    ],
)
def test_several_files(second, layout, message):
    save_npz(Path("f1"), {"H": ones(2, 3)})
    save_npz(Path("f2"), {"H": second})
    assert refusal("f?", layout).startswith(message)


def test_matches_of_a_pattern_and_lists():
    save_npz(Path("f"), {"ue1": ones(2, 3), "ue2": ones(2, 5)})
    assert refusal("f", f"ue {LINK}", variable="ue*").startswith("ue2 in f has shape [2, 5], but")
    torch.save([{"H": torch.from_numpy(ones(2, 3 + 2 * k))} for k in range(2)], "f")
    assert refusal("f", f"ue {LINK}").startswith("[1]/H in f has shape [2, 5], but [0]/H in f")
    with pytest.raises(ncjt.InputError, match=r"^channels\[1\] has shape \[2, 5\], but channels\["):
        ncjt.import_channels([ones(2, 3), ones(2, 5)], f"ue {LINK}")


@pytest.mark.parametrize(
    ("text", "layout", "message"),
    [
        ("A title\n\nue,a,b\n1,1+2j,2j\n2,3j,nan\n", "ue ap_ant", "line 5, column 3 ('b') in f is"),
        (
            "ue,antenna,re,im\n2,1,1,2\n1,2,nan,2\n1,1,1,2\n2,2,1,2\n",
            "ap_ant ue",
            "the value of line 3 in f is",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*left out")
def test_tables_give_their_lines(text, layout, message):
    Path("f").write_text(text)
    assert refusal("f", layout).startswith(message)


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("weights", [[1, 2, -3]], "X(1,3) in s is -3, but it must not be negative"),
        ("noise_power", [[1, 0.0, 3]], "X(1,2) in s is 0.0, but it must be positive"),
        ("noise_power_dbm", [[1, np.nan, 3]], "X(1,2) in s is nan, but"),
        ("serving", [[1, 1], [1, 1], [2, 1]], "X(3,1) in s is 2, but it must be true or false"),
        ("max_antenna_power", [[np.inf, 1, np.nan, 1]], "X(1,3) in s is nan, but"),
        ("coherent", [[0, 0.5]], "X(1,2) in s is 0.5, but it must be a whole number"),
        ("weights", [[1, 2, 3, 4, 5]], "X in s: weights has shape [1, 5], which does not"),
        ("true_channels", ones(3, 2, 4, at=(2, 1, 0)), "X(3,2,1) in s is (nan"),
        ("true_channels", ones(3, 2, 5), "X in s: true_channels has shape [3, 2, 5], but channels"),
    ],
)
@pytest.mark.parametrize("source", ["X", "s:X"])
def test_side_inputs(name, values, message, source):
    save_v5(Path("s"), {"H": ones(3, 2, 4), "X": np.array(values)})
    assert refusal("s", "ue ap ap_ant", variable="H", **{name: source}).startswith(message)


def test_side_inputs_that_are_stored_with_their_channels():
    def ue(_, k):
        return {"H": ones(2, 3), "weights": np.array(1 - 2 * k)}

    save_v5(Path("f"), {"ue": struct_array((1, 2), ue)})
    assert refusal("f", f"ue {LINK}").startswith("ue(2).weights in f is -1, but")
    save_npz(Path("f1"), {"H": ones(2, 3), "weights": np.ones(2)})
    save_npz(Path("f2"), {"H": ones(2, 3)})
    assert refusal("f?", "batch ue ap_ant").endswith("H in f2 has none")


def test_problem_files():
    save_npz(Path("f1"), {"channels": ones(1, 2, 1, 3)})
    save_npz(Path("f2"), {"channels": ones(1, 2, 1, 3), "weights": np.array([1, -1])})
    assert refusal("f?", None).startswith("weights[1] in f2 is -1, but")
    save_npz(Path("f2"), {"channels": ones(1, 2, 1, 4)})
    assert refusal("f?", None) == (
        "f2 has other sizes than f1: its channels have shape [1, 2, 1, 4], against [1, 2, 1, 3]"
    )


def test_precoders(capsys):
    save_v5(Path("f"), {"H": ones(2, 3), "V": ones(3, 2, at=(2, 0))})
    flags = ["--variable", "H", "--layout", "ue ap_ant", "--noise-power", "1", "--methods", "mrt"]
    assert main(["evaluate", "f", *flags, "--precoders", "V", "--precoders-layout", "ap_ant ue"])
    assert "V(3,1) in f is (nan+0j), but it must be finite" in capsys.readouterr().err
