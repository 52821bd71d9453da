"""Methods on separable approximations: moving asymptotes and optimality criteria."""
