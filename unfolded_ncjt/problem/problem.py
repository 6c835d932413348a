"""The problem that a user states, checked once."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..network.groups import Groups, checked_groups
from ..network.links import Links, TransmitterSizes, most_links
from ..network.samples import Samples, checked_samples
from ..network.transmitters import Transmitters
from ..support.checks import (
    InputError,
    as_tensor,
    broadcast,
    count_tensor,
    narrowed,
    real_range,
    real_tensor,
    refuse_where,
    require_choice,
)
from ..support.derivatives import is_followed
from ..support.devices import lacks_double, moved, side_dtype
from ..support.tracing import is_readable, is_traced, require_when_run
from .antenna_limits import Binding, binding_of, checked_antenna_limits
from .channels import MAX_SNR, checked_channels, require_computable, total_energy
from .padding import antenna_counts, pad_links
from .serving import serving_mask

ESTIMATE_FIELDS = ("error_power", "true_channels")
PER_NETWORK_FIELDS = (
    *("channels", "noise_power", "max_power", "weights", "serving"),
    *ESTIMATE_FIELDS,
    "max_antenna_power",
)
WITH_B_AXIS = (*PER_NETWORK_FIELDS, "_max_streams")
REAL_FIELDS = ("noise_power", "max_power", "weights", "error_power", "max_antenna_power")
FIELDS = (*PER_NETWORK_FIELDS, "ap_antennas", "ue_antennas", "coherent")
SAMPLE_OPTIONS = {"subband": 1, "bound": "instantaneous"}
"""The arguments that are not tensors, with their defaults."""


class Problem:
    r"""A batch of networks, with everything that is needed to design their precoders.

    There are B networks, each with I APs of M antennas and K UEs of N antennas, and the convention
    is :math:`y = Hx`. The task is to maximise the weighted sum rate (WSR) :math:`\sum_k \alpha_k
    R_k`, with each AP within its power budget and each UE given at most N_k streams.

    A network may have F *samples*, which are its subcarriers or draws of its fading. Its powers and
    each UE's rate are then means over the samples, and an objective acts on those means. So
    `max_power` and `noise_power` are both per subcarrier, or both over the band: only their ratio
    counts. Precoders are [B, S, I, K, M, N], for S = ceil(F / subband) subbands.

    Each argument is checked once and becomes a read-only attribute of the same name, as a tensor of
    its full shape. `len(problem)` is B, and `problem[index]` gives some of the networks. A
    problem is a pytree of torch, whose leaves are the tensors that have a B axis.

    Args:
        channels: [B, I, K, N, M], in NumPy or torch. They are not copied, and results follow their
            device and precision. [I, K, N, M] is one network, whose results have no B axis.
            [B, F, I, K, N, M] gives each network F samples, and the other arguments hold for all.
        noise_power: each UE's noise power, linear and positive; broadcast to [B, K].
        max_power: each AP's budget, in the same unit; broadcast to [B, I]. It may be 0.
        weights: each UE's weight :math:`\alpha_k`; broadcast to [B, K]. It may be 0.
        serving: whether each AP may send to each UE; broadcast to [B, I, K]. None allows all.
        ap_antennas: each AP's antenna count M_i [I], where the channels of some are padded with
            zero columns. `from_links` does that padding for you.
        ue_antennas: each UE's antenna count N_k [K], where some are padded with zero rows.
        error_power: where `channels` is an estimate, the variance of the error in each entry of
            each link; broadcast to [B, I, K]. Rates count what arrives through it as noise.
        true_channels: the channels that `channels` estimates, in the same shape, if they are known.
            No method looks at them; see `truth`.
        coherent: which APs share a phase. With False each sends streams of its own (NCJT), and with
            True all send the same ones. One integer per AP [I] makes a group of the APs with equal
            numbers. A group's streams count once towards N_k. The attribute is always such a list.
        max_antenna_power: each antenna's own limit, which holds beside `max_power`; broadcast to
            [B, I, M]. It may be 0 or infinite. None, the default, sets no limit.
        subband: how many adjacent samples share their precoders and their streams. The last
            subband may be short.
        bound: what a UE knows. With "instantaneous" it knows what it receives in each sample. With
            "hardening" it knows only the mean over the samples, and takes the rest for noise; its
            streams are then the same in all samples.
    """

    channels: Tensor
    noise_power: Tensor
    max_power: Tensor
    weights: Tensor
    serving: Tensor
    ap_antennas: Tensor
    ue_antennas: Tensor
    error_power: Tensor
    true_channels: Tensor | None
    coherent: Tensor
    max_antenna_power: Tensor | None
    subband: int
    bound: str
    _groups: Groups
    _binding: Binding
    _lacks_batch_axis = False
    """torch.vmap takes the B axis from a problem with samples too, which leaves five axes."""
    _transmitter_sizes: TransmitterSizes | None = None
    _has_flat = False
    """These two are found by `surveyed`, for a problem on a GPU."""

    # A method sets these from its options; see `designed_for`.
    _max_streams: Tensor | None = None
    _receiver = "sic"

    def __init__(
        self,
        channels: Any,
        noise_power: Any = 1e-12,
        max_power: Any = 1.0,
        weights: Any = 1.0,
        serving: Any = None,
        *,
        ap_antennas: Any = None,
        ue_antennas: Any = None,
        error_power: Any = 0.0,
        true_channels: Any = None,
        coherent: Any = False,
        max_antenna_power: Any = None,
        subband: int = 1,
        bound: str = "instantaneous",
    ) -> None:
        self.channels = checked_channels(channels)
        self._samples = checked_samples(self.channels, subband, bound)
        self.subband, self.bound = int(subband), bound
        device, real = self.channels.device, side_dtype(self.channels)
        noise, least_noise, _ = real_range("noise_power", noise_power, device, real)
        if not least_noise > 0:
            refuse_where("noise_power", noise, noise == 0, "it must be positive")
        power, _, most_power = real_range("max_power", max_power, device, real)
        self.noise_power = expand(self, "noise_power", noise, "K")
        self.max_power = expand(self, "max_power", power, "I")
        self.weights = expand(self, "weights", real_tensor("weights", weights, device, real), "K")
        self.serving = expand(self, "serving", serving_mask(serving, device), "IK")
        self.ap_antennas, of_aps = antenna_counts(self.channels, "ap_antennas", ap_antennas)
        self.ue_antennas, of_ues = antenna_counts(self.channels, "ue_antennas", ue_antennas)
        self._antennas = of_aps, of_ues
        error, _, largest_error = real_range("error_power", error_power, device, real)
        self.error_power = expand(self, "error_power", error, "IK")
        self._has_error = largest_error != 0 or error.requires_grad or is_followed(error)
        if not is_traced(self.channels, noise, power, error):
            most_gain = total_energy(self.channels) + largest_error
            if not most_gain * most_power / least_noise <= MAX_SNR:
                require_computable(
                    self.channels, self.noise_power, self.max_power, self.error_power
                )
        self._most_links = most_links(self.serving)
        sharing = {"coherent": coherent, "max_antenna_power": max_antenna_power}
        for name, value in _groups_and_limits(self, sharing).items():
            object.__setattr__(self, name, value)
        self.true_channels = None if true_channels is None else self._checked_truth(true_channels)
        if not self.channels.is_cpu:
            vars(self).update(vars(surveyed(self)))

    @classmethod
    def from_links(
        cls,
        links: Sequence[Sequence[Any]],
        noise_power: Any = 1e-12,
        max_power: Any = 1.0,
        weights: Any = 1.0,
        serving: Any = None,
        *,
        error_power: Any = 0.0,
        coherent: Any = False,
        max_antenna_power: Any = None,
        subband: int = 1,
        bound: str = "instantaneous",
    ) -> "Problem":
        """Build a problem whose APs or UEs have unequal antenna counts.

        `links[i][k]` is the channel from AP i to UE k, of shape [N_k, M_i], [B, N_k, M_i] or
        [B, F, N_k, M_i]. Channels and precoders are padded with zeros to the largest N_k and M_i.
        The other arguments are those of `Problem`.
        """
        channels, ap_antennas, ue_antennas = pad_links(links)
        return cls(
            channels,
            noise_power,
            max_power,
            weights,
            serving,
            ap_antennas=ap_antennas,
            ue_antennas=ue_antennas,
            error_power=error_power,
            coherent=coherent,
            max_antenna_power=max_antenna_power,
            subband=subband,
            bound=bound,
        )

    @property
    def batched(self) -> bool:
        """Whether the tensors have a B axis."""
        return self.channels.ndim > 4 and not self._lacks_batch_axis

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """(B, I, K, N, M), with B = 1 for a single network."""
        sizes: Any = self.channels.shape
        return (sizes[0] if self.batched else 1, sizes[-4], sizes[-3], sizes[-2], sizes[-1])

    @property
    def samples(self) -> int:
        """F, the samples of each network. It is 1 where the channels have no axis for them."""
        return self.channels.shape[-5] if has_sample_axis(self) else 1

    @property
    def truth(self) -> "Problem":
        """The same networks with their `true_channels` and no error, as precoders meet them."""
        if self.true_channels is None:
            if self._has_error:
                raise InputError("the channels are estimates, and true_channels was not given")
            return self
        known = with_fields(self, channels=self.true_channels, true_channels=None)
        zeros = self.error_power.new_zeros(()).expand_as(self.error_power)
        return with_fields(known, error_power=zeros, _has_error=False)

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> "Problem":
        """Move the problem to a device, or its channels to complex64 or complex128.

        Powers and weights are float64, except beside complex64 channels on a device other than the
        CPU and CUDA, where they are float32.
        """
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        if dtype not in (None, torch.complex64, torch.complex128):
            raise InputError(f"dtype must be torch.complex64 or torch.complex128, not {dtype}")
        place = self.channels.device if device is None else torch.device(device)
        kind = dtype or self.channels.dtype
        if lacks_double(place) and kind == torch.complex128:
            raise InputError(
                f"{place} has no double precision; use problem.to({str(place)!r}, torch.complex64)"
            )
        result = self if place == self.channels.device else surveyed(self, place.type != "cpu")
        result = result._map(lambda x: moved(x, place, kind), ["channels", "true_channels"])
        result = result._map(
            lambda x: x.to(place), ["serving", "ap_antennas", "ue_antennas", "coherent"]
        )
        groups = self._groups._replace(of_aps=self._groups.of_aps.to(place))
        real, given = (
            side_dtype(result.channels),
            {name: getattr(self, name) for name in REAL_FIELDS},
        )
        reals = {n: narrowed(n, x, place, real) for n, x in given.items() if x is not None}
        return with_fields(result, **reals, _groups=groups)

    def replace(self, **changes: Any) -> "Problem":
        """A problem with some constructor arguments changed."""
        for name in changes:
            require_choice("Problem argument", name, (*FIELDS, *SAMPLE_OPTIONS))
        if not is_traced(self.serving):
            return Problem(**(stated_fields(self) | changes))
        if self._lacks_batch_axis:
            raise InputError("inside torch.vmap, a problem with samples cannot be replaced")
        # What can no longer be read is taken over.
        known: dict[str, Any] = dict(
            zip(("ap_antennas", "ue_antennas"), self._antennas, strict=True)
        )
        stated = stated_fields(self) | known
        if "coherent" in stated:
            stated["coherent"] = self._groups.labels
        changed = Problem(**(stated | changes))
        if "serving" in changes or changed.serving.shape != self.serving.shape:
            return changed
        return with_fields(changed, _most_links=link_counts(self))

    def as_batch(self) -> "Problem":
        """The same problem with a B axis."""
        if self.batched:
            return self
        return with_fields(self._map(lambda field: field.unsqueeze(0)), _lacks_batch_axis=False)

    def __setattr__(self, name: str, value: Any) -> None:
        # Everything downstream relies on the checks made at construction.
        if name in vars(self):
            raise AttributeError(f"a Problem does not change; use problem.replace({name}=...)")
        super().__setattr__(name, value)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> "Problem":
        """Some of the networks. An integer gives one network, with a B axis only for samples."""
        if isinstance(index, tuple):
            raise InputError("a Problem is indexed by network only")
        part = self.as_batch()._map(lambda field: field[index])
        if has_sample_axis(self) and part.channels.ndim == 5:
            part = part._map(lambda field: field.unsqueeze(0))
        if len(part) == 0:
            raise InputError(f"the index {index!r} selects no network")
        if is_readable(part.serving):
            return with_fields(
                part, _most_links=most_links(part.serving), _binding=_binding_now(part)
            )
        part = with_sizes_of(self, part)  # the whole batch's will do, and nothing waits for them
        return with_fields(part, _binding=_binding_now(part)) if part._binding == "some" else part

    def __repr__(self) -> str:
        sizes = ", ".join(f"{axis}={size}" for axis, size in zip("BIKNM", self.shape, strict=True))
        sizes += {"cjt": ", coherent", "partial": f", {self._groups.total} coherent groups"}.get(
            self._groups.mode, ""
        )
        sizes += "" if self.max_antenna_power is None else ", antenna limits"
        if has_sample_axis(self):
            sizes += f", F={self.samples}" + f" in subbands of {self.subband}" * (self.subband > 1)
            sizes += ", hardening" * (self.bound == "hardening")
        return f"Problem({sizes}, {self.channels.dtype}, {self.channels.device})"

    def _map(
        self, change: Callable[[Tensor], Tensor], names: Sequence[str] = WITH_B_AXIS
    ) -> "Problem":
        fields = {name: getattr(self, name) for name in names}
        return with_fields(self, **{name: change(x) for name, x in fields.items() if x is not None})

    def _checked_truth(self, value: Any) -> Tensor:
        truth = as_tensor("true_channels", value)
        if truth.shape != self.channels.shape:
            raise InputError(
                f"true_channels has shape {list(truth.shape)}, but channels has "
                f"{list(self.channels.shape)}"
            )
        truth = moved(truth, self.channels.device, self.channels.dtype)
        if is_traced(truth):
            return truth
        known = {name: getattr(self, name) for name in FIELDS if name not in ESTIMATE_FIELDS}
        known["channels"] = truth
        try:
            Problem(**known)
        except InputError as error:
            raise InputError(f"in true_channels: {error}") from None
        return truth


def with_fields(problem: Problem, **fields: Any) -> Problem:
    """`replace` without its checks, for values that are known to be good."""
    changed = object.__new__(type(problem))
    vars(changed).update(vars(problem), **fields)
    return changed


def with_groups_and_limits(problem: Problem, **changes: Any) -> Problem:
    """`replace` for `coherent` and `max_antenna_power`, which checks no other argument again."""
    return with_fields(problem, **_groups_and_limits(problem, changes))


def _groups_and_limits(problem: Problem, changes: dict[str, Any]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    device = problem.weights.device
    if "coherent" in changes:
        found = checked_groups(changes["coherent"], problem.shape[1], device)
        fields["coherent"], fields["_groups"] = found
    if "max_antenna_power" in changes:
        limits = checked_antenna_limits(changes["max_antenna_power"], device, problem.weights.dtype)
        limits = None if limits is None else expand(problem, "max_antenna_power", limits, "IM")
        fields["max_antenna_power"] = limits
        fields["_binding"] = binding_of(limits, problem.max_power, problem.ap_antennas)
    return fields


def designed_for(problem: Problem, receiver: str = "sic", max_streams: Any = None) -> Problem:
    """The problem in which the UEs have that `receiver`, and get at most `max_streams` each."""
    if max_streams is not None:
        if type(max_streams) is int and 0 <= max_streams < 2**31:  # nothing is sent to a GPU
            counts = problem.ue_antennas.new_full((), max_streams)
        else:
            counts = count_tensor("max_streams", max_streams, problem.channels.device)
        counts = expand(problem, "max_streams", counts, "K").minimum(problem.ue_antennas)
        problem = with_fields(problem, _max_streams=counts)
    return problem if receiver == problem._receiver else with_fields(problem, _receiver=receiver)


def receiver_of(problem: Problem) -> str:
    """The receiver that the problem is `designed_for`, which is "sic" by default."""
    return problem._receiver


def stream_limits(problem: Problem) -> Tensor:
    """The most streams [B, K] of each UE."""
    limits = problem._max_streams
    return problem.ue_antennas.expand_as(problem.weights) if limits is None else limits


def has_sample_axis(problem: Problem) -> bool:
    """Whether its channels have an axis F."""
    return problem.channels.ndim == 6 or problem._lacks_batch_axis


def binding(problem: Problem) -> Binding:
    """In how many networks an antenna's limit may bind, as found when the problem was made."""
    if problem.max_antenna_power is None:
        return "none"
    changed = _is_changed(problem.max_antenna_power) or _is_changed(problem.max_power)
    return _binding_now(problem) if changed else problem._binding


