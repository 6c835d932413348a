"""The textbook solver as a reference, run on one network at a time."""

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
    """Return each network's H, noise, serving, power and weights, as `textbook.lsa` takes them."""
    batch = problem.as_batch().to(dtype=torch.complex128)
    fields = (batch.channels, batch.noise_power, batch.serving, batch.max_power, batch.weights)
    return list(zip(*(field.numpy() for field in fields), strict=True))


def textbook_precoders(problem: ncjt.Problem, objective: str = "sum") -> Tensor:
    """Return the precoders of `textbook.lsa` or `textbook.fair`, which are cached on disk."""
    networks, errors = textbook_arguments(problem), problem.as_batch().error_power.numpy()
    digest = hashlib.sha256(Path(textbook.__file__).read_bytes() + objective.encode())
    for array in (errors, *(array for network in networks for array in network)):
        digest.update(array.tobytes())
    path = make_folder(CACHE) / f"{digest.hexdigest()[:24]}.npy"
    if not path.exists():
        precoders = [
            textbook.lsa(*network, error=error)
            if objective == "sum"
            else textbook.fair(*network[:3], objective, network[3])
            for network, error in zip(networks, errors, strict=True)
        ]
        with replacing(path) as scratch, scratch.open("wb") as stream:
            np.save(stream, precoders)
    return torch.from_numpy(np.load(path))
