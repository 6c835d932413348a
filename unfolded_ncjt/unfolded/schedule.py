"""Which layers run at a given depth, and how successive halving thins out the starts."""

import functools
from typing import NamedTuple

SETTLING = 12
"""The number of steady layers that follow the model's own before selection is repeated."""
HALVING_EVERY = 3 / 16
"""The share of the depth after which the worse half of the starts is dropped, again and again."""
SEARCH_SETTLING, SEARCH_HALVING = 24, 6
"""A search halves its starts after each so many layers, so the last has time to settle."""
SEARCH_BACKOFF = 2.0
"""A search backs its starts off by this many times the decibels, so that they end further apart."""


class ScheduledLayer(NamedTuple):
    """One step of a run, in which one layer is applied.

    Attributes:
        layer: the layer's index in the model. One past the last is the steady layer.
        starts: how many of the starts go through it.
        is_answer: whether the beams before it are an answer, and so may become the incumbent.
        reactivates: whether it begins at the incumbent, with the streams that are off switched on.
    """

    layer: int
    starts: int
    is_answer: bool
    reactivates: bool


class Schedule(NamedTuple):
    """The `steps`, the share of the model's layers `left_out`, and whether the end is an answer.

    In the run of a `guarded` model, all feasible beams are answers. `backoff` is a factor on how
    far the starts are backed off.
    """

    steps: tuple[ScheduledLayer, ...]
    left_out: float
    ends_selected: bool
    guarded: bool
    backoff: float


def schedule(
    own: int,
    select_after: int,
    depth: int,
    starts: int,
    continues: bool,
    guarded: bool = False,
    searches: bool = False,
) -> Schedule:
    """The schedule of `depth` steps for a model that has `own` layers.

    A shallow run leaves layers out, but never the one that selects. A deep run is the model's own
    and then more, so that a single start can only gain by more depth. A run that `continues` from
    given beams takes steady layers only. One that `searches` spends its starts as "auto" does.
    """
    settling, between, backoff = SETTLING, max(2, round(HALVING_EVERY * depth)), 1.0
    if searches and starts > 1:
        settling, between, backoff = SEARCH_SETTLING, SEARCH_HALVING, SEARCH_BACKOFF
    layers = [own] * depth if continues else _layers(own, select_after, depth, settling)
    steps, selected = [], continues
    for number, layer in enumerate(layers):
        extra = continues or number >= own
        reactivates = extra and layer == 0
        running = -(-starts // 2 ** (number // between))
        steps.append(ScheduledLayer(layer, running, selected and (extra or guarded), reactivates))
        selected = (selected and not reactivates) or layer == select_after - 1
    left_out = 0 if continues else max(0, 1 - depth / own)
    return Schedule(tuple(steps), left_out, selected, guarded, backoff)


cached_schedule = functools.lru_cache(maxsize=256)(schedule)


def _layers(own: int, select_after: int, depth: int, settling: int) -> list[int]:
    if depth >= own:
        cycle = [*range(own), *[own] * settling]
        return [cycle[number % len(cycle)] for number in range(depth)]
    after = min(own - select_after, depth - 1, max(1, round((own - select_after) * depth / own)))
    before = depth - after
    spread = (round(n * (select_after - 1) / (before - 1)) for n in range(before - 1))
    return [*spread, select_after - 1, *range(own - after, own)]
