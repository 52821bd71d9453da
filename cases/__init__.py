"""The bundled cases: examples to run by name, and to copy."""
