"""Figures. Each function returns a Matplotlib figure, and saves it if it is given a `path`.

They follow Matplotlib's `rcParams`, and have a style of their own only where those are unchanged.
"""

from ekf_jax.plots.cells import heat_map
from ekf_jax.plots.curves import final_regret, regret

# These serve the command and the experiments.
from ekf_jax.plots.style import COLOURS as COLOURS
from ekf_jax.plots.style import check_format as check_format
from ekf_jax.plots.style import finish as finish
from ekf_jax.plots.style import legend as legend
from ekf_jax.plots.style import panels

__all__ = ["final_regret", "heat_map", "panels", "regret"]
