"""Ordinary networks on which naive solvers fail."""

import numpy as np

import unfolded_ncjt as ncjt

from common import gaussian


def _base(aps=2, ues=3, ue_antennas=2, ap_antennas=8):
    return gaussian(np.random.default_rng(0), aps, ues, ue_antennas, ap_antennas)


def _changed(index, value, **sizes):
    channels = _base(**sizes)
    channels[index] = value
    return channels


def cases(ue_antennas=2):
    """Name → problem. With one UE antenna, the cases that need more still make sense."""
    size = {"ue_antennas": ue_antennas}
    base = _base(**size)
    blocks = np.kron(np.eye(2), np.ones((1, 4)))[:ue_antennas]
    spread = 10 ** np.linspace(-2.5, 2.5, 6)[[0, 5, 2, 4, 1, 3]].reshape(2, 3, 1, 1)
    arguments = {
        "zero link": {"channels": _changed((0, 1), 0, **size)},
        "zero UE": {"channels": _changed((slice(None), 1), 0, **size)},
        "zero AP": {"channels": _changed(0, 0, **size)},
        "zero network": {"channels": 0 * base},
        "idle AP": {"serving": [[0], [1]]},
        "unserved UE": {"serving": [1, 0, 1]},
        "nobody served": {"serving": False},
        "zero weight": {"weights": [1, 0, 2]},
        "all weights zero": {"weights": 0},
        "zero power": {"max_power": [0, 1]},
        "no power at all": {"max_power": 0},
        "twin UEs": {"channels": _changed((slice(None), 1), base[:, 0], **size)},
        "rank-1 links": {"channels": base[..., :1] * base[:, :, :1]},
        "dual-polarised": {"channels": base * blocks},
        "more streams than antennas": {"channels": _base(2, 4, ue_antennas, 1)},
        "real channels": {"channels": base.real},
        "tiny units": {"channels": base * 1e-7, "noise_power": 1e-15},
        "100 dB of gains": {"channels": base * spread},
        "100 dB of gains at 60 dB": {"channels": base * spread, "noise_power": 1e-6},
        "-30 dB": {"noise_power": 1e3},
        "60 dB": {"noise_power": 1e-6},
        "60 dB, few antennas": {"channels": _base(2, 3, ue_antennas, 3), "noise_power": 1e-6},
        "all ones": {"channels": np.full((1, 1, 1, 1), 2 + 1j)},
    }
    defaults = {"channels": base, "noise_power": 0.1}
    return {name: ncjt.Problem(**(defaults | given)) for name, given in arguments.items()}


def random_problem(seed, networks=2):
    """Any size up to a few of each, at any scale, with holes."""
    generator = np.random.default_rng(seed)
    aps, ues, n = generator.integers(1, 5, 3)
    m = generator.choice([1, 2, 3, 5, 9, 20])
    scale = 10 ** generator.uniform(-8, 3)
    gains = 10 ** generator.uniform(-1, 1, (networks, aps, ues, 1, 1))
    gains *= generator.random(gains.shape) > 0.1

    def some(*shape):
        return generator.uniform(0.3, 3, shape) * (generator.random(shape) > 0.1)

    return ncjt.Problem(
        scale * gains * gaussian(generator, networks, aps, ues, n, m),
        scale**2 * 10 ** generator.uniform(-5, 3) * generator.uniform(0.5, 2, (networks, ues)),
        some(networks, aps),
        some(networks, ues),
        generator.random((networks, aps, ues)) > 0.25,
    )
