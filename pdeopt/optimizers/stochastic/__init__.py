"""SGD, SAG, SVRG and their bi-fidelity forms: each an estimator, times a step rule."""
