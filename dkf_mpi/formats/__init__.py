"""File formats and the ways in which people write them. Nothing here knows what the numbers mean."""
