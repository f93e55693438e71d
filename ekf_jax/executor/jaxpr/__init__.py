"""Traces a step, reads and rewrites its jaxpr, and defines the library's JAX primitives.

Only `rewrite.py` serves the plain path too. The rest lean on parts of JAX that may change, and so
are imported on the first use of a fast path.
"""
