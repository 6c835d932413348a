"""Coherent groups and antenna limits, from options and from files."""

import numpy as np
import pytest
from scipy.io import savemat

import unfolded_ncjt as ncjt
from unfolded_ncjt.files.containers.variable import cell_array

from common import gaussian, small

RANDOM = np.random.default_rng(0)
H, LAYOUT = gaussian(RANDOM, 5, 3, 2, 4), "batch ap ue ap_ant"
LIMITS = RANDOM.uniform(0.1, 0.5, (5, 3, 4))
COUNTS = (2, 4, 3)
LINKS = [[gaussian(RANDOM, 1, count) for count in COUNTS] for _ in range(3)]
ROWS = [LIMITS[0, ap, :count] for ap, count in enumerate(COUNTS)]


def load(path, layout=LAYOUT, **options):
    return ncjt.load_problem(path, layout, variable="H", noise_power=0.1, **options)


def test_another_programs_variables_are_read_only_on_request(tmp_path):
    savemat(path := tmp_path / "h.mat", {"H": H, "coherent": True, "max_antenna_power": LIMITS})
    with pytest.warns(ncjt.InputWarning, match="give --max-antenna-power max_antenna_power"):
        problem = load(path)
    assert (problem.coherent.tolist(), problem.max_antenna_power) == ([0, 1, 2], None)
    named = {"coherent": "coherent", "max_antenna_power": "max_antenna_power"}
    problem = load(path, networks=slice(1, 4), **named)
    assert problem.coherent.tolist() == [0, 0, 0]
    np.testing.assert_array_equal(problem.max_antenna_power, LIMITS[1:4])


@pytest.mark.parametrize("version", [{}, {"format_version": 2}])
def test_an_npz_of_an_earlier_version_ignores_both_and_says_how_to_use_them(version, tmp_path):
    fields = {"noise_power": 0.1, "coherent": [4, 4, 1], "max_antenna_power": 0.2}
    np.savez(path := tmp_path / "p.npz", channels=H[:, :, :, None], **fields, **version)
    with pytest.warns(ncjt.InputWarning, match="give --coherent coherent. To use max_antenna"):
        problem = ncjt.load_problem(path)
    assert (problem.coherent.tolist(), problem.max_antenna_power) == ([0, 1, 2], None)
    problem = ncjt.load_problem(path, coherent="coherent", max_antenna_power="max_antenna_power")
    assert problem.coherent.tolist() == [4, 4, 1]
    assert problem.max_antenna_power.unique().tolist() == [0.2]


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("layout", [None, "batch ap ue ue_ant ap_ant"])
def test_our_own_files_keep_both_when_joined_sliced_or_given_a_layout(layout, suffix, tmp_path):
    whole = small(5, ap_antennas=4, coherent=[1, 0, 1]).replace(max_antenna_power=LIMITS)
    paths = [tmp_path / f"{name}{suffix}" for name in "ab"]
    for path, part in zip(paths, (whole[:3], whole[3:]), strict=True):
        ncjt.save_problem(part, path)
    problem = ncjt.load_problem(paths, layout, networks=slice(1, 4))
    assert problem.coherent.tolist() == [1, 0, 1]
    np.testing.assert_array_equal(problem.max_antenna_power, LIMITS[1:4])
    ncjt.save_problem(whole.replace(coherent=True), paths[1])
    with pytest.raises(ncjt.InputError, match="coherent"):
        ncjt.load_problem(paths, layout)
    problem = ncjt.load_problem(paths, layout, coherent=False, max_antenna_power_dbm=20)
    assert problem.coherent.tolist() == [0, 1, 2]
    np.testing.assert_allclose(problem.max_antenna_power, 0.1)


def test_limits_follow_the_layout_or_their_own(tmp_path):
    stacked = {"H": H.transpose(1, 3, 2, 0).reshape(12, 2, 5), "P": LIMITS.reshape(5, 12).T}
    savemat(path := tmp_path / "h.mat", stacked | {"each": LIMITS[0, :, 0]})
    options = {"layout": "(ap ap_ant) ue batch", "sizes": {"ap": 3}}
    problem = load(path, max_antenna_power="P", **options)
    np.testing.assert_array_equal(problem.max_antenna_power, LIMITS)
    problem = load(path, max_antenna_power="each", max_antenna_power_layout="ap", **options)
    np.testing.assert_array_equal(problem.max_antenna_power[4, :, 3], LIMITS[0, :, 0])


def test_a_vector_that_fits_the_aps_and_the_antennas_brings_a_warning():
    with pytest.warns(ncjt.InputWarning, match="both the APs and their antennas"):
        problem = ncjt.import_channels(H[..., :3], LAYOUT, snr_db=0, max_antenna_power=[1, 2, 3])
    assert problem.max_antenna_power[0, 0].tolist() == [1, 2, 3]


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize("layout", ["ap_ant ue ap batch", "batch ap ue ap_ant"])
def test_so_does_a_column_in_a_file_until_its_axis_is_named(layout, suffix, tmp_path):
    column, path = np.array([[1.0], [2.0], [3.0]]), tmp_path / f"h{suffix}"
    variables = {"H": H[..., :3] if layout == LAYOUT else H[..., :3].T, "P": column}
    savemat(path, variables) if suffix == ".mat" else np.savez(path, **variables)
    with pytest.warns(ncjt.InputWarning, match="both the APs and their antennas"):
        load(path, layout, max_antenna_power="P")
    for axis, expected in (("ap", column), ("ap_ant", column.T)):
        problem = load(path, layout, max_antenna_power="P", max_antenna_power_layout=axis)
        assert (problem.max_antenna_power.numpy() == expected).all()
    passed = load(path, layout, max_antenna_power=column)
    assert (passed.max_antenna_power.numpy() == column).all()


@pytest.mark.parametrize("source", ["list", "cells", "structs"])
def test_each_ap_may_have_limits_of_its_own_length(source, tmp_path):
    links = cell_array([link for row in LINKS for link in row]).reshape(3, 3)
    aps = np.array(list(zip(ROWS, [7, 7, 2], strict=True)), [("limits", object), ("site", object)])
    savemat(path := tmp_path / "h.mat", {"H": links, "P": cell_array(ROWS), "ap": aps})
    given = {"list": ROWS, "cells": "P", "structs": "ap.limits"}[source]
    problem = load(path, "ue ap ue_ant ap_ant", max_antenna_power=given, coherent="ap.site")
    for ap, row in enumerate(ROWS):
        np.testing.assert_array_equal(problem.max_antenna_power[0, ap, : len(row)], row)
    assert "2 coherent groups of 1 to 2 APs" in ncjt.describe(problem)


def test_unequal_limits_may_differ_between_networks(tmp_path):
    rows = cell_array([scale * row for scale in (1, 2) for row in ROWS]).reshape(2, 3)
    padded = H[:2] * (np.arange(4) < np.array(COUNTS)[:, None, None])
    savemat(path := tmp_path / "h.mat", {"H": padded, "ap_antennas": COUNTS, "P": rows})
    problem = load(path, max_antenna_power="P")
    np.testing.assert_array_equal(problem.max_antenna_power[1, 2, :3], 2 * ROWS[2])


def test_limits_of_the_wrong_length_are_refused():
    with pytest.raises(ncjt.InputError, match="3 values for AP 0, which has 2 antennas"):
        ncjt.import_channels(LINKS, "ue ap ue_ant ap_ant", snr_db=0, max_antenna_power=ROWS[::-1])
