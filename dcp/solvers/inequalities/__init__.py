"""Linear-quadratic problems with inequality rows, whose state is known only through solves with its equation."""
