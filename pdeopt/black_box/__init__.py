"""`minimize`: the optimizers on a plain function, in SciPy's manner."""
