"""The named numbers of the torch code, which the compiler is given as macros."""

from ..iteration import (
    acceleration,
    beams,
    layer_constants,
    multipliers,
    new_streams,
    policies,
    stages,
    starts,
)
from ..network import budgets, objectives
from ..numerics.precision import DOUBLE, SINGLE
from ..problem import snr

SHARED = {
    objectives: "UE_MULTIPLIER_STEP OPTIMISM STEP_GROWTH_PER_NAT LEAST_UE_MULTIPLIER",
    multipliers: "MULTIPLIER_FLOOR FULL_ABOVE_UPDATE MAX_PASSES",
    policies: "SCREENING_STRIDE FULL_POWER_STRIDE SCREENING_MOMENTUM",
    stages: "FILLS_ABOVE SLACK_BELOW LEAST_FILLED",
    snr: "PRICED_GAIN",
    budgets: "PRICE_STEP PRICE_PER_EXCESS LARGEST_PRICE_STEP LEAST_ROOM",
    new_streams: "NEGLIGIBLE_SHARE IDLE_MULTIPLIER REMOVAL_RIDGE",
    beams: "CURVATURE_BOUND",
    starts: "RIDGE_SHARE MOST_STACKED",
    acceleration: "DAMPING_PER_LEVEL TOP_LEVEL BOTTOM_LEVEL LOW_LEVEL ALLOWED_LOSS LEAST_GROWTH "
    "GROWTH_RECOVERY TOP_LEVEL_OF_TWO_DUALS MAX_MOMENTUM",
    layer_constants: " ".join(name for name in vars(layer_constants) if name.isupper()),
}
OF_PRECISION = (
    "tiny ratio_floor least_stream_power noise_floor rank_tolerance relative_step resolution "
    "headroom least_price"
)


def definitions(single: bool) -> list[str]:
    """The compiler's -D arguments for a precision."""
    limits = SINGLE if single else DOUBLE
    values = {name: getattr(home, name) for home, names in SHARED.items() for name in names.split()}
    values |= {name.upper(): getattr(limits, name) for name in OF_PRECISION.split()}
    values["LEAST_MULTIPLIER"], values["MOST_IDLE_MULTIPLIER"] = limits.least_multiplier
    values["LEAST_PRICED_MULTIPLIER"], values["MOST_PRICED_MULTIPLIER"] = DOUBLE.least_multiplier
    values["LOWEST_SINGLE_SNR"], values["HIGHEST_SINGLE_SNR"] = (
        10 ** (decibels / 10) for decibels in snr.SINGLE_RANGE_DB
    )
    suffix = "f" * single
    literals = {
        name: f"{value!r}{suffix * isinstance(value, float)}" for name, value in values.items()
    }
    literals["ENTRY_POWERS"] = ",".join(map(repr, new_streams.ENTRY_POWERS))
    literals["REAL"] = "float" if single else "double"
    return [f"-D{name}={literal}" for name, literal in literals.items()]
