"""The filter for fields in two and three dimensions: overlapping windows around patches of tiles."""
