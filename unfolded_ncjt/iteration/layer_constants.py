"""The fixed numbers of the unfolded layer, which torch and the compiled path both read.

They give a checkpoint's weights their meaning, so they are part of its format.
"""

OUTPUT_BOUND = 6.0
"""A tanh holds each output of a controller between minus and plus this."""
LARGEST_MEMORY = 16.0
"""The cap on a controller's memory, which bounds its recurrence for any depth and weights."""
WIDER = 1e4
"""The features for extreme SNRs reach this many times further than the usual ones."""
SAMPLE_FLOOR = 1e-5
"""It is added to a value and to its mean over the samples, so that their ratio stays smooth."""

STRIDE_LOGIT = 3.0
"""The logit of the untrained stride, θ ≈ 0.95."""
LONGEST_STRIDE = 0.999
FULL_ABOVE_GAINS = 0.8
"""After a layer's gains, an AP that uses more than this share of its budget is scaled to it."""
LEAST_UNRESOLVED = 1e-3
"""The floor on 1 − ρ in `unfolded.layer.interference_discount`."""

LAYER_PRICE_STEP = 1.3
"""The length of the step that the prices of shared budgets take after each layer."""

FINAL_UPDATES = 2
"""The balancing updates with which the last layer ends, where budgets are shared."""

LEAST_PREFERENCE = 1e-4
"""The floor on the weight w of a mode in `unfolded.starts.Shaping`."""
FREQUENCY = 7.0
"""The frequency of the sine of ln(gain) that stands in for a start's random draws."""
OFF = 1e-8
"""A stream below this share of its AP's budget is reactivated when selection is repeated."""
REACTIVATION_AMPLITUDE = 0.3
"""A reactivated stream gets its beam of the start, times this."""
TIE_MARGIN = 1e-5
"""A later start or answer must be better by this share, so that rounding decides nothing."""
DEEP_NULLS = 1e4
"""Only above this mean SNR, array gain included, does `repriced` try scaling a whole group."""
EQUAL_GAINS = 1e-9
"""UEs whose gains differ by less than this share are tied."""
LEAST_SCORE = 1e-6
"""A guarded model selects no stream below this share of its link's best, in either precision."""
LARGEST_CUT = 0.999
"""The share of its power that `unfolded.evidence.power_gap` may take from a stream."""
FADED = 0.1
"""A stream whose MSE is within this of 1 has an SINR below about −10 dB."""
MAX_STARTS = 256
MAX_WIDTH = 1024
