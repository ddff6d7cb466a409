"""Several levels at a linear cost: windows on the states, and messages to the knots above them."""
