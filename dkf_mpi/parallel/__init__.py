"""Ownership, exchanges and shared failure. No other package imports mpi4py."""
