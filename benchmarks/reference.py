"""The yardstick: the textbook solver, one network at a time."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import unfolded_ncjt as ncjt
from tests import textbook
from unfolded_ncjt.support.atomic import make_folder, replacing

CACHE = Path("results/references")


def textbook_arguments(problem: ncjt.Problem) -> list[tuple[Any, ...]]:
    """For each network: H, noise, serving, power and weights, as `textbook.lsa` takes them."""
    batch = problem.as_batch().to(dtype=torch.complex128)
    fields = (batch.channels, batch.noise_power, batch.serving, batch.max_power, batch.weights)
    return list(zip(*(field.numpy() for field in fields), strict=True))


def reference_wsr(problem: ncjt.Problem) -> Tensor:
    """The WSR [B] of `textbook.lsa` with its defaults. It is slow, so answers are kept on disk."""
    networks = textbook_arguments(problem)
    digest = hashlib.sha256(Path(textbook.__file__).read_bytes())
    for network in networks:
        for array in network:
            digest.update(array.tobytes())
    path = make_folder(CACHE) / f"{digest.hexdigest()[:24]}.npy"
    if not path.exists():
        wsr = [
            weights @ textbook.rates(h, textbook.lsa(h, noise, serving, power, weights), noise)
            for h, noise, serving, power, weights in networks
        ]
        with replacing(path) as scratch, scratch.open("wb") as stream:
            np.save(stream, wsr)
    return torch.from_numpy(np.load(path))
