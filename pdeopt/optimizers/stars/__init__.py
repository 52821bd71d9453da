"""STARS and Active STARS: random directions, from noisy values alone."""
