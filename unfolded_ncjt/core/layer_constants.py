"""The fixed numbers of the unfolded layer, which torch and the compiled path both read.

They give a checkpoint's weights their meaning, so they are part of its format.
"""

OUTPUT_BOUND = 6.0
LARGEST_MEMORY = 16.0
"""Keeps a controller's recurrence bounded at any depth, whatever the weights."""
WIDER = 1e4
"""How much further the features for extreme SNRs reach than the usual ones."""

STRIDE_LOGIT = 3.0
"""The untrained stride, θ ≈ 0.95."""
LONGEST_STRIDE = 0.999
FULL_ABOVE_GAINS = 0.8
LEAST_UNRESOLVED = 1e-3

LEAST_PREFERENCE = 1e-4
FREQUENCY = 7.0
"""Of the wave in ln(gain) that stands in for a start's random draws."""
OFF = 1e-8
"""A stream below this share of its AP's budget is woken when the selection is revisited."""
REACTIVATION_AMPLITUDE = 0.3
TIE_MARGIN = 1e-5
"""A later start, or a later answer, has to be better by this share. Rounding decides nothing."""
MAX_STARTS = 256
