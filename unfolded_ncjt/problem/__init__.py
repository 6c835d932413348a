"""`Problem` and `Solution`, their checks, and the reduction of a problem to a `Network`."""

from . import pytree as pytree  # it registers `Problem` with torch
