"""Our own files: round trips, the fixture of each format version, and newer versions."""

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.training.config import TrainingConfig, read_settings

import general
import textbook
from common import FIXTURES, ROOT, arrays, gaussian, random_model, same_weights, small


def assert_equal_fields(first, second):
    assert vars(first).keys() == vars(second).keys()
    for name, value in vars(first).items():
        if isinstance(value, str):
            assert getattr(second, name) == value
        else:
            torch.testing.assert_close(getattr(second, name), value, rtol=0, atol=0)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    "problem",
    [
        small(),
        small()[0].to(torch.complex64),
        small(1, aps=1, ues=1, ap_antennas=1, ue_antennas=1),
        small(pilots=2),
        small(coherent=[5, -1, 5], max_antenna_power=0.08),
        small(1, ap_antennas=1, max_antenna_power=0.5),
        small(coherent=True, max_antenna_power=0.08, nmse=0.1)[0],
        small(1, ue_antennas=1, nmse=0.1)[0],
        ncjt.Problem.from_links([[np.ones((1, 2)), np.eye(2)], [np.eye(1), np.ones((2, 1))]], 1),
        ncjt.Problem(gaussian(np.random.default_rng(0), 2, 5, 2, 3, 2, 2), 1, subband=2),
        ncjt.Problem(gaussian(np.random.default_rng(0), 1, 3, 2, 1, 1, 1), 1, bound="hardening"),
        ncjt.Problem(gaussian(np.random.default_rng(0), 2, 1, 1, 1, 1, 1), 1),
    ],
)
def test_round_trips_keep_every_field(problem, suffix, tmp_path):
    solution = ncjt.solve(problem, "rwmmse", max_iterations=2)
    ncjt.save_problem(problem, tmp_path / f"p{suffix}")
    ncjt.save_solution(solution, tmp_path / f"s{suffix}")
    assert_equal_fields(problem, ncjt.load_problem(tmp_path / f"p{suffix}"))
    assert_equal_fields(solution, ncjt.load_solution(tmp_path / f"s{suffix}"))


def test_a_hand_made_npz_needs_only_the_argument_names(tmp_path):
    np.savez(tmp_path / "p.npz", channels=np.full((2, 3, 1, 4), 1j), noise_power=0.5)
    assert ncjt.load_problem(tmp_path / "p.npz").noise_power.tolist() == [0.5] * 3


def test_saving_and_loading_a_model_leaves_the_random_generator_alone(tmp_path):
    model = random_model()
    ncjt.save_model(model, tmp_path / "m.pt")
    state = torch.get_rng_state()
    assert torch.equal(ncjt.load_model(tmp_path / "m.pt")(small()), model(small()))
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_version_1_files_open_whole(suffix):
    problem = ncjt.load_problem(FIXTURES / f"problem-v1{suffix}")
    solution = ncjt.load_solution(FIXTURES / f"solution-v1{suffix}")
    assert problem.shape == (2, 2, 3, 2, 4)
    assert (solution.method, solution.mode, solution.backend) == ("unfolded", "ncjt", "torch")
    assert solution.iterations.tolist() == [3, 3]
    channels, noise, _, weights, _ = arrays(problem[1])
    rates = textbook.rates(channels, solution.precoders[1].numpy(), noise)
    np.testing.assert_allclose(solution.rates[1], rates)
    assert solution.history[1, -1].item() == pytest.approx(weights @ rates)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_version_2_solutions_keep_their_bound_and_count(suffix, tmp_path):
    stored = ncjt.load_solution(FIXTURES / f"solution-v2{suffix}")
    assert stored.method == "brnb"
    assert stored.upper_bound.tolist() == pytest.approx([np.log2(101) + 0.0099], abs=1e-6)
    solution = ncjt.solve(small(ue_antennas=1)[0], "inap-admm", max_iterations=1)
    ncjt.save_solution(solution, tmp_path / f"s{suffix}")
    assert_equal_fields(solution, ncjt.load_solution(tmp_path / f"s{suffix}"))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_version_2_problems_and_version_3_solutions_open_whole(suffix, tmp_path):
    problem = ncjt.load_problem(FIXTURES / f"problem-v2{suffix}")
    solution = ncjt.load_solution(FIXTURES / f"solution-v3{suffix}")
    channels, noise, _, weights, _ = arrays(problem[1])
    error = problem.error_power[1].numpy()
    rates = textbook.rates(channels, solution.precoders[1].numpy(), noise, error)
    np.testing.assert_allclose(solution.rates[1], rates)
    assert solution.objective == "proportional"
    assert solution.value[1].item() == pytest.approx(weights @ np.log(rates))
    assert not torch.allclose(problem.truth.channels, problem.channels, atol=0)
    ncjt.save_solution(solution, tmp_path / f"s{suffix}")
    assert_equal_fields(solution, ncjt.load_solution(tmp_path / f"s{suffix}"))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_version_3_problems_and_version_4_solutions_open_whole(suffix):
    problem = ncjt.load_problem(FIXTURES / f"problem-v3{suffix}")
    solution = ncjt.load_solution(FIXTURES / f"solution-v4{suffix}")
    assert (problem.coherent.tolist(), solution.mode) == ([0, 0, 1], "partial")
    assert problem.max_antenna_power[1, 2].tolist() == [0.2, 0.4]
    channels, noise, *_ = arrays(problem[1])
    precoders = solution.precoders[1].numpy()
    rates = general.rates(channels[None], precoders[None], noise, np.array([0, 0, 1]))
    np.testing.assert_allclose(solution.rates[1], rates)


