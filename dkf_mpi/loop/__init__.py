"""The one time loop, and what surrounds it: starting, stopping and the summary."""
