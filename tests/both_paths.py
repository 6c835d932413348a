"""Comparing the native path with the torch path that defines it."""

import torch

import unfolded_ncjt as ncjt


def assert_both_paths_agree(problem, method, options):
    native, defined = (
        ncjt.solve(problem, method, backend=b, **options) for b in ("native", "torch")
    )
    assert (native.backend, defined.backend) == ("native", "torch")
    for field in ("history", "rates"):
        torch.testing.assert_close(
            getattr(native, field), getattr(defined, field), rtol=1e-5, atol=1e-6
        )
    scored = ncjt.rates(problem, native.precoders, receiver=native.receiver)
    torch.testing.assert_close(native.rates, scored, rtol=1e-6, atol=1e-8)
