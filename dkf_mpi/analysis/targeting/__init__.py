"""Where to measure next, after Choi, How and Hansen."""
