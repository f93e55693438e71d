from ekf_jax import families, streams
from ekf_jax.drivers.run import run
from ekf_jax.learners.ekf import ekf
from ekf_jax.learners.sos import sos
from ekf_jax.learners.ftl import ftl
from ekf_jax.learners.auto import auto
from ekf_jax.learners.mixture import mixture
from ekf_jax.learners.averaged import averaged
from ekf_jax.learners.bounded import ons, ftal, aioli
from ekf_jax.learners.first_order import ogd, from_optax
from ekf_jax.learners.variants import moment_matching, iterated_ekf, truncated_ekf
from ekf_jax.drivers.study import study, sweep
from ekf_jax.drivers.diagnostics import diagnostics
from ekf_jax.core.archive import save, load
