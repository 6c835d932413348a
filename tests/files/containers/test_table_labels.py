"""A table's labels are never read as data in silence, nor its data left out as labels."""

import warnings

import numpy as np
import pytest

import unfolded_ncjt as ncjt
from unfolded_ncjt.files.containers.text import read_table

from common import gaussian, warns

H = gaussian(np.random.default_rng(0), 3, 4).round(3)
NAMES = ["a1", "a2", "a3", "a4"]
MASK = np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]])
INTEGERS = np.array([[3, -2, 7, 1], [4, 0, -5, 2], [-1, 6, 2, 9]])


def text(rows, delimiter=","):
    return "".join(delimiter.join(str(c).strip("()") for c in row) + "\n" for row in rows)


def beside(left, table, right=()):
    rows = [list(row) for row in table]
    rows = [[label, *row] for label, row in zip(left, rows, strict=True)] if len(left) else rows
    return [[*row, label] for label, row in zip(right, rows, strict=True)] if len(right) else rows


def read(contents, tmp_path):
    """The array, and all warnings as one text."""
    path = tmp_path / "t.csv"
    path.write_text(contents)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = read_table(path).read()
    return table, " ".join(str(warning.message) for warning in caught)


LABELLED = {
    "named ids": lambda h: [["ue", *NAMES], *beside([1, 2, 3], h)],
    "ids with gaps": lambda h: [["User ID", *NAMES], *beside([17, 4, 230], h)],
    "ids of another name": lambda h: [["imsi", *NAMES], *beside([4, 17, 230], h)],
    "ids last": lambda h: [[*NAMES, "ue"], *beside([], h, [0, 1, 2])],
    "two columns of ids": lambda h: [["ap", "ue", *NAMES], *beside([1] * 3, beside([1, 2, 3], h))],
    "a number sign": lambda h: [["#", *NAMES], *beside([1, 2, 3], h)],
    "times": lambda h: [["time_s", *NAMES], *beside([0.0, 0.1, 0.2], h)],
    "pandas": lambda h: [["", 0, 1, 2, 3], *beside([0, 1, 2], h)],
    "pandas, filtered": lambda h: [["", 0, 1, 2, 3], *beside([2, 5, 9], h)],
    "pandas, twice": lambda h: [["", "Unnamed: 0", *NAMES], *beside(range(3), beside(range(3), h))],
    "pandas, named": lambda h: [["ant", 1, 2, 3, 4], ["ue", *[""] * 4], *beside([1, 2, 3], h)],
    "R": lambda h: [[f'"{n}"' for n in NAMES], *beside(['"1"', '"2"', '"3"'], h)],
    "a header in a comment": lambda h: [["# ue", *NAMES], *beside([1.0, 2.0, 3.0], h)],
    "a total": lambda h: [["ue", *NAMES], *beside([1, 2, 3, "Total"], [*h, h.sum(0)])],
    "two summaries": lambda h: beside([*"ABC", "mean", "std"], [*h, h.mean(0), h.std(0)]),
    "a total without id": lambda h: [["ue", *NAMES], *beside([1, 2, 3, ""], [*h, h.sum(0)])],
    "a column of means": lambda h: [[*NAMES, "Mean"], *beside([], h, h.mean(1))],
    "margins": lambda h: [
        ["ue", *NAMES, "All"],
        *beside([1, 2, 3, "All"], [*h, h.sum(0)], [*h.sum(1), h.sum()]),
    ],
    "a closing line": lambda h: [
        ["ue", *NAMES],
        *beside(["UE0", "UE1", "UE2"], h),
        ["exported on Monday"],
    ],
    "a total in words": lambda h: beside([*"ABC", "Sum of all"], [*h, h.sum(0)]),
    "a sum of another name": lambda h: beside(["u1", "u2", "u3", "check"], [*h, h.sum(0)]),
    "ids in the middle": lambda h: [
        [*row[:2], label, *row[2:]] for label, row in zip(["ue", 1, 2, 3], [NAMES, *h], strict=True)
    ],
    "a closing count": lambda h: [*h, ["[3 rows x 4 columns]"]],
    "a closing date": lambda h: [*h, ["exported", "2024-05-01 12:00"]],
    "a setting above": lambda h: [["noise", 0.1], *h],
}
UNNAMED = {
    "from 0": lambda h: beside([0, 1, 2], h),
    "from 1": lambda h: beside([1, 2, 3], h),
    "as decimals": lambda h: beside([1.0, 2.0, 3.0], h),
    "last": lambda h: beside([], h, [1, 2, 3]),
    "with gaps": lambda h: beside([101, 105, 230], h),
    "a numeric header": lambda h: [[1, 2, 3, 4], *h],
    "both": lambda h: [[0, 1, 2, 3, 4], *beside([1, 2, 3], h)],
    "a header without corner": lambda h: [[0, 1, 2, 3], *beside([0, 1, 2], h)],
    "a row of sums": lambda h: [*h, h.sum(0).round(3)],
    "a column of means": lambda h: beside([], h, h.mean(1).round(3)),
}


@pytest.mark.parametrize("table", [H, H.real, INTEGERS], ids=["complex", "real", "integers"])
@pytest.mark.parametrize("kind", LABELLED)
def test_named_labels_are_left_out_with_a_warning(kind, table, tmp_path):
    found, notes = read(text(LABELLED[kind](table)), tmp_path)
    np.testing.assert_array_equal(found, table)
    assert "left out" in notes
    assert "read as data" not in notes


