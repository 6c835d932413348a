"""The methods that the library's own solvers are compared with.

`single_antenna` gives the notation of those for N = 1. `brnb` bounds its `boxes` by `duality`, and
shares the `relaxation` with `sdr`.
"""
