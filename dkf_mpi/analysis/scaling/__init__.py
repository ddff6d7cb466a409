"""Strong and weak scaling: the runs, their comparison, and a prediction past the hardware."""
