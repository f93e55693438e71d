"""Monte Carlo studies: learners over the rows that a stream draws."""

from ekf_jax.drivers.study.options import Options

__all__ = ["Options"]
