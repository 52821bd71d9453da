"""Ordinary differential equations: tracing, compiled integration, and adjoints of averages."""
