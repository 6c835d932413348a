"""The same networks, saved in every form, are read as the same networks."""

import numpy as np
import pytest
import torch
from scipy.io import savemat

import unfolded_ncjt as ncjt

from common import gaussian, warns
from foreign_files import SAVERS, cells, save_npy, save_npz, save_v5, save_v73

# Every axis has its own size, so that no wrong order can pass.
H = gaussian(np.random.default_rng(0), 6, 3, 4, 2, 5)
MATLAB = [save_v5, save_v73]
SIONNA = H.reshape(1, 2, 3, 3, 4, 2, 5).transpose(0, 4, 5, 3, 6, 1, 2)


@pytest.fixture
def load(tmp_path):
    def saved_and_loaded(save, variables, layout, **options):
        save(tmp_path / "file", variables if isinstance(variables, dict) else {"any": variables})
        return ncjt.load_problem(tmp_path / "file", layout, **({"noise_power": 1} | options))

    return saved_and_loaded


def assert_same(problem, channels=H):
    np.testing.assert_allclose(problem.channels, channels, rtol=1e-12)
    expected = ncjt.solve(ncjt.Problem(channels, 1), "ezf").rates
    np.testing.assert_allclose(ncjt.solve(problem, "ezf").rates, expected, rtol=1e-6)


@pytest.mark.parametrize("save", SAVERS)
@pytest.mark.parametrize(
    ("layout", "array", "options"),
    [
        ("ap_ant ue batch ue_ant ap", H.transpose(4, 2, 0, 3, 1), {}),
        (
            "(ue ue_ant) (ap_ant ap) batch",
            H.transpose(2, 3, 4, 1, 0).reshape(8, 15, 6),
            {"sizes": {"ue": 4, "ap": 3}},
        ),
        (
            "batch ue ap ue ue_ant batch ap_ant",
            H.reshape(2, 3, 3, 2, 2, 2, 5).transpose(0, 3, 2, 4, 5, 1, 6),
            {},
        ),
        (
            "batch (ap ue) ue ue_ant ap_ant",
            H.reshape(6, 6, 2, 2, 5),
            {"sizes": {"ue": 4}},
        ),
        ("batch ap ue ue_ant ap_ant re_im", np.stack([H.real, H.imag], -1), {}),
        ("sionna", SIONNA, {}),
        ("sionna-rt", SIONNA[0], {}),
        ("sionna-rt", np.stack([SIONNA[0].real, SIONNA[0].imag]), {}),
        ("deepmimo", H.transpose(1, 2, 3, 4, 0) / 8, {"subcarriers": 64}),
    ],
)
def test_every_container_and_layout(load, save, layout, array, options):
    with warns("one station over time" if layout == "deepmimo" else None):
        assert_same(load(save, array, layout, **options))


@pytest.mark.parametrize("save", SAVERS[1:])
def test_real_and_imaginary_parts_as_two_variables(load, save):
    parts, layout = {"Hr": H.real, "Hi": H.imag}, "batch ap ue ue_ant ap_ant"
    assert_same(load(save, parts, layout, variable="Hr", imag="Hi"))
    with pytest.raises(ncjt.InputError, match=r"several arrays: .*Hr \[6, 3, 4, 2, 5\] real"):
        load(save, parts, layout)
    with pytest.warns(ncjt.InputWarning, match="add --imag Hi"):
        assert_same(load(save, parts, layout, variable="Hr"), H.real)


@pytest.mark.parametrize("save", [save_npy, save_npz, SAVERS[4]])
@pytest.mark.parametrize("array", [H.astype(">c16"), np.asfortranarray(H), H.real.astype(">f4")])
def test_byte_order_memory_order_and_real_values(load, save, array):
    with warns("purely real" if array.dtype.kind == "f" else None):
        problem = load(save, array, "batch ap ue ue_ant ap_ant")
    assert_same(problem, array)
    assert (problem.channels.dtype == torch.complex64) == (array.itemsize == 4)


@pytest.mark.parametrize("save", MATLAB)
def test_matlab_drops_trailing_axes(load, save):
    one = H[:1, :, :, :1]
    assert_same(load(save, one.transpose(4, 1, 2, 3, 0), "ap_ant ap ue ue_ant batch"), one)


