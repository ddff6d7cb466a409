"""Chooses the widths of `banded` and `tiled` by trying them against `exact` on small samples of the case."""