@pytest.mark.parametrize("delimiter", [",", " "])
@pytest.mark.parametrize("table", [H, H.real], ids=["complex", "real"])
@pytest.mark.parametrize("kind", UNNAMED)
def test_unnamed_labels_are_left_out_with_a_warning(kind, table, delimiter, tmp_path):
    found, notes = read(text(UNNAMED[kind](table), delimiter), tmp_path)
    np.testing.assert_array_equal(found, table)
    assert "left out" in notes


@pytest.mark.parametrize(
    "table",
    [
        MASK,
        MASK[:2],
        MASK[:2, :2],
        [[1, 0, 0], [0, 1, 1], [1, 1, 1]],
        INTEGERS,
        [[1], [2], [3]],
        [[0, 1, 2, 3]],
        [[1, 0.5], [1, 0.25], [1, 2]],
        beside([1, 1, 1], H),
        beside([0, 0, 0], H.real),
        [H[0], H[0], H[0], H[0]],
        [*H, 0 * H[0]],
    ],
)
@pytest.mark.parametrize("header", [False, True])
def test_data_is_kept_in_silence(table, header, tmp_path):
    names = [[f"a{n}" for n in range(len(table[0]))]] if header else []
    found, notes = read(text([*names, *table]), tmp_path)
    np.testing.assert_array_equal(found, table)
    assert not notes


@pytest.mark.parametrize(
    "table",
    [
        beside([1, 2, 3], INTEGERS),
        [[1, 2, 3], [0.5, 1.5, 2]],
        [H[0], H[1], H[0] + H[1]],
        [*INTEGERS, INTEGERS.sum(0)],
    ],
)
def test_what_may_be_either_is_kept_with_a_warning(table, tmp_path):
    found, notes = read(text(table), tmp_path)
    np.testing.assert_array_equal(found, table)
    assert "is read as data" in notes


@pytest.mark.parametrize(
    "rows",
    [
        MASK.astype(bool),
        np.where(MASK, "TRUE", "FALSE"),
        [["", 0, 1, 2], *beside([0, 1, 2], MASK.astype(bool))],
        [[0, 1, 2], *MASK.astype(bool)],
        [[0, 1, 2], *MASK],
        [["UE", "UE", "UE"], *MASK],
        beside([1, 2, 3], MASK.astype(bool)),
        beside(["AP 1", "AP 2", "AP 3"], MASK),
        [["ap", "ue1", "ue2", "ue3"], *beside([0, 1, 2], MASK)],
    ],
)
def test_masks(rows, tmp_path):
    np.testing.assert_array_equal(read(text(rows), tmp_path)[0], MASK)


@pytest.mark.parametrize(
    "contents", ["1\n2\n3", "w\n1\n2\n3", ",0\n0,1\n1,2\n2,3", '"x"\n"1" 1\n"2" 2\n"3" 3']
)
def test_weights_that_count_are_kept(contents, tmp_path):
    assert read(contents, tmp_path)[0].tolist() == [[1], [2], [3]]


def test_a_title_between_spaces_names_no_axes(tmp_path):
    found, _ = read("# time frequency channel response\n" + text(H.real, " "), tmp_path)
    np.testing.assert_array_equal(found, H.real)


def test_a_flag_beside_channels_is_no_antenna(tmp_path):
    found, _ = read(text(beside([], H, [True, False, True])), tmp_path)
    np.testing.assert_array_equal(found, H)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([*beside(["UE 0", "UE 1"], H[:2]), ["UE 2", H[2, 0]]], "line 3 has 1 entries"),
        ([*H[:2], ["NA"] * 4], "line 3 has 'NA'"),
        ([*H[:2], [*H[2, :3], "error"]], "line 3 has 'error'"),
        ([H[0], ["second part"], *H[1:]], "line 2 has 'second part'"),
        (beside([], H, ["NA"] * 3), "line 1 has 'NA' in column 5"),
    ],
)
def test_faulty_data_is_not_taken_for_a_label(rows, message, tmp_path):
    with pytest.raises(ncjt.InputError, match=message):
        read(text(rows), tmp_path)


@pytest.mark.parametrize("delimiter", ["\t", "  "])
def test_the_numbers_of_julia(delimiter, tmp_path):
    rows = [[f"{h.real} {'-' if h.imag < 0 else '+'} {abs(h.imag)}im" for h in row] for row in H]
    np.testing.assert_array_equal(read(text(rows, delimiter), tmp_path)[0], H)


def test_parts_in_two_labelled_files(tmp_path):
    real, imag = tmp_path / "re.csv", tmp_path / "im.csv"
    real.write_text(text([["ue", *NAMES], *beside([1, 2, 3], H.real)]))
    imag.write_text(text([["ue", *NAMES], *beside([1, 2, 3], H.imag)]))
    with warns("counts the rows"):
        problem = ncjt.load_problem(real, "ue ap_ant", imag=imag, noise_power=1)
    np.testing.assert_array_equal(problem.channels[0, 0, :, 0], H)
    imag.write_text(text([["ue", *NAMES], *beside([3, 2, 1], H.imag[::-1])]))
    with warns("the rows"), pytest.raises(ncjt.InputError, match="in another order"):
        ncjt.load_problem(real, "ue ap_ant", imag=imag, noise_power=1)
