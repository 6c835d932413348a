"""A model's compiled run under shared budgets, from channels in to precoders out."""

import pytest
import torch

import unfolded_ncjt as ncjt
from unfolded_ncjt.scoring.feasibility import ap_powers
from unfolded_ncjt.unfolded.runs import is_reduced_in_torch, tries_single

SCENARIOS = {
    "large arrays": ncjt.Scenario(4, 8, 64, 1, 4, coherent=True),
    "crowded": ncjt.Scenario(16, 24, 2, 1, 16, coherent=True),
    "clusters": ncjt.SquareScenario(16, 6, 4, 2, 4, coherent=True),
    "antenna limits": ncjt.Scenario(3, 4, 16, 2, max_antenna_power=0.07),
    "subbands": ncjt.Scenario(2, 3, 16, 2, tones=10, subband=4, coherent=True),
    "tall subbands": ncjt.Scenario(3, 2, 5, 2, tones=10, subband=4),
    "hardening": ncjt.Scenario(6, 4, 4, 1, 3, draws=8, bound="hardening", coherent=True),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_it_gives_the_precoders_of_torch(name):
    problem = SCENARIOS[name].sample(2, seed=0)
    assert not is_reduced_in_torch(problem)
    native, defined = (
        ncjt.solve(problem, "unfolded", checkpoint="fast", backend=b) for b in ("native", "torch")
    )
    torch.testing.assert_close(native.precoders, defined.precoders, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", SCENARIOS)
def test_single_precision_stays_within_a_thousandth_of_double(name):
    problem = SCENARIOS[name].sample(8, 0, torch.complex64)
    assert tries_single(problem, "auto")
    single, double = (ncjt.solve(problem, "unfolded", precision=p) for p in ("auto", "double"))
    assert not single.precoders.equal(double.precoders)
    torch.testing.assert_close(single.wsr, double.wsr, rtol=1e-3, atol=0)
    assert (ap_powers(problem, single.precoders) <= problem.max_power * (1 + 1e-6)).all()


@pytest.mark.parametrize("name", SCENARIOS)
def test_from_a_given_start_only_the_layers_are_compiled_and_both_precisions_agree(name):
    problem = SCENARIOS[name].sample(2, seed=0)
    assert is_reduced_in_torch(problem, continues=True)
    options = {"start": ncjt.solve(problem, "unfolded").precoders, "layers": 2, "backend": "native"}
    single, double = (
        ncjt.solve(problem, "unfolded", precision=p, **options) for p in ("single", "double")
    )
    torch.testing.assert_close(single.wsr, double.wsr, rtol=1e-3, atol=0)
