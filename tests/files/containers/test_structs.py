"""Structs, cells, links and odd variables, from MATLAB, Octave and h5py."""

import struct

import h5py
import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.io import savemat

import unfolded_ncjt as ncjt

from common import FIXTURES, gaussian, warns
from foreign_files import cells, save_v5, save_v73, struct_array

OCTAVE = FIXTURES / "octave"
PLACES = np.fromfunction(lambda i, k, n, m: 10 * i + k + 11 + 1j * (10 * n + m + 11), (2,) * 4)
"""What make.m calls H."""
H = gaussian(np.random.default_rng(0), 6, 3, 4, 2, 5)
LINKS = "ap ue ue_ant ap_ant"
MATLAB = [save_v5, save_v73]


def read(path, layout=LINKS, **options):
    return ncjt.load_problem(path, layout, **({"noise_power": 1} | options))


@pytest.mark.parametrize("file", ["hdf5.mat", "v7.mat"])
class TestFilesThatOctaveWrote:
    @pytest.mark.parametrize("variable", ["H", "cells", "link.H", "data.user.channel", "s.H"])
    def test_every_form_has_the_same_channels(self, file, variable):
        np.testing.assert_array_equal(read(OCTAVE / file, variable=variable).channels[0], PLACES)

    def test_a_square_matrix_is_not_transposed(self, file):
        problem = read(OCTAVE / file, "ue ap_ant", variable="square")
        np.testing.assert_array_equal(problem.channels[0, 0, :, 0], PLACES[0, :, 0])

    def test_side_inputs_in_the_struct_of_the_channels(self, file):
        problem = read(OCTAVE / file, variable="s.H", noise_power=None)
        assert problem.weights.tolist() == [[1, 3]]
        assert problem.noise_power.tolist() == [[1, 2]]
        assert problem.max_power.tolist() == [[2, 2]]
        assert problem.serving.tolist() == [[[True, True], [False, True]]]
        assert read(OCTAVE / file, "ue ue_ant ap_ant", variable="ue.H").weights.tolist() == [[1, 3]]

    @pytest.mark.parametrize(
        ("variable", "message"),
        [("label", "text"), ("nobody", "empty struct"), ("nothing", "empty"), ("s", "fields s.H")],
    )
    def test_what_is_no_array_is_named(self, file, variable, message):
        with pytest.raises(ncjt.InputError, match=message):
            read(OCTAVE / file, variable=variable)


@pytest.mark.parametrize("file", ["v4.mat", "dlmwrite.csv"])
def test_octaves_other_formats_that_are_read(file):
    channels = read(OCTAVE / file, "ue ap_ant").channels
    np.testing.assert_array_equal(channels[0, 0, :, 0], PLACES[0, :, 0])


@pytest.mark.parametrize("file", ["text.mat", "binary.mat", "zip.mat"])
def test_the_rest_say_how_to_save(file):
    with pytest.raises(ncjt.InputError, match=r"Octave.*'-v7'"):
        read(OCTAVE / file, "ue ap_ant")


@pytest.mark.parametrize("save", MATLAB)
def test_a_struct_array_gives_each_ue_its_own_fields(save, tmp_path):
    def ue(_, k):
        own = {"weights": k + 1.0, "serving": 1.0 * (np.arange(3) != k), "max_power": [1.0, 2, 3]}
        return {"H": H[0, :, k], "position": np.array([k, 1.0])} | own

    save(tmp_path / "f", {"ue": struct_array((1, 4), ue)})
    problem = read(tmp_path / "f", "ue ap ue_ant ap_ant")
    np.testing.assert_array_equal(problem.channels, H[:1])
    assert problem.weights.tolist() == [[1, 2, 3, 4]]
    assert problem.max_power.tolist() == [[1, 2, 3]]
    np.testing.assert_array_equal(problem.serving[0], 1 - np.eye(3, 4))


@pytest.mark.parametrize("save", MATLAB)
def test_drops_have_their_own_noise_on_every_subcarrier(save, tmp_path):
    drops = struct_array((3, 1), lambda b, _: {"H": H[2 * b : 2 * b + 2], "noise_power": b + 1.0})
    save(tmp_path / "f", {"drop": drops, "noise_power": 9.0})
    problem = read(tmp_path / "f", f"batch subcarrier {LINKS}", noise_power=None)
    np.testing.assert_array_equal(problem.channels, H)
    assert problem.noise_power[:, 0].tolist() == [1, 1, 2, 2, 3, 3]


@pytest.mark.parametrize("key", [None, "train"])
def test_a_torch_list_of_samples_is_a_struct_array(key, tmp_path):
    samples = [
        {
            "H": torch.tensor(H[b]),
            "seed": b,
            "tag": "drop",
            "radio": None,
            "noise_power_dbm": 10 * b,
        }
        for b in range(6)
    ]
    torch.save({key: samples} if key else samples, tmp_path / "f")
    for variable in (None, f"{key}.H" if key else "H"):
        problem = read(tmp_path / "f", f"batch {LINKS}", variable=variable, noise_power=None)
        np.testing.assert_array_equal(problem.channels, H)
        np.testing.assert_allclose(problem.noise_power[:, 0], 10.0 ** np.arange(-3, 3))


def test_a_field_that_varies_where_it_cannot_is_refused(tmp_path):
    ues = struct_array((1, 4), lambda _, k: {"H": H[0, 0, k], "max_power": k + 1.0})
    save_v5(tmp_path / "f", {"ue": ues})
    with pytest.raises(ncjt.InputError, match="max_power differs"):
        read(tmp_path / "f", "ue ue_ant ap_ant")
    assert read(tmp_path / "f", "ue ue_ant ap_ant", max_power=2).max_power.tolist() == [[2]]


