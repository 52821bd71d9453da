"""How the ranks of one solve share what only the first of them, the root, holds whole."""