@pytest.mark.parametrize("save", MATLAB)
@pytest.mark.parametrize("aps", [(5, 1, 3), (4,)])
@pytest.mark.parametrize("ues", [(2, 1, 2, 1), (2,)])
def test_cells_of_unequal_size(load, save, aps, ues):
    grid = cells((len(aps), len(ues)), lambda i, k: H[0, i, k, : ues[k], : aps[i]])
    expected = ncjt.Problem.from_links(grid.tolist(), 1)
    problem = load(save, grid, "ap ue ue_ant ap_ant")
    assert torch.equal(problem.channels[0], expected.channels)
    assert (problem.ap_antennas.tolist(), problem.ue_antennas.tolist()) == ([*aps], [*ues])


@pytest.mark.parametrize("save", MATLAB)
@pytest.mark.parametrize("snapshots", [1, 2])
@pytest.mark.parametrize("aps", [1, 3])
def test_quadriga_cells_in_single_precision(load, save, snapshots, aps):
    single = H[:, :aps].astype(np.complex64)
    split = single.reshape(snapshots, -1, aps, 4, 2, 5)
    grid = cells((4, aps), lambda k, i: split[:, :, i, k].transpose(2, 3, 1, 0))
    problem = load(save, grid, "quadriga")
    assert problem.channels.dtype == torch.complex64
    assert_same(problem, single)


@pytest.mark.parametrize("save", MATLAB)
def test_the_cell_free_books_convention(load, save):
    book = H[:, :, :, 0].conj().transpose(1, 3, 0, 2).reshape(15, 6, 4)
    options = {"sizes": {"ap": 3}, "noise_power": None, "max_power_dbm": 23}
    problem = load(save, book, "cell-free-book", **options)
    assert problem.max_power[0, 0].item() == pytest.approx(199.5, abs=0.05)
    assert (problem.noise_power == 1).all()
    precoders = ncjt.solve(problem, "ezf").precoders
    stacked = precoders[0, :, :, :, 0].permute(0, 2, 1).reshape(15, 4).numpy()
    heard = abs(book[:, 0].conj().T @ stacked) ** 2
    sinr = heard.diagonal() / (heard.sum(1) - heard.diagonal() + 1)
    np.testing.assert_allclose(ncjt.rates(problem, precoders)[0], np.log2(1 + sinr))


def test_deepmimo_lists_with_blocked_users_and_unequal_arrays(load, tmp_path):
    blocked = H.copy()
    blocked[:, :, 1] = 0
    stations = list(blocked.transpose(1, 2, 3, 4, 0) / 8)
    options = {"subcarriers": 64, "noise_power": 1}
    problem = ncjt.import_channels(stations, "deepmimo", **options)
    assert_same(problem, blocked)
    assert "6 of 24 UEs have no channel at all" in ncjt.describe(problem)
    many = {f"arr_{i}": stations[i % 3] for i in reversed(range(12))}
    assert_same(load(save_npz, many, "deepmimo", subcarriers=64), np.tile(blocked, (1, 4, 1, 1, 1)))
    for save in MATLAB:
        row = cells((1, 3), lambda _, i: stations[i])
        assert_same(load(save, row, "deepmimo", subcarriers=64), blocked)
        flat = cells((1, 3), lambda _, i: stations[i][..., :1])
        with warns("users of one station"):
            assert_same(load(save, flat, "deepmimo", subcarriers=64), blocked[:1])
    stations[1] = stations[1][:, :, :2]
    assert ncjt.import_channels(stations, "deepmimo", **options).ap_antennas.tolist() == [5, 2, 5]
    with pytest.warns(ncjt.InputWarning, match="set subcarriers"):
        ncjt.import_channels(stations, "deepmimo", noise_power=1)


def test_sionna_pairs_and_impulse_responses(load):
    pair = (torch.tensor(SIONNA[0].real), torch.tensor(SIONNA[0].imag))
    assert_same(ncjt.import_channels(pair, "sionna-rt", noise_power=1))
    with pytest.warns(ncjt.InputWarning, match="one half of"):
        ncjt.import_channels(pair[0], "sionna-rt", noise_power=1)
    paths, delays = SIONNA * np.array([1, 0.05])[:, None], np.ones((1, 4, 3, 2))
    with pytest.raises(ncjt.InputError, match="impulse response"):
        ncjt.import_channels((paths, delays), "sionna")
    with pytest.raises(ncjt.InputError, match="impulse response"):
        load(save_npz, {"a": paths, "tau": delays}, "sionna", variable="a")
    with pytest.warns(ncjt.InputWarning, match="impulse response"):
        load(save_npy, paths, "sionna")