@pytest.mark.parametrize(
    ("changes", "versions"),
    [
        ({"coherent": [2, 0, 1]}, [1, 1]),
        ({"coherent": True}, [3, 1]),
        ({"coherent": [0, 0, 1]}, [3, 4]),
        ({"max_antenna_power": 0.05}, [3, 1]),
    ],
)
def test_a_new_version_is_written_only_where_it_is_needed(changes, versions, tmp_path):
    ncjt.save_problem(small(**changes), tmp_path / "p.npz")
    ncjt.save_solution(ncjt.solve(small(**changes), "mrt"), tmp_path / "s.npz")
    for name, version in zip("ps", versions, strict=True):
        with np.load(tmp_path / f"{name}.npz") as contents:
            assert contents["format_version"] == version


def test_files_without_the_new_fields_stay_readable_by_old_releases(tmp_path):
    ncjt.save_problem(small(), tmp_path / "p.npz")
    ncjt.save_solution(ncjt.solve(small(), "mrt"), tmp_path / "s.npz")
    for name, fixture in (("p", "problem"), ("s", "solution")):
        with (
            np.load(tmp_path / f"{name}.npz") as new,
            np.load(FIXTURES / f"{fixture}-v1.npz") as old,
        ):
            assert (set(new), new["format_version"]) == (set(old), 1)


def test_version_1_checkpoints_give_the_answers_they_gave():
    problem = ncjt.load_problem(FIXTURES / "problem-v1.npz")
    expected = ncjt.load_solution(FIXTURES / "solution-v1.npz")
    found = ncjt.solve(problem, "unfolded", checkpoint=FIXTURES / "checkpoint-v1.pt")
    torch.testing.assert_close(found.precoders, expected.precoders)
    assert same_weights(FIXTURES / "checkpoint-v1.ckpt", FIXTURES / "checkpoint-v1.pt")


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_version_2_checkpoints_give_the_answers_they_gave(backend):
    problem = ncjt.load_problem(FIXTURES / "problem-v2.npz")
    expected = ncjt.load_solution(FIXTURES / "checkpoint-v2-answer.npz")
    options = {"checkpoint": FIXTURES / "checkpoint-v2.pt", "layers": 20, "starts": 3}
    found = ncjt.solve(problem, "unfolded", backend=backend, **options)
    torch.testing.assert_close(found.precoders, expected.precoders)
    torch.testing.assert_close(found.history, expected.history)


def test_newer_versions_are_refused(tmp_path):
    for name, load, newer in (
        ("problem", ncjt.load_problem, 5),
        ("solution", ncjt.load_solution, 7),
    ):
        with np.load(FIXTURES / f"{name}-v1.npz") as contents:
            np.savez(tmp_path / "new.npz", **(dict(contents) | {"format_version": newer}))
        with pytest.raises(ncjt.InputError, match=f"format version {newer}, newer than"):
            load(tmp_path / "new.npz")
    contents = torch.load(FIXTURES / "checkpoint-v1.pt", weights_only=True)
    torch.save(contents | {"format_version": 6}, tmp_path / "new.pt")
    with pytest.raises(ncjt.InputError, match="format version 6, newer than"):
        ncjt.load_model(tmp_path / "new.pt")


@pytest.mark.parametrize("name", ["default", "fast", "fair"])
def test_shipped_checkpoints_are_small_and_come_from_their_configs(name):
    path = ROOT / "checkpoints" / f"{name}.pt"
    settings = read_settings(path.with_name(f"{name}-wide.yaml"))
    stated = TrainingConfig(**settings).model_dump(mode="json", include=set(settings))
    assert path.stat().st_size < 1e6
    recorded = torch.load(path, weights_only=True)["training"]["config"]
    assert stated == {key: recorded[key] for key in stated}
    assert len(ncjt.load_model(name).layers) == read_settings(path.with_suffix(".yaml"))["layers"]
