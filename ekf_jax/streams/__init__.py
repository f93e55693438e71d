"""Sources of rows for `ej.study`.

`WS1` and `WS2` are the two θ* of de Vilmarest and Wintenberger's JMLR 2021 experiments.
"""

from ekf_jax.numerics.noise import Noise
from ekf_jax.streams.adversaries import (
    adaptive,
    alternating,
    constant,
    hazan_koren_levy,
    separable,
    turning,
)
from ekf_jax.streams.models import WS1, WS2, drifting, glm, logistic, misspecified, switching
from ekf_jax.streams.protocol import Row
from ekf_jax.streams.shuffled import replay

__all__ = [
    "WS1",
    "WS2",
    "Noise",
    "Row",
    "adaptive",
    "alternating",
    "constant",
    "drifting",
    "glm",
    "hazan_koren_levy",
    "logistic",
    "misspecified",
    "replay",
    "separable",
    "switching",
    "turning",
]