def test_structs_scalars_and_stored_arguments(tmp_path):
    path, layout = tmp_path / "h.mat", "batch ap ue ue_ant ap_ant"
    stored = {"noise_power": 2.0, "weights": np.arange(4.0)[:, None], "note": "text", "fc": 3e9}
    savemat(path, {"s": {"H": H}} | stored)
    for variable in (None, "s.H"):
        problem = ncjt.load_problem(path, layout, variable=variable)
        assert problem.weights[5].tolist() == [0, 1, 2, 3]
        assert (problem.noise_power == 2).all()
    assert (ncjt.load_problem(path, layout, noise_power_dbm=30).noise_power == 1).all()
    savemat(path, {"H": H[:4]} | stored)
    with pytest.raises(ncjt.InputError, match="fits the networks too"):
        ncjt.load_problem(path, layout)


def test_suspicious_units_and_keys_are_warned_of(load):
    layout = "batch ap ue ue_ant ap_ant"
    with pytest.warns(ncjt.InputWarning, match="mean SNR is 9. dB, which is not plausible"):
        load(save_npy, H, layout, noise_power=1e-9)
    with pytest.warns(ncjt.InputWarning, match="noise power is the default"):
        load(save_npy, H * 1e-6, layout, noise_power=None)
    with pytest.warns(ncjt.InputWarning, match="ignored: weight"):
        load(save_npz, {"channels": H, "weight": np.ones(4)}, None)


@pytest.mark.parametrize(
    ("name", "levels", "message"),
    [
        ("G", -110 + 10 * H.real, "look like gains in dB"),
        ("PL", 110 + 10 * H.real, "look like path losses"),
        ("gainOverNoisedB", 10 * H.real, "look like gains in dB"),
        ("H", 100 * H.real, "give --imag"),
    ],
)
def test_levels_in_db_are_not_taken_for_a_real_part(load, name, levels, message):
    with warns(message) as caught:
        load(save_v5, {name: levels[0, :, :, 0, 0]}, "ap ue", noise_power=None, snr_db=10)
    assert ("--imag" in str(caught[0].message)) == (name == "H")


def test_a_panel_and_cells_with_unequal_numbers_of_users(load):
    panel = gaussian(np.random.default_rng(1), 2, 4, 3)
    problem = load(save_npy, panel, "ap_ant ue ap_ant")
    np.testing.assert_array_equal(problem.channels[0, 0, :, 0], np.hstack(list(panel)))
    users = [slice(0, 1), slice(1, 4)]
    variables = {
        "H": cells((1, 2), lambda _, c: H[0, :, users[c]].swapaxes(0, 1)),
        "weights": cells((1, 2), lambda _, c: np.arange(4.0)[users[c]]),
    }
    problem = load(save_v5, variables, "ue ue ap ue_ant ap_ant", sizes={"ue": 4})
    assert_same(problem, H[:1])
    assert problem.weights.tolist() == [[0, 1, 2, 3]]


def test_snr_and_cluster_size(load):
    options = {"noise_power": None, "snr_db": 7, "cluster_size": 1}
    problem = load(save_npy, H, "batch ap ue ue_ant ap_ant", **options)
    gains = (abs(H) ** 2).mean((3, 4))
    assert (problem.serving.numpy() == (gains == gains.max(1, keepdims=True))).all()
    np.testing.assert_allclose(np.log10(gains.max(1) / problem.noise_power.numpy()).mean(1), 0.7)


@pytest.mark.parametrize(
    ("layout", "options", "message"),
    [
        (None, {}, r"shape \[6, 3, 4, 2, 5\], and its axis order is never guessed"),
        ("batch ap ue", {}, "names 3 axes"),
        ("batch ap ue ue_ant ap_ants", {}, "did you mean 'ap_ant'"),
        ("batch ap re_im re_im ap_ant", {}, "names re_im twice"),
        ("batch ap ue ue ap_ant", {"sizes": {"ue": 4}}, "its axes make 8"),
        ("batch (ap ue ue_ant", {}, "unbalanced"),
        ("(batch time) ap ue ue_ant ap_ant", {}, "give the size of all but one"),
        ("(batch time) ap ue ue_ant ap_ant", {"sizes": {"time": 4}}, "does not fit time=4"),
        ("batch ap ue re_im ap_ant", {}, "already complex"),
        ("batch ap ue 1 ap_ant", {}, "does not fit size 1"),
        ("siona", {}, "did you mean 'sionna'"),
        ("sionna", {"variable": "G"}, "has no variable 'G'"),
        ("sionna", {"noise": 1}, "unknown option 'noise'"),
    ],
)
def test_a_bad_layout_is_refused(load, layout, options, message):
    with pytest.raises(ncjt.InputError, match=message):
        load(save_npy, H, layout, **options)
