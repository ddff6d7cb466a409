"""Several levels: knots carry the long range, and one nested dissection solves for all levels."""
