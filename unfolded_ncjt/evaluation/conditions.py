"""What the rates of one case assume, as settings and in words."""

from typing import NamedTuple

from ..problem.parts import limited_networks
from ..problem.problem import Problem, groups_of, samples_of

TRANSMISSIONS = {
    "ncjt": "each AP sending by itself",
    "partial": "the APs coherent within their groups",
    "cjt": "all APs coherent",
}


class Conditions(NamedTuple):
    """The facts about a problem that a reader of its results needs. They may vary in a series."""

    mode: str
    antenna_limits: bool
    samples: int
    subband: int
    bound: str
    on_truth: bool

    @classmethod
    def of(cls, problem: Problem) -> "Conditions":
        """Read them off a problem."""
        return cls(
            groups_of(problem).mode,
            limited_networks(problem) is not None,
            problem.samples,
            samples_of(problem).subband,
            problem.bound,
            problem.true_channels is not None,
        )

    @property
    def sampling(self) -> str:
        """What the rates are taken over, in words. It is empty for one sample."""
        if self.samples == 1:
            return ""
        shared = ", each with its own precoders"
        if self.subband > 1:
            shared = f" in subbands of {self.subband}"
        return f"{self.bound} bound over {self.samples} samples{shared}"

    def notes(self) -> list[str]:
        """Return a sentence for each fact that departs from the plain case."""
        notes = []
        if self.sampling:
            notes.append(f"Rates are the {self.sampling}.")
            notes.append("Times and fronthaul are for all the samples of a network.")
        if self.on_truth:
            notes.append("Methods saw the estimates, and are scored on the true channels.")
        if self.mode != "ncjt":
            notes.append(f"Rates are with {TRANSMISSIONS[self.mode]}.")
        if self.sampling or self.antenna_limits:
            where = "to several samples" if self.sampling else "where an antenna has a limit"
            notes.append(
                f"The low-interaction protocol does not apply {where},\n"
                "so fronthaul is that of raw channels and precoders."
            )
        return notes
