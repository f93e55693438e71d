"""Monte Carlo studies: learners over the rows that a stream draws."""

from ekf_jax.drivers.study.options import Options
from ekf_jax.drivers.study.statistics import Estimate

__all__ = ["Estimate", "Options"]
