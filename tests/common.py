"""Problems and checks that many tests share."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.unfolded.model import generalised

import general

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
TINY_TRAINING = {
    "layers": 2,
    "aps": 3,
    "ues": 4,
    "ap_antennas": 4,
    "ue_antennas": 2,
    "snr_db": 15,
    "steps": 10,
    "batch_size": 8,
    "validate_every": 4,
    "validation_size": 8,
}


def warns(message):
    """Expect that warning, or with None no warning."""
    return pytest.warns(ncjt.InputWarning, match=message) if message else contextlib.nullcontext()


def gaussian(generator, *shape):
    return (generator.standard_normal(shape) + 1j * generator.standard_normal(shape)) / np.sqrt(2)


def small(networks=3, seed=0, **changes):
    sizes = {"aps": 3, "ues": 4, "ap_antennas": 10, "ue_antennas": 2, "spread": 4}
    return ncjt.Scenario(**(sizes | changes)).sample(networks, seed=seed)


def arrays(problem):
    """One network as the textbook takes it: H, noise, power, weights, serving."""
    names = ("channels", "noise_power", "max_power", "weights", "serving")
    return [getattr(problem, name).numpy() for name in names]


KINDS = {
    "coherent": {"coherent": True},
    "sites": {"coherent": [7, -2, 7, 3]},
    "antennas": {"limited": True},
    "sites and antennas": {"coherent": [1, 1, 0, 0], "limited": True},
}


def shared(kind, networks=2, seed=0, ues=3, ue_antennas=2, ap_antennas=3, **changes):
    """Four APs with one of the `KINDS` of shared budgets, where all else is unequal too.

    An AP's antenna limits add up to about 1.2 times its budget, so that either can bind.
    """
    generator, given = np.random.default_rng(seed), dict(KINDS.get(kind, {}))
    gains = 10 ** generator.uniform(-0.5, 0.3, (networks, 4, ues, 1, 1))
    serving = generator.random((networks, 4, ues)) > 0.3
    serving[:, 0] |= ~serving.any(1)
    fields = {
        "channels": gains * gaussian(generator, networks, 4, ues, ue_antennas, ap_antennas),
        "noise_power": generator.uniform(0.1, 0.3, (networks, ues)),
        "max_power": generator.uniform(0.5, 2, (networks, 4)),
        "weights": generator.uniform(0.5, 2, (networks, ues)),
        "serving": serving,
    }
    shares = generator.uniform(0.6, 1.8, (networks, 4, ap_antennas)) / ap_antennas
    if given.pop("limited", False):
        fields["max_antenna_power"] = shares * fields["max_power"][..., None]
    return ncjt.Problem(**(fields | given | changes))


def labels(problem, mode=None):
    """The group of each AP in that mode, as an array."""
    own = problem.coherent.numpy()
    return {"ncjt": np.arange(len(own)), "cjt": 0 * own}.get(mode, own)


def streams_per_ue(precoders, groups):
    """[..., K], where the streams of a group count once."""
    live = (precoders != 0).any(-2)
    return sum(live[..., groups == group, :, :].any(-3).sum(-1) for group in set(groups))


def assert_within_budgets(problem, precoders, slack=1e-12):
    power = precoders.to(torch.complex128).abs().square().sum((-3, -1))
    assert (power.sum(-1) <= problem.max_power * (1 + slack)).all()
    if problem.max_antenna_power is not None:
        assert (power <= problem.max_antenna_power * (1 + slack)).all()


def assert_feasible(problem, solution):
    precoders = solution.precoders.detach()
    assert precoders.dtype == problem.channels.dtype
    for field in (precoders, solution.rates, solution.wsr, solution.history):
        assert field.isfinite().all()
    assert (solution.rates >= 0).all()
    slack = 1e-6 if precoders.dtype == torch.complex64 else 1e-12
    assert_within_budgets(problem, precoders, slack)
    live = (precoders != 0).any(-2)
    assert torch.equal(live.sum(-1), solution.streams)
    assert (streams_per_ue(precoders, labels(problem, solution.mode)) <= problem.ue_antennas).all()
    if solution.method != "rwmmse-lus":
        assert (solution.streams[~problem.serving] == 0).all()


def assert_as_released(solution, answers, call, tolerance):
    """The solution has the `answers` that a release stored for a `call`.

    The iterative methods now turn the streams of a link that has several, which keeps its P Pᴴ.
    """
    for field in ("precoders", "rates", "history"):
        found, expected = getattr(solution, field).numpy(), answers[f"{call}/{field}"]
        if field == "precoders" and "wmmse" in solution.method:
            several = solution.streams.numpy() > 1
            links = [x[several] @ x[several].conj().mT for x in (found, expected)]
            np.testing.assert_allclose(*links, tolerance, tolerance)
            found, expected = found[~several], expected[~several]
        if field == "history":  # a release could fall below the iterate that a phase began with
            kept = np.diff(found, prepend=np.inf) == 0
            expected = np.where(kept, np.maximum(found, expected), expected)
        np.testing.assert_allclose(found, expected, tolerance, tolerance, err_msg=field)


def water_filling(gains, power):
    """Capacity in bits of parallel channels with these power gains."""
    gains = np.sort(gains)[::-1]
    for count in range(len(gains), 0, -1):
        level = (power + (1 / gains[:count]).sum()) / count
        if level > 1 / gains[count - 1]:
            return np.log2(level * gains[:count]).sum()


def random_model(layers=3, learn="features", seed=0, size=0.1, **options):
    """A model far from both its untrained and its trained weights."""
    model = ncjt.UnfoldedModel(layers, learn, **options)
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for weight in model.parameters():
            weight.copy_(size * torch.randn(weight.shape, generator=generator))
    return model


def same_weights(first, second):
    weights = [ncjt.load_model(path).state_dict() for path in (first, second)]
    return all(torch.equal(weights[0][name], weights[1][name]) for name in weights[0])


class Gated(torch.nn.Module):
    """A controller as a user would write it, in float32."""

    def __init__(self):
        super().__init__()
        self.embed = torch.nn.Linear(ncjt.Controller.FEATURES, 8)
        self.output = torch.nn.Linear(8, ncjt.Controller.OUTPUTS, bias=False)
        torch.nn.init.zeros_(self.output.weight)

    def forward(self, features, seen):
        hidden = self.embed(features)
        return self.output(
            hidden * (seen.mean_over_ue(hidden) + seen.mean_over_ap(hidden)).sigmoid()
        )


class Steered(torch.nn.Module):
    """A model that shares nothing with ours: regularised inversion with a learned ridge."""

    def __init__(self, dropout=0.0):
        super().__init__()
        self.log_ridge = torch.nn.Parameter(torch.tensor(4.0))
        self.dropout = torch.nn.Dropout(dropout)

    def forward(self, problem):
        rows = (problem.channels / problem.noise_power.sqrt()[:, None, :, None, None]).flatten(2, 3)
        ridge = self.dropout(self.log_ridge.exp().expand(rows.shape[-1])) + 1e-3
        beams = torch.linalg.solve(rows.mH @ rows + ridge.diag(), rows.mH)
        beams = beams.unflatten(3, problem.shape[2:4]).transpose(2, 3)
        return ncjt.make_feasible(problem, 1e3 * beams)


def pairs(gains, noise=0.01):
    """Single-antenna links with the power gains [B, UE, AP]; AP k serves UE k alone."""
    channels = np.sqrt(gains).swapaxes(1, 2)[..., None, None]
    return ncjt.Problem(channels, noise, serving=np.eye(gains.shape[1], dtype=bool))


SAMPLINGS = {
    "subcarriers": {},
    "subbands": {"subband": 2},
    "hardening": {"bound": "hardening"},
    "hardening in subbands": {"bound": "hardening", "subband": 2},
}


def sampled(sampling, kind="plain", networks=2, seed=0, samples=5, **changes):
    """`shared` with one of the `SAMPLINGS`. Of five samples, the last subband has only one."""
    flat = shared(kind, networks, seed, **changes)
    generator, mean = np.random.default_rng([seed, 1]), flat.channels.numpy()[:, None]
    fading = gaussian(generator, networks, samples, *mean.shape[2:])
    return flat.replace(channels=0.8 * mean + 0.6 * abs(mean) * fading, **SAMPLINGS[sampling])


def defined_rates(problem, precoders, receiver="sic", mode=None):
    """The rates [B, K] of a problem with samples, from `general`."""
    formula = general.rates if receiver == "sic" else general.linear_rates
    groups, hardening = labels(problem, mode), problem.bound == "hardening"
    fields = (problem.channels, precoders, problem.noise_power, problem.error_power)
    return np.array(
        [
            formula(h + 0j, p, noise, groups, problem.subband, error, hardening)
            for h, p, noise, error in zip(*map(np.asarray, fields), strict=True)
        ]
    )


def antenna_powers(problem, precoders):
    """The mean powers [B, I, M] of a problem with samples, from `general`."""
    each = np.asarray(precoders).astype(complex)
    return np.array([general.spent(p, problem.samples, problem.subband) for p in each])


def assert_meets_constraints(problem, precoders, mode=None, serving=True):
    """The budgets, the stream limits and the `serving` sets of a problem with samples."""
    slack = 1 + (1e-6 if precoders.dtype == torch.complex64 else 1e-12)
    powers = antenna_powers(problem, precoders)
    assert (powers.sum(2) <= slack * problem.max_power.numpy()).all()
    if problem.max_antenna_power is not None:
        assert (powers <= slack * problem.max_antenna_power.numpy()).all()
    ever = precoders.abs().amax(1, keepdim=True)
    at_once = ever if problem.bound == "hardening" else precoders
    assert (streams_per_ue(at_once, labels(problem, mode)) <= problem.ue_antennas).all()
    assert not (serving and ever[:, 0][~problem.serving].any())


def assert_truly_scored(problem, solution):
    """The solution of a problem with samples is feasible, and has the rates that it states."""
    precoders, (networks, *sizes) = solution.precoders, problem.channels.mT.shape
    assert precoders.shape == (networks, -(-sizes[0] // problem.subband), *sizes[1:])
    assert precoders.dtype == problem.channels.dtype
    assert torch.equal((precoders != 0).any(-2).sum(-1), solution.streams)
    assert solution.history.isfinite().all()
    assert_meets_constraints(problem, precoders, solution.mode, solution.method != "rwmmse-lus")
    expected = defined_rates(problem, precoders, mode=solution.mode)
    tolerance = 1e-3 if precoders.dtype == torch.complex64 else 1e-7
    np.testing.assert_allclose(solution.rates, expected, tolerance, tolerance)
    wsr = (problem.weights.numpy() * expected).sum(1)
    np.testing.assert_allclose(solution.wsr, wsr, tolerance, tolerance)


def quick_only(cases, *quick):
    """The `cases` as parameters, of which all but the `quick` ones are slow."""
    cases = list(cases)
    assert set(quick) <= set(cases)
    return [pytest.param(*case, marks=[] if case in quick else pytest.mark.slow) for case in cases]


def unguarded(name):
    """A shipped model that delivers its last layer's beams, even if earlier ones were better."""
    return generalised(ncjt.load_model(name), guarded=False)
