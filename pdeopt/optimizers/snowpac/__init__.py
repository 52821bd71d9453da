"""NOWPAC and SNOWPAC: trust regions for noisy constrained problems."""
