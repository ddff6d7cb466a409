"""State-space models. Each part is evaluated by index, so that a rank computes only what it needs."""
