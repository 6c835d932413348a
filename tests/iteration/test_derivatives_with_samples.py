"""Derivatives through subbands and the hardening bound, against finite differences."""

from itertools import product

import pytest
import torch
from test_derivatives import CALLS, assert_derivatives, point

from common import SAMPLINGS, quick_only

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")
NAMES = ("rates", "linear rates", "make_feasible", "iterate", "select", "ezf", "l-mmse", "mmse")
NAMES += ("accelerated", "proportional", "max-min", "model", "refined", "tracking")


@pytest.mark.parametrize(
    "name, sampling, shared",
    quick_only(
        product(NAMES, ("subbands", "hardening"), (False, True)),
        ("rates", "hardening", False),
        ("iterate", "subbands", False),
        ("model", "hardening", True),
    ),
)
def test_both_modes_give_the_finite_difference(name, sampling, shared):
    options, draws = SAMPLINGS[sampling], [point(ap_antennas=3, seed=seed) for seed in range(4)]
    values = dict(draws[0])
    for field in ("channels", "start"):
        values[field] = values[field] + 0.5 * torch.stack([one[field] for one in draws[1:]])[None]
    values["start"] = values["start"][:, :: options.get("subband", 1)]
    if shared:
        values["max_antenna_power"] = values["max_power"][:, None] * torch.tensor([0.2, 0.4, 0.6])
        values["start"] = values["start"].sum(2, keepdim=True).expand_as(values["start"]) / 2
    assert_derivatives(CALLS[name], values, list(values), coherent=shared, **options)
