"""Studies that stand on the filters."""
