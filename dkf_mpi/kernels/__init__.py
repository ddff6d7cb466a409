"""Compiled numerics on local arrays: no MPI, no files."""
