"""Tables of numbers as programs and spreadsheets write them."""

import numpy as np
import pytest

import unfolded_ncjt as ncjt

from common import warns

TABLE = np.array([[1.5 + 2j, -0.25 - 1j, 3], [1j, 2e-3 - 4.5j, -7 + 0.5j]])
COMMAS = "1.5+2i,-0.25-1i,3+0i\n0+1i,0.002-4.5i,-7+0.5i\n"
SEMICOLONS = "1,5+2i;-0,25-i;3\r\ni;2E-03-4,5i;-7+0,5i\r\n"


def read(contents, tmp_path, layout="ue ap_ant"):
    path = tmp_path / "h.csv"
    path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return ncjt.load_problem(path, layout, noise_power=1).channels[0, 0, :, 0].numpy()


@pytest.mark.parametrize(
    "contents",
    [
        COMMAS,
        SEMICOLONS,
        COMMAS.replace(",", " "),
        COMMAS.replace(",", "\t").replace("i", "j"),
        COMMAS.replace("\n", ",\r"),
        COMMAS.replace("\n", ";\n").replace(",", ", "),
        COMMAS.replace(",", " ").replace(".", ","),
        "   1.5 + 2i  -0.25 - 1i   3\n   0 + 1i   0.002 - 4.5i  -7 + 0.5i\n",
        "# from savetxt\n (1.5e+00+2.0e+00j)  (-2.5e-01+-1j) (3+0j)\n (0+1j) (2e-3-4.5j) (-7+.5j)",
        "(1.5,2) (-0.25,-1) (3,0)\n(0,1) (0.002,-4.5) (-7,0.5)",
        '"1,5+2i","-0,25-i",3\ni,"0,002-4,5i","-7+0,5i"',
        "\ufeffsep=;\nAntenna 1;Antenna 2;Antenna 3\n;;\n" + SEMICOLONS + "\n\n",
        "Channels of the test bed\n\ni,j,k\n" + COMMAS,
        "ue,a,b,c\n" + "".join(f"UE {k},{line}\n" for k, line in enumerate(COMMAS.split())),
        COMMAS.replace("\n", ",checked\n", 1),
        SEMICOLONS.replace(";", "\t").encode("utf-16"),
        ("Kanäle;b;c\n" + SEMICOLONS).encode("cp1252"),
    ],
)
def test_the_same_table(contents, tmp_path):
    np.testing.assert_array_equal(read(contents, tmp_path), TABLE)


@pytest.mark.parametrize("header", [",0,1,2", "ue,0,1,2", ",a,b,c"])
def test_the_labels_of_pandas_are_not_channels(header, tmp_path):
    lines = [header, *(f"{k},{line}" for k, line in enumerate(COMMAS.split()))]
    with warns("counts the"):
        np.testing.assert_array_equal(read("\n".join(lines), tmp_path), TABLE)


def test_one_column_with_decimal_commas(tmp_path):
    assert read("1,5+2,5i\n3,5-1i\n", tmp_path, "ap_ant").tolist() == [[1.5 + 2.5j, 3.5 - 1j]]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (COMMAS.replace("1.5+2i", "1.5+2x"), r"line 1 has '1.5\+2x' in column 1"),
        (COMMAS.replace("0.002-4.5i", ""), "line 2 has nothing in column 2"),
        (COMMAS + "1i,2i\n", "line 3 has 2 entries, but line 1 has 3"),
        (COMMAS.replace("1.5+2i", "#DIV/0!"), "line 1 has '#DIV/0!'"),
        (COMMAS.replace("3+0i", "(3)"), "in column 3"),
        ("1.234,5+2i;3\n4;5i", "line 1"),
        ("Dear reader,\nthis is a letter.", "no row of numbers"),
        (COMMAS.replace("3+0i", "NaN"), "must be finite"),
    ],
)
def test_what_is_no_table_is_refused_with_its_place(contents, message, tmp_path):
    with pytest.raises(ncjt.InputError, match=message):
        read(contents, tmp_path)
