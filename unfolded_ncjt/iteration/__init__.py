"""The WMMSE iteration, with each equation written once. Begin at `step`."""
