"""The order of the gallery, which conf.py names as text so that Sphinx can cache its settings."""


def tutorials_first(name: str) -> tuple[bool, str]:
    """Sort the numbered tutorials before the scripts that are only shown."""
    return not name.startswith("plot_"), name
