"""Saved files: their format, the names that they use, and the fingerprint of a study."""
