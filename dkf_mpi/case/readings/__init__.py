"""Observations and inputs: from tables and arrays to checked series on a regular axis."""
