"""What `ekf-jax check` runs: each path against the plain one, and beside the textbook.

`cases.py` lists the work, `textbook.py` has the baselines, and `timing.py` races them.
"""