def _binding_now(problem: Problem) -> Binding:
    return binding_of(problem.max_antenna_power, problem.max_power, problem.ap_antennas)


def _is_changed(values: Tensor) -> bool:
    """Whether it has been written to in place, so that what was read of it may no longer hold."""
    return not is_traced(values) and not values.is_inference() and values._version > 0


def surveyed(problem: Problem, for_gpu: bool = True) -> Problem:
    """The problem, with all that decides the sizes and the path of a run read from its tensors.

    That is done once, as it comes to a GPU, so that no later call has to wait for the device.
    """
    if is_traced(problem.channels, problem.serving):
        return problem
    problem = with_sizes_of(problem, problem)
    samples, sizes, has_flat = problem._samples, None, False
    if for_gpu and (problem._groups.mode != "ncjt" or problem.max_antenna_power is not None):
        links = Links(problem.as_batch().serving, *problem._most_links)
        sizes = Transmitters.of(links, problem._groups).sizes
    if for_gpu and samples.total > 1:
        has_flat = bool(samples.are_equal(problem.channels.flatten(0, -5)).any())
    return with_fields(problem, _transmitter_sizes=sizes, _has_flat=has_flat)


def with_sizes_of(source: Problem, problem: Problem) -> Problem:
    """Give a `problem` whose tensors are copied from the `source` what is known of those."""
    return with_fields(
        problem,
        _most_links=link_counts(source),
        _binding=binding(source),
        _transmitter_sizes=None if _is_changed(source.serving) else source._transmitter_sizes,
    )


