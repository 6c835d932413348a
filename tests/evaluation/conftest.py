import pytest
from matplotlib.figure import Figure


@pytest.fixture
def figures(monkeypatch):
    """The figures that a report writes, by the stem of their files. They are not rendered."""
    found = {}

    def savefig(figure, scratch, **_):
        found[scratch.name.split(".")[1]] = figure

    monkeypatch.setattr(Figure, "savefig", savefig)
    return found
