"""Carrying serving links only: the slots against dense masks, and the work that they save."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_ncjt as ncjt
from unfolded_ncjt.network.links import Links

import textbook
from common import arrays, gaussian, small


@pytest.mark.parametrize("seed", range(12))
def test_slots_agree_with_dense_masks(seed):
    generator = np.random.default_rng(seed)
    aps, ues = generator.integers(1, 7, 2)
    serving = torch.tensor(generator.random((3, aps, ues)) < generator.choice([0, 0.3, 0.6, 1]))
    values = torch.tensor(gaussian(generator, 3, aps, ues, 4, 2))
    matrices = torch.tensor(gaussian(generator, 3, aps, 5, 4))
    links, kept = Links.of(serving), values * serving[..., None, None]
    packed = links.pack(values)
    assert packed.shape[2] == max(1, serving.sum(1).max())
    assert torch.equal(links.unpack(packed), kept)
    assert torch.equal(links.by_ue(links.by_transmitter(packed)), packed)
    torch.testing.assert_close(links.sum_by_group(packed), kept.sum(2))
    mapped = links.unpack(links.at_transmitters(matrices.matmul, packed)) * serving[..., None, None]
    torch.testing.assert_close(mapped, matrices[:, :, None] @ kept)


def test_rates_count_precoders_outside_the_serving_sets():
    problem = small(1, cluster_size=1)[0]
    precoders = gaussian(np.random.default_rng(0), 3, 4, 10, 3)
    precoders[0, 1] = precoders[2] = 0
    channels, noise, *_ = arrays(problem)
    expected = textbook.rates(channels, precoders, noise)
    np.testing.assert_allclose(ncjt.rates(problem, precoders), expected)


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.numel())
        return result


def test_no_tensor_grows_with_the_cube_of_the_network():
    problem = ncjt.SquareScenario(100, 60, 2, 1, 2, side_m=1000).sample(1, seed=0)
    with LargestTensor() as largest:
        precoders = ncjt.iterate(problem, ncjt.load_model("fast")(problem))
        ncjt.rates(problem, precoders).sum().backward()
    assert largest.entries < 100 * 60 * 60 / 5