def test_a_budget_for_each_ue_does_not_pass_for_that_of_as_many_aps(tmp_path):
    ues = struct_array((1, 3), lambda _, k: {"H": H[0, :, k], "max_power": k + 1.0})
    save_v5(tmp_path / "f", {"ue": ues})
    with pytest.raises(ncjt.InputError, match="max_power differs"):
        read(tmp_path / "f", "ue ap ue_ant ap_ant")


def test_a_lone_struct_adds_no_axis_and_says_so(tmp_path):
    save_v5(tmp_path / "f", {"ue": {"H": H[0, 0, 0]}})
    with warns('only ue, use --layout "ue_ant ap_ant"'):
        assert read(tmp_path / "f", "ue ue_ant ap_ant").shape == (1, 1, 2, 5, 1)


@pytest.mark.parametrize("save", MATLAB)
@pytest.mark.parametrize(
    ("aps", "ues", "subcarriers"), [(3, 4, 6), (1, 4, 6), (3, 1, 1), (3, 4, 1)]
)
def test_deepmimos_matlab_output(save, aps, ues, subcarriers, tmp_path):
    part = H[:subcarriers, :aps, :ues]

    def station(_, i):
        def user(_, k):
            return {"channel": np.moveaxis(part[:, i, k], 0, -1), "loc": np.arange(3.0)}

        return {"user": cells((1, ues), user)}

    data, options = cells((1, aps), station), {"subcarriers": 1}
    for stored, expected in (
        (data, part),
        (data[0, 0], part[:, :1]),
        (cells((1, 2), lambda *_: data), np.concatenate([part, part])),
    ):
        save(tmp_path / "f", {"data": stored})
        np.testing.assert_array_equal(
            read(tmp_path / "f", "deepmimo", **options).channels, expected
        )


def matlab_string(name):
    """The element that MATLAB writes for a string or a table: an opaque array of class 17."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    flags, texts = element(6, struct.pack("<II", 17, 0)), (name, b"MCOS", b"string")
    numbers = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 1, 1))
    numbers += element(1, b"") + element(6, struct.pack("<I", 1))
    return element(14, flags + b"".join(element(1, text) for text in texts) + element(14, numbers))


def test_unreadable_variables_do_not_hide_the_channels(tmp_path):
    path = tmp_path / "f.mat"
    odd = {
        "names": np.array(["a", "b"], object),
        "huge": sparse.csc_matrix((10**6, 10**4)),
        "nobody": np.empty((0, 0), [("H", object)]),
        "bare": {},
        "nothing": np.empty((0, 0)),
    }
    savemat(path, {"H": H[0], "weights": "equal"} | odd, do_compression=True)
    path.write_bytes(path.read_bytes() + matlab_string(b"note") + matlab_string(b"other"))
    with warns("weights in .* is ignored"):
        np.testing.assert_array_equal(read(path).channels, H[:1])
    with pytest.raises(ncjt.InputError, match=r"note in .* is not numbers, but string object"):
        read(path, variable="note")


def test_a_cut_off_file_does_not_pass_for_its_first_variable(tmp_path):
    savemat(tmp_path / "f.mat", {"G": H[0], "H": H[1]})
    (tmp_path / "f.mat").write_bytes((tmp_path / "f.mat").read_bytes()[:-9])
    with pytest.raises(ncjt.InputError, match="truncated or damaged"):
        read(tmp_path / "f.mat")


def test_odd_variables_of_version_7_3(tmp_path):
    save_v73(tmp_path / "f", {"H": H[0], "table": np.ones((1, 6)), "thin": {"jc": np.arange(5.0)}})
    with h5py.File(tmp_path / "f", "r+") as file:
        file["table"].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)
        file["thin"].attrs["MATLAB_sparse"] = 4
    np.testing.assert_array_equal(read(tmp_path / "f").channels, H[:1])
    for name, kind in (("table", "table object"), ("thin", "sparse matrix")):
        with pytest.raises(ncjt.InputError, match=kind):
            read(tmp_path / "f", variable=name)


def test_soft_links_are_followed(tmp_path):
    with h5py.File(tmp_path / "f", "w") as file:
        file["runs/7/H"], file["runs/7/weights"] = H[0], np.arange(4.0)
        for name, target in {"latest": "/runs/7", "runs/up": "/runs", "gone": "/none"}.items():
            file[name] = h5py.SoftLink(target)
        file["far"] = h5py.ExternalLink("other.h5", "/H")
    for variable in (None, "latest/H", "runs.7.H"):
        problem = read(tmp_path / "f", variable=variable)
        np.testing.assert_array_equal(problem.channels, H[:1])
        assert problem.weights.tolist() == [[0, 1, 2, 3]]
    with pytest.raises(ncjt.InputError, match="broken link to /none"):
        read(tmp_path / "f", variable="gone")


def test_a_column_of_weights_in_a_native_file_that_was_edited(tmp_path):
    for networks, doubt, expected in ((6, None, [1, 2, 3, 4]), (4, "networks too", [1, 1, 1, 1])):
        own = {"channels": H[:networks], "noise_power": 1, "format_version": 1, "batched": True}
        savemat(tmp_path / "f.mat", own | {"weights": np.arange(1.0, 5)[:, None]})
        with warns(doubt):
            assert ncjt.load_problem(tmp_path / "f.mat").weights[0].tolist() == expected
