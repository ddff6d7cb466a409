"""Matches what an input says of its entries (ids, coordinates, the names of axes) to the items of the case."""
