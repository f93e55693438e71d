"""Quicker ways to the plain path's numbers. `choice.py` picks among them.

They lean on experimental parts of JAX and XLA, so this folder is imported only on first use.
"""
