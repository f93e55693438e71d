"""Logistic bandits. In each round a *policy* plays one of several *arms*, whose features are x,
and gets the reward 1 with the chance sigmoid(θ*ᵀx), and otherwise 0.

`ej.study` and `ej.sweep` take policies in place of learners, and arms in place of a stream.
"""

from ekf_jax.bandits.on_learners import greedy, inverse_gap, thompson, ucb
from ekf_jax.bandits.rivals import ecolog, glb_omd
from ekf_jax.learners.wrappers.policy import Choice, Policy
from ekf_jax.streams.arms import arms

__all__ = [
    "Choice",
    "Policy",
    "arms",
    "ecolog",
    "glb_omd",
    "greedy",
    "inverse_gap",
    "thompson",
    "ucb",
]
