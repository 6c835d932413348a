"""The paper's synthetic networks, on which the other scenarios build."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ..network.groups import checked_groups
from ..network.samples import BOUNDS
from ..problem.problem import Problem
from ..problem.snr import noise_for_snr
from ..support.checks import (
    InputError,
    require_choice,
    require_count,
    require_number,
    require_positive,
)
from ..support.memory import require_memory, require_supported_shape
from .estimation import assign_pilots, from_pilots, with_nmse
from .fading import PATHS, Array, Draw, Randomness, SetUp, faded, with_draws, with_tones


@dataclass(frozen=True)
class Scenario:
    """The paper's networks, with Rayleigh fading over links that are 100 to 300 m long.

    The path loss is 128.1 + 37.6 log₁₀(d / km) dB. The distances d are uniform and independent, so
    there is no geometry. A scenario only describes networks, and `sample` draws them.

    Args:
        aps: the number of APs, I.
        ues: the number of UEs, K.
        ap_antennas: the antennas of each AP, M.
        ue_antennas: the antennas of each UE, N.
        cluster_size: the number of APs that serve each UE, which are those of least path loss.
            None, or more than there are, means every AP.
        snr_db: the mean SNR in dB, which sets each network's noise power. As in the paper, it is
            the geometric mean over UEs of Σ_i P_i ‖H_ik‖² / (N M σ²), where the sum is over the
            serving APs. It leaves out the beamforming gain, and holds before `spread`.
        spread: the factor over which the weights, noise powers and power budgets each vary,
            log-uniformly. At 1 they are all equal, with weights of 1 and budgets of `max_power`.
        noise_power: the noise power in W, which takes the place of `snr_db`.
        max_power: each AP's budget in W.
        pilots: the number of orthogonal pilots from which the APs estimate the channels. UEs share
            pilots if there are too few. The problem then holds the MMSE estimates, their
            `error_power` and the `true_channels`. By default the channels are known exactly.
        pilot_power: the power of each UE's pilot in W. The APs have the same noise as the UEs.
        nmse: in place of `pilots`, the estimation error's share of each link's gain, from 0 to
            below 1.
        coherent: which APs share a phase: False for none, True for all, or one integer per AP,
            equal within a group, which is kept as a tuple. `np.arange(aps) // 2` makes pairs. It
            changes neither the channels nor the noise nor the serving APs.
        max_antenna_power: each antenna's limit in W, which holds beside `max_power`. `spread` does
            not vary it, and `snr_db` does not count it. By default there is none.
        tones: the number of subcarriers, which become the samples of each network. Each link then
            has 12 paths that fade independently, with exponentially distributed delays.
        delay_spread_ns: the mean of those delays in ns, which is also their standard deviation.
        spacing_khz: the spacing of the tones in kHz. The default has one for each resource block of
            12 subcarriers at 30 kHz.
        draws: in place of `tones`, the number of independent draws of the fading. The gains, the
            directions, the pilots and the serving APs are the same in all of them.
        subband: how many adjacent samples share their precoders, as for `Problem`.
        bound: "instantaneous" or "hardening", as for `Problem`. It needs `draws` or `tones`.
    """

    aps: int = 4
    ues: int = 8
    ap_antennas: int = 64
    ue_antennas: int = 4
    cluster_size: int | None = 2
    snr_db: float = 10.0
    spread: float = 1.0
    noise_power: float | None = field(default=None, kw_only=True)
    max_power: float = field(default=1.0, kw_only=True)
    pilots: int | None = field(default=None, kw_only=True)
    pilot_power: float = field(default=0.1, kw_only=True)
    nmse: float | None = field(default=None, kw_only=True)
    coherent: Any = field(default=False, kw_only=True)
    max_antenna_power: float | None = field(default=None, kw_only=True)
    tones: int | None = field(default=None, kw_only=True)
    delay_spread_ns: float = field(default=100.0, kw_only=True)
    spacing_khz: float = field(default=360.0, kw_only=True)
    draws: int | None = field(default=None, kw_only=True)
    subband: int = field(default=1, kw_only=True)
    bound: str = field(default="instantaneous", kw_only=True)

    def __post_init__(self) -> None:
        for name in ("aps", "ues", "ap_antennas", "ue_antennas"):
            require_count(name, getattr(self, name), 1)
        if self.cluster_size is not None:
            require_count("cluster_size", self.cluster_size, 1)
        require_number("snr_db", self.snr_db)
        require_number("spread", self.spread, 1)
        for name in ("max_power", "pilot_power"):
            require_positive(name, getattr(self, name))
        for name in ("noise_power", "max_antenna_power"):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name))
        if self.coherent is not False:
            labels, _ = checked_groups(self.coherent, self.aps, torch.device("cpu"))
            per_ap = np.ndim(self.coherent) > 0
            frozen = tuple(labels.tolist()) if per_ap else bool(self.coherent)
            object.__setattr__(self, "coherent", frozen)
        if self.pilots is not None:
            require_count("pilots", self.pilots, 1)
        if self.nmse is not None:
            require_number("nmse", self.nmse)
            if not 0 <= self.nmse < 1:
                raise InputError(
                    f"nmse is {self.nmse}, but it is a share: from 0 to below 1, not dB"
                )
            if self.pilots is not None:
                raise InputError("give only one of pilots and nmse")
        self._check_samples()

    def _check_samples(self) -> None:
        for name in ("tones", "draws"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), 1)
        require_count("subband", self.subband, 1)
        require_choice("bound", self.bound, BOUNDS)
        require_number("delay_spread_ns", self.delay_spread_ns, 0)
        require_positive("spacing_khz", self.spacing_khz)
        if self.tones and self.draws:
            raise InputError("give only one of tones and draws")
        for name in () if self.tones else ("delay_spread_ns", "spacing_khz"):
            if getattr(self, name) != getattr(Scenario, name):
                raise InputError(f"{name} needs tones, the number of subcarriers")
        if not (self.tones or self.draws):
            if self.subband > 1:
                raise InputError("subband needs tones, the number of subcarriers")
            if self.bound == "hardening":
                raise InputError("the hardening bound needs draws, the number of fading draws")

    def sample(
        self, networks: int, seed: int | None = None, dtype: torch.dtype = torch.complex128
    ) -> Problem:
        """Draw networks, and return them as a `Problem` with channels [B, I, K, N, M].

        With F `tones` or `draws`, they are [B, F, I, K, N, M]. Each sample is estimated by itself,
        and the networks have the gains and the serving APs that the seed gives without samples.

        Args:
            networks: their number, B.
            seed: it fixes the true channels of each network, whatever the number of networks, the
                SNR and the way they are estimated. Without one, every call draws other networks.
            dtype: `torch.complex128` or `torch.complex64`.
        """
        require_count("networks", networks, 1)
        if seed is not None:
            require_count("seed", seed)
        estimated = self.pilots is not None or self.nmse is not None
        samples, links = self.tones or self.draws, (networks, self.aps, self.ues)
        sizes = (self.aps, self.ues, self.ue_antennas, self.ap_antennas)
        shape = (networks, samples, *sizes) if samples else (networks, *sizes)
        require_supported_shape(shape)
        self._require_memory(networks, estimated, dtype)
        channels, estimates = np.empty(shape, complex), np.empty(shape if estimated else 0, complex)
        serving, errors = np.empty(links, bool), np.empty(links)
        factors = np.empty((networks, 2 * self.ues + self.aps))
        generator = np.random.default_rng(seed)
        noise_generator, fading_generator = generator.spawn(2)
        for index in range(networks):
            draw = faded(self._set_up(generator), sizes[2:], generator)
            draw = self._with_samples(draw, fading_generator)
            channels[index], serving[index] = draw.channels, self._serving(draw.gains)
            factors[index] = self.spread ** generator.uniform(-0.5, 0.5, factors.shape[1])
            if estimated:
                estimates[index], errors[index] = self._estimate(draw, noise_generator)
        weights, noise_factor, power = np.split(factors, [self.ues, 2 * self.ues], axis=1)
        problem = Problem(
            channels,
            self._noise(channels, serving) * noise_factor,
            self.max_power * power,
            weights,
            serving,
            coherent=self.coherent,
            max_antenna_power=self.max_antenna_power,
            subband=self.subband,
            bound=self.bound,
        )
        if estimated:
            problem = problem.replace(
                channels=estimates, error_power=errors, true_channels=channels
            )
        return problem.to(dtype=dtype)

    def _require_memory(self, networks: int, estimated: bool, dtype: torch.dtype) -> None:
        links, entries = int(self.aps) * int(self.ues), int(self.ue_antennas * self.ap_antennas)
        samples = int(self.tones or self.draws or 0)
        each = (samples or 1) * links * entries
        # All are drawn in double precision. The checks hold a few real numbers for each link.
        per_entry = 17 if dtype == torch.complex128 else 25
        kept = int(networks) * (per_entry * (1 + estimated) * each + 32 * (samples or 1) * links)
        # The samples of the network in hand are copied a few times, and a band has its paths.
        working = 16 * each * (2 + (networks > 1) + 2 * estimated) + self._geometry_bytes()
        if self.tones:
            working += 32 * links * PATHS * (entries + samples)
        what, advice = f"drawing {networks} networks", "use fewer networks at a time"
        if samples:
            kind = "tones" if self.tones else "draws"
            what, advice = f"{what} of {samples} {kind}", f"{advice}, or fewer {kind}"
        require_memory(what, kept + working, advice=advice)

    def _geometry_bytes(self) -> int:
        """What drawing one network takes besides its channels."""
        return 32 * int(self.aps) * int(self.ues)

    def _with_samples(self, draw: Draw, generator: Randomness) -> Draw:
        if self.tones:
            spread = 1e-6 * self.delay_spread_ns * self.spacing_khz
            return with_tones(draw, self.tones, spread, generator)
        return with_draws(draw, self.draws, generator) if self.draws else draw

    def _serving(self, gains: Array) -> Array:
        return (-gains).argsort(-2).argsort(-2) < (self.cluster_size or self.aps)

    def _noise(self, channels: Array, serving: Array) -> Array:
        """Return the noise power [B, 1] of the networks, before `spread`."""
        if self.noise_power is not None:
            return np.array([self.noise_power])
        problem = Problem(channels, max_power=self.max_power, serving=serving)
        return noise_for_snr(problem, self.snr_db).numpy()

    def _estimate(self, draw: Draw, generator: np.random.Generator) -> tuple[Array, Array]:
        if self.pilots is None:
            return with_nmse(draw, self.nmse or 0, generator)
        noise = self._noise(draw.channels[None], self._serving(draw.gains)).item()
        chosen = assign_pilots(draw.gains, self.pilots)
        return from_pilots(draw, chosen, self.pilots, self.pilot_power / noise, generator)

    def _set_up(self, generator: np.random.Generator) -> SetUp:
        kilometres = generator.uniform(0.1, 0.3, (self.aps, self.ues))
        return SetUp(10 ** (-(128.1 + 37.6 * np.log10(kilometres)) / 10))
