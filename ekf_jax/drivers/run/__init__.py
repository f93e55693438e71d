"""A learner over stored rows: `run`, and what is built on it."""
