"""Subcarriers and draws that are read as the samples of one network."""

import numpy as np
import pytest
from scipy.io import savemat

import unfolded_ncjt as ncjt

from common import gaussian
from foreign_files import save_hdf5, save_npy

RANDOM = np.random.default_rng(0)
H = gaussian(RANDOM, 2, 3, 5, 2, 4, 2, 3)
AXES = "batch time subcarrier ap ue ue_ant ap_ant"
WIDE, DRAWS = H.reshape(6, 5, 2, 4, 2, 3), H.reshape(1, 30, 2, 4, 2, 3)


def read(**options):
    return ncjt.import_channels(H, AXES, **{"noise_power": 1} | options)


@pytest.mark.parametrize(
    ("preset", "array", "expected"),
    [
        ("sionna", np.einsum("btfiknm->bknimtf", H), WIDE),
        ("sionna-rt", np.einsum("tfiknm->knimtf", H[0]), WIDE[:3]),
        ("deepmimo", list(np.einsum("fiknm->iknmf", H[0, 0])), WIDE[:1]),
        ("quadriga", np.einsum("tfiknm->kinmft", H[0]), WIDE[:3]),
    ],
)
def test_presets_keep_subcarriers_and_fold_times(preset, array, expected):
    problem = ncjt.import_channels(array, preset, snr_db=3, subband=2)
    np.testing.assert_array_equal(problem.channels, expected)
    assert problem.subband == 2


def test_the_books_realisations_are_draws():
    draws = DRAWS[..., :1, :]
    array = np.einsum("bfiknm->imfk", draws).reshape(6, 30, 4).conj()
    options = {"sizes": {"ap": 2}, "max_power": 1, "true_channels": 2 * array}
    problem = ncjt.import_channels(array, "cell-free-book", bound="hardening", **options)
    np.testing.assert_array_equal(problem.channels, draws)
    np.testing.assert_array_equal(problem.true_channels, 2 * draws)
    with pytest.raises(ncjt.InputError, match="no such axis"):
        ncjt.import_channels(array, "cell-free-book", wideband=True, **options)


def test_hardening_takes_the_batch_unless_subcarriers_are_kept():
    np.testing.assert_array_equal(read(bound="hardening").channels, DRAWS)
    both = read(bound="hardening", wideband=True)
    np.testing.assert_array_equal(both.channels, WIDE)
    assert both.bound == "hardening"
    assert read(bound="instantaneous", wideband=False).channels.shape == (30, 2, 4, 2, 3)


def test_serving_sets_and_noise_follow_the_mean_gains():
    problem = read(wideband=True, noise_power=None, snr_db=10, cluster_size=1, subcarriers=4)
    gains = 4 * (abs(WIDE) ** 2).mean((1, 4, 5))
    np.testing.assert_array_equal(problem.serving, gains == gains.max(1, keepdims=True))
    np.testing.assert_allclose(problem.noise_power[:, 0], gains.max(1).prod(1) ** 0.25 / 10)


@pytest.mark.parametrize("save", [save_npy, save_hdf5])
def test_a_run_of_networks_has_all_its_samples(save, tmp_path):
    save(tmp_path / "f", {"H": H})
    options = {"wideband": True, "noise_power": np.arange(1, 7)[:, None]}
    part = ncjt.load_problem(tmp_path / "f", AXES, networks=slice(2, 5), **options)
    np.testing.assert_array_equal(part.channels, WIDE[2:5])
    assert part.noise_power[:, 0].tolist() == [3, 4, 5]


def test_side_inputs_are_given_by_network_or_agree_between_samples():
    weights = RANDOM.uniform(1, 2, (6, 4))
    by_row = weights.repeat(5, 0)
    for given in (weights, weights.reshape(2, 3, 4), by_row, by_row.reshape(2, 3, 5, 4)):
        np.testing.assert_array_equal(read(wideband=True, weights=given).weights, weights)
    with pytest.raises(ncjt.InputError, match="weights differs between the 30 draws"):
        read(bound="hardening", weights=by_row)
    with pytest.raises(ncjt.InputError, match="noise_power differs between the 5 subcarriers"):
        read(wideband=True, noise_power=np.arange(1, 31)[:, None])


@pytest.mark.parametrize(
    ("first_axes", "shape", "expected"),
    [("batch", (2, 4), (2, 4)), ("batch batch", (2, 4), (2, 4)), ("batch", (4,), (1, 4))],
)
def test_each_file_with_draws_is_a_network(first_axes, shape, expected, tmp_path):
    parts = DRAWS[0, : np.prod(shape)].reshape(*shape, 2, 4, 2, 3)
    for number, part in enumerate(parts):
        np.savez(tmp_path / f"{number}.npz", H=part, noise_power=number + 1)
    reading = str(tmp_path / "*.npz"), f"{first_axes} ap ue ue_ant ap_ant"
    if expected[0] == 1:
        with pytest.raises(ncjt.InputError, match="noise_power differs between the 4 draws"):
            ncjt.load_problem(*reading, bound="hardening")
    options = {"noise_power": 1} if expected[0] == 1 else {}
    problem = ncjt.load_problem(*reading, bound="hardening", **options)
    np.testing.assert_array_equal(problem.channels, parts.reshape(*expected, 2, 4, 2, 3))
    assert problem.noise_power[:, 0].tolist() == [1, 2][: expected[0]]


def test_files_along_time_are_one_network_with_a_warning(tmp_path):
    for number in range(2):
        np.save(tmp_path / f"{number}.npy", WIDE[number])
    reading = str(tmp_path / "*.npy"), "time batch ap ue ue_ant ap_ant"
    with pytest.warns(UserWarning, match="all 2 files are taken for draws of one network"):
        assert ncjt.load_problem(*reading, bound="hardening", noise_power=1).samples == 10


def test_files_with_unequal_numbers_of_draws_are_refused(tmp_path):
    for draws in (2, 4):
        np.save(tmp_path / f"{draws}.npy", DRAWS[0, :draws])
    with pytest.raises(ncjt.InputError, match="same number of draws"):
        ncjt.load_problem(str(tmp_path / "*.npy"), "batch ap ue ue_ant ap_ant", bound="hardening")


def test_variables_called_subband_and_bound_mean_nothing(tmp_path):
    savemat(tmp_path / "f.mat", {"H": H, "subband": 2, "bound": "hardening"})
    problem = ncjt.load_problem(tmp_path / "f.mat", AXES, noise_power=1, wideband=True)
    assert (problem.subband, problem.bound) == (1, "instantaneous")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subband": 0}, "subband"),
        ({"bound": "hard"}, "hardening"),
        ({"wideband": "yes"}, "wideband"),
        ({"wideband": False, "subband": 2}, "implies wideband"),
        ({"bound": "hardening"}, "have only one"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ncjt.InputError, match=message):
        ncjt.import_channels(H[0, 0, 0], "ap ue ue_ant ap_ant", noise_power=1, **options)
