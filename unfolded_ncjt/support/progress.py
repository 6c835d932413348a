"""The progress bar of `solve`. It is a context variable, so any loop can `report` to it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

DELAY_SECONDS = 1
_bar: ContextVar[Any] = ContextVar("bar", default=None)


@contextmanager
def progress_bar(label: str, networks: int, shown: bool) -> Iterator[None]:
    """Count networks on stderr after the first second. If a bar is open, that one is used."""
    if not shown or _bar.get() is not None:
        yield
        return
    from tqdm import tqdm

    style: dict[str, Any] = {"unit": "network", "miniters": 0, "leave": False, "smoothing": 0}
    with tqdm(desc=label, total=networks, delay=DELAY_SECONDS, **style) as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


def report(finished: int = 0, stage: str | None = None) -> None:
    """Count `finished` networks, or name the `stage` of the others. Either refreshes the bar."""
    if (bar := _bar.get()) is not None:
        if stage is not None:
            bar.set_postfix_str(stage, refresh=False)
        bar.update(finished)