def has_error(problem: Problem) -> bool:
    """Whether `error_power` counts. That was found out when the problem was made."""
    return problem._has_error


def without_truth(problem: Problem) -> Problem:
    """The problem without its true channels, which is all that a method may see."""
    return problem if problem.true_channels is None else with_fields(problem, true_channels=None)


def as_scored(problem: Problem) -> Problem:
    """The truth where it is known, and otherwise the problem itself."""
    return problem if problem.true_channels is None else problem.truth


def stated_fields(problem: Problem) -> dict[str, Any]:
    """The arguments that make the problem, less the optional ones that it does not use."""
    unset = {"error_power": not has_error(problem), "coherent": groups_of(problem).mode == "ncjt"}
    fields = {name: getattr(problem, name) for name in FIELDS if not unset.get(name)}
    options = {name: getattr(problem, name) for name in SAMPLE_OPTIONS}
    fields |= {name: value for name, value in options.items() if value != SAMPLE_OPTIONS[name]}
    return {name: value for name, value in fields.items() if value is not None}


def samples_of(problem: Problem) -> Samples:
    """How the problem's samples belong together, once it is in rows."""
    return problem._samples


def groups_of(problem: Problem) -> Groups:
    """The problem's coherent groups."""
    return problem._groups


def in_mode(problem: Problem, mode: str | None) -> Problem:
    """The problem with the groups that `mode` stands for. None keeps its own."""
    if mode is None:
        return problem
    own = groups_of(problem)
    groups = own.in_mode(mode)
    if groups.total == own.total:
        return problem
    return with_fields(problem, coherent=groups.of_aps, _groups=groups, _transmitter_sizes=None)


