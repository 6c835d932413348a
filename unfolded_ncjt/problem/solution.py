"""What a method returns."""

from dataclasses import dataclass

import torch
from torch import Tensor

TENSOR_FIELDS = ("precoders", "streams", "rates", "wsr", "iterations", "converged", "history")
OPTIONAL_FIELDS = ("upper_bound", "exchanged")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """Precoders and their rates, as `solve` returns them.

    If the problem has no B axis, neither have the fields.

    Attributes:
        precoders: [B, I, K, M, N]. An unused stream is a column of exact zeros. Where the problem
            has samples, they are [B, S, I, K, M, N], for its S subbands.
        streams: [B, I, K] or [B, S, I, K], the number D_ik of non-zero columns of each link. The
            APs of a coherent group send the same streams.
        rates: [B, K], in bit/s/Hz, as a mean over any samples.
        wsr: [B], the weighted sum rate in bit/s/Hz.
        objective: the name of what was optimised, or "custom" for a function of your own.
        value: [B], that objective's value: the WSR, Σ α_k ln R_k, the least R_k / α_k, the energy
            efficiency, the total power or what your function returned.
        feasible: [B], whether `min_rates` and `constraints` are met to within 0.001. It is true
            where there is nothing to meet. False is no proof that they cannot be met.
        receiver: the receivers that the rates assume: "sic" or "linear".
        iterations: [B], the iterations or layers that were run.
        converged: [B], whether the stopping rule was met. It is true for the closed forms, and
            false for `unfolded` and for a run that `max_iterations` ended.
        history: [B, T + 1], the `value` of the start and after each iteration. A network that
            stopped before the slowest one repeats its last value.
        method: the name that was given to `solve`.
        mode: the transmission that the rates assume: "ncjt", "cjt", or "partial" for the coherent
            groups of the problem.
        backend: "torch" or "native", the code that ran the iterations.
        upper_bound: [B], a WSR that no precoders exceed. It is None unless the method is `brnb`.
        exchanged: [B], the real numbers that the APs sent and received. It is None unless the
            method is `inap-admm`.
    """

    precoders: Tensor
    streams: Tensor
    rates: Tensor
    wsr: Tensor
    iterations: Tensor
    converged: Tensor
    history: Tensor
    method: str
    mode: str = "ncjt"
    backend: str = "torch"
    upper_bound: Tensor | None = None
    exchanged: Tensor | None = None
    objective: str = "sum"
    value: Tensor = None  # type: ignore[assignment]
    feasible: Tensor = None  # type: ignore[assignment]
    receiver: str = "sic"

    def __post_init__(self) -> None:
        if self.value is None:
            object.__setattr__(self, "value", self.wsr)
        if self.feasible is None:
            object.__setattr__(self, "feasible", torch.ones_like(self.wsr, dtype=torch.bool))

    def __repr__(self) -> str:
        value = float(self.value.detach().mean())
        return (
            f"Solution({self.method}, {self.wsr.numel()} networks, "
            f"mean WSR {float(self.wsr.detach().mean()):.4g} bit/s/Hz, "
            + ("" if self.objective == "sum" else f"mean {self.objective} value {value:.4g}, ")
            + (f"{unmet} not feasible, " if (unmet := int((~self.feasible).sum())) else "")
            + f"{int(self.converged.sum())} converged)"
        )
