"""The serial ensemble square-root filter, for nonlinear models and for linear ones."""
