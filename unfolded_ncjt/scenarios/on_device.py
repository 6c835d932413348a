"""Networks whose set-ups are drawn on the host, and whose fading is drawn where they are used.

A set-up is a few numbers for each link, and the channels are hundreds of times as many.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..problem.problem import Problem, with_fields
from ..problem.snr import noise_for_snr
from ..support.devices import sent
from .estimation import assign_pilots, from_pilots, with_nmse
from .fading import Array, SetUp, faded
from .paper import Scenario


class Fading(NamedTuple):
    """What is still to be drawn of a batch of networks.

    Attributes:
        scenario: their kind and sizes.
        set_ups: those of all B networks, stacked.
        snr_db: each network's mean SNR [B, 1].
        pilots: each UE's pilot [B, K], where the scenario has pilots.
    """

    scenario: Scenario
    set_ups: SetUp
    snr_db: Tensor
    pilots: Tensor | None

    def applied_to(self, outline: Problem) -> Problem:
        """Give an `outline` channels and noise, with the generator of the device that it is on."""
        scenario, device = self.scenario, outline.weights.device

        def there(values: Tensor | None) -> Array:
            return None if values is None else sent(values, device)

        def by_network(channels: Tensor) -> Tensor:
            return channels.movedim(0, 1).contiguous() if channels.ndim == 6 else channels

        antennas = scenario.ue_antennas, scenario.ap_antennas
        draw = faded(SetUp(*map(there, self.set_ups)), antennas, device)
        draw = scenario._with_samples(draw, device)
        problem = with_fields(outline, channels=by_network(draw.channels))
        unspread = with_fields(problem, max_power=torch.ones_like(problem.max_power))
        noise = noise_for_snr(unspread, 0) * there(scenario.max_power / 10 ** (self.snr_db / 10))
        problem = with_fields(problem, noise_power=noise * outline.noise_power)
        if scenario.pilots is not None:
            scale = scenario.pilot_power / noise[..., None]
            found, errors = from_pilots(draw, there(self.pilots), scenario.pilots, scale, device)
        elif scenario.nmse is not None:
            found, errors = with_nmse(draw, scenario.nmse, device)
        else:
            return problem
        known = {"true_channels": problem.channels, "error_power": errors, "_has_error": True}
        return with_fields(problem, channels=by_network(found), **known)


def outlined(
    scenario: Scenario, snr_db: Array, generator: np.random.Generator
) -> tuple[Problem, Fading]:
    """Draw the set-ups of networks of these SNRs [B, 1]. Returns their outline and their fading.

    The outline is a problem that lacks only the channels and the level of the noise. Its channels
    hold nothing but their shape.
    """
    set_ups = [scenario._set_up(generator) for _ in snr_db]
    networks, samples = len(set_ups), scenario.tones or scenario.draws
    sizes = scenario.aps, scenario.ues, scenario.ue_antennas, scenario.ap_antennas
    # The samples differ, or they would be taken for those of a narrowband network.
    numbers = torch.arange(samples or 1).to(torch.complex128).view(-1, 1, 1, 1, 1) + 1
    channels = numbers.expand(-1, *sizes)[None] if samples else numbers.expand(-1, *sizes)
    one = Problem(channels, subband=scenario.subband, bound=scenario.bound)

    def factors(count: int) -> Tensor:
        return torch.from_numpy(scenario.spread ** generator.uniform(-0.5, 0.5, (networks, count)))

    outline = with_fields(
        one,
        channels=channels.expand(networks, *channels.shape[1:]),
        noise_power=factors(scenario.ues),
        max_power=scenario.max_power * factors(scenario.aps),
        weights=factors(scenario.ues),
        serving=torch.from_numpy(np.stack([scenario._serving(x.gains) for x in set_ups])),
        error_power=one.error_power.expand(networks, -1, -1),
    )
    pilots = None
    if scenario.pilots is not None:
        pilots = torch.tensor(np.stack([assign_pilots(x.gains, scenario.pilots) for x in set_ups]))
    stacked = SetUp(*map(_stacked, zip(*set_ups, strict=True)))
    fading = Fading(scenario, stacked, torch.from_numpy(snr_db), pilots)
    return outline[:], fading  # a slice counts its links anew


def _stacked(arrays: tuple[Array, ...]) -> Tensor | None:
    """Stack one field of the set-ups. A network with fewer rays gets some of no strength."""
    if arrays[0] is None:
        return None
    stack = np.zeros((len(arrays), *arrays[0].shape[:-1], max(x.shape[-1] for x in arrays)))
    for place, values in zip(stack, arrays, strict=True):
        place[..., : values.shape[-1]] = values
    return torch.from_numpy(stack)
