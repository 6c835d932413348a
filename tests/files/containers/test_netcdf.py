"""netCDF files, with their named dimensions, packed numbers and missing entries."""

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file

import unfolded_ncjt as ncjt

from foreign_files import save_netcdf

COUNTS = np.random.default_rng(0).integers(-100, 100, (4, 3, 2, 2))
H = COUNTS[..., 0] + 1j * COUNTS[..., 1]
SIZES = {"cycle": 4, "host": 3, "user": 2, "ri": 2}
AXES = ("cycle", "host", "user")
LAYOUT = "batch ap ue"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "csi.nc"


def write(path, variables, sizes=SIZES, version=1):
    """Each variable is given as its dimensions, its values and its attributes."""
    with netcdf_file(path, "w", version=version) as file:
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, (dimensions, values, attributes) in variables.items():
            stored = file.createVariable(name, values.dtype, dimensions)
            stored[:] = values
            for attribute, value in attributes.items():
                setattr(stored, attribute, value)


def write_4(path, variables):
    with h5py.File(path, "w") as file:
        file.attrs["_NCProperties"] = np.bytes_("version=2")
        for name, (_, values, attributes) in variables.items():
            file[name] = values
            for attribute, value in attributes.items():
                is_text = isinstance(value, str)
                file[name].attrs[attribute] = np.bytes_(value) if is_text else [value]


def read(path, layout=LAYOUT, **options):
    return ncjt.load_problem(path, layout, snr_db=10, **options).channels[..., 0, 0].numpy()


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("cycles", [4, None])
def test_the_parts_of_a_testbed_beside_its_labels(path, version, cycles):
    variables = {
        "cycle": (["cycle"], np.arange(4, dtype="i2"), {}),
        "host": (["host", "ri"], np.full((3, 2), b"A"), {}),
        "csi_real": (AXES, H.real, {"_FillValue": np.nan}),
        "csi_imag": (AXES, H.imag, {"_FillValue": np.nan}),
    }
    write(path, variables, SIZES | {"cycle": cycles}, version)
    parts = {"variable": "csi_real", "imag": "csi_imag"}
    np.testing.assert_array_equal(read(path, **parts), H)
    np.testing.assert_array_equal(read(path, networks=slice(1, 3), **parts), H[1:3])
    over = r"\[4, 3, 2\]( real)? over \(cycle, host, user\)"
    with pytest.raises(ncjt.InputError, match=f"several arrays: csi_.... {over}, csi_.... {over}."):
        read(path)
    with pytest.raises(ncjt.InputError, match=f"{over}, and its axis order is never guessed"):
        read(path, None, **parts)


def test_parts_whose_dimensions_are_in_another_order(path):
    square = H[0, :2]
    write(path, {"re": (["user", "ri"], square.real, {}), "im": (["ri", "user"], square.imag, {})})
    with pytest.raises(ncjt.InputError, match=r"over \(user, ri\) and .* over \(ri, user\)"):
        read(path, "ap ue", variable="re", imag="im")


@pytest.mark.parametrize("save", [write, write_4])
@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (COUNTS.astype("i2"), {}, H),
        (COUNTS.astype("i2"), {"scale_factor": 0.25, "add_offset": 2}, H / 4 + 2 + 2j),
        (COUNTS.astype("f4"), {"scale_factor": 0.5}, H / 2),
        ((COUNTS + 128).astype("i1"), {"_Unsigned": "true", "add_offset": -128}, H),
    ],
)
def test_packed_numbers(path, save, stored, attributes, expected):
    save(path, {"H": ((*AXES, "ri"), stored, attributes)})
    np.testing.assert_array_equal(read(path, f"{LAYOUT} re_im"), expected)


@pytest.mark.parametrize("save", [write, write_4])
@pytest.mark.parametrize(
    ("kind", "mark", "attributes"),
    [
        ("f8", 9.969209968386869e36, {}),
        ("f4", 9.969209968386869e36, {}),
        ("i2", -32767, {"scale_factor": 0.5}),
        ("i2", 999, {"_FillValue": np.int16(999)}),
        ("f4", -999.9, {"missing_value": np.float64(-999.9), "_FillValue": np.float32(1e9)}),
    ],
)
def test_a_missing_entry_is_never_taken_for_a_channel(path, save, kind, mark, attributes):
    stored = COUNTS.astype(kind)
    stored[3, 1, 0, 1] = mark
    save(path, {"H": ((*AXES, "ri"), stored, attributes)})
    with pytest.raises(ncjt.InputError, match=r"^H\[3, 1, 0, 1\] in .*csi.nc is nan, but"):
        read(path, f"{LAYOUT} re_im")
    expected = H[:3] * attributes.get("scale_factor", 1)
    np.testing.assert_array_equal(read(path, f"{LAYOUT} re_im", networks=3), expected)


def test_an_attribute_with_the_name_of_a_field_of_the_reader(path):
    with netcdf_file(path, "w") as file:
        file.mood = "uplink"
        file.createDimension("_pfnc_complex", 2)
        file.createDimension("host", 3)
        file.createVariable("H", "d", ["host", "_pfnc_complex"])[:] = COUNTS[0, :, 0]
    path.write_bytes(path.read_bytes().replace(b"mood", b"mode"))
    np.testing.assert_array_equal(read(path, "ap"), H[:1, :, :1])


def test_cdf_5_is_refused_with_advice(path):
    path.write_bytes(b"CDF\5" + bytes(44))
    with pytest.raises(ncjt.InputError, match="CDF-5; convert it with nccopy -k nc4"):
        read(path)


def test_a_file_that_is_cut_anywhere(path):
    save_netcdf(path, {"H": H[:1]})
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(ncjt.InputError, match=r"truncated|empty"):
            read(path)
