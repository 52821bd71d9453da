"""The knowledge gradient, in all variables or in two steps through an active subspace."""
