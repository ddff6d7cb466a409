"""Readings that carry their own places: tracks, swaths, and grids with clouds."""
