"""One level: overlapping windows around patches of tiles."""