def expand(problem: Problem, name: str, values: Tensor, axes: str) -> Tensor:
    """Broadcast `values` to the problem's [B, *axes], for `axes` such as "K" or "IK"."""
    shape, batched = problem.shape, problem.batched
    if batched or values.ndim > len(axes):
        axes = "B" + axes
    sizes = tuple([shape["BIKNM".index(axis)] for axis in axes])
    try:
        full = broadcast(name, values, sizes, ", ".join(axes))
    except InputError as error:
        if problem.channels.ndim < 6:
            raise
        raise InputError(
            f"{error}. The six axes of channels, {list(problem.channels.shape)}, are read as "
            f"[B, F, I, K, N, M], and {name} holds for all F samples of a network"
        ) from None
    return full[0] if "B" in axes and not batched else full


def link_counts(problem: Problem) -> tuple[int, int]:
    """The most serving links at any AP and at any UE.

    They were counted when the problem was made, so that nothing waits for the device here. Traced
    code is for any serving sets of the same cluster size, in which an AP may serve every UE.
    """
    serving = problem.serving
    if is_traced(serving):
        return serving.shape[-1], problem._most_links[1]
    return most_links(serving) if _is_changed(serving) else problem._most_links


def serving_links(problem: Problem) -> Links:
    """The links of a problem that has a B axis."""
    if (room := problem._transmitter_sizes) and (
        is_traced(problem.serving) or _is_changed(problem.serving)
    ):
        room = None
    links = Links(
        problem.serving, *link_counts(problem), samples=problem._samples, transmitter_sizes=room
    )
    # torch.compile cannot see that a mask was changed in place.
    require_when_run(
        lambda: (problem.serving.sum(-2) <= links.per_ue).all(),
        "serving has larger clusters than when its Problem was made",
    )
    return links


def needs_gradient(problem: Problem) -> bool:
    """Whether a derivative with respect to any of the problem's tensors may be wanted."""
    fields = problem.channels, problem.noise_power, problem.max_power, problem.weights
    return is_followed(*fields, problem.error_power, problem.max_antenna_power)


def require_problem(problem: Any) -> None:
    """Refuse anything but a `Problem`."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a Problem, not {type(problem).__name__}; "
            "wrap channels as Problem(channels, noise_power=...)"
        )
