"""Drivers take a learner over many rows: stored ones in `run`, drawn ones in `study`."""
