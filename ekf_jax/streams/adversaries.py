"""Hard streams. They have no θ*, so regret is against the best fixed θ in hindsight."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import array_module, node
from ekf_jax.numerics.families import LOGISTIC, draw_sign
from ekf_jax.numerics.noise import Noise
from ekf_jax.streams.features import Features
from ekf_jax.streams.models import parameter
from ekf_jax.streams.protocol import Row


@node
class Repeating:
    x: Array
    y: Array
    period: Array | None

    @property
    def dim(self) -> int:
        return len(self.x)

    def draw(self, state: None, noise: Noise) -> tuple[None, Row]:
        if self.period is None:
            return None, Row(self.x, self.y)
        return None, Row(self.x, jnp.where(noise.step // self.period % 2 == 0, self.y, -self.y))


def constant(x: Any = (1.0,), y: ArrayLike = 1.0) -> Repeating:
    """A stream of the same row for ever. The EKF's loss on it grows like √n."""
    label = checks.finite("y", y, ndim=0)
    LOGISTIC.check(label)
    return Repeating(parameter("x", array_module(x).atleast_1d(x), ()), label, None)


def alternating(x: Any = (1.0,), period: int = 1) -> Repeating:
    """A stream of constant features, with `period` labels of +1, then as many of -1, and so on."""
    base, steps = constant(x), np.array(checks.count("period", period), np.int32)
    return Repeating(base.x, base.y, steps)  # type: ignore[arg-type]


@node
class Turning:
    turn: Array

    dim = 1

    def draw(self, state: None, noise: Noise) -> tuple[None, Row]:
        is_negative = (noise.step < self.turn) & (noise.step % 2 == 1)
        return None, Row(jnp.ones(1, noise.uniform.dtype), jnp.where(is_negative, -1, 1))


def turning(horizon: int) -> Turning:
    """A stream on which the EKF's regret is linear: 0.0298 n at the `horizon` n.

    It has x = 1. The first n/8 labels alternate, from +1, and all the others are +1.
    """
    return Turning(np.array(checks.count("horizon", horizon) // 8, np.int32))  # type: ignore[arg-type]


@node
class Unlabelled:
    features: Features

    @property
    def dim(self) -> int:
        return self.features.dim

    @property
    def draws(self) -> int:
        return self.features.draws


@node
class Separable(Unlabelled):
    normal: Array
    margin: Array

    def draw(self, state: None, noise: Noise) -> tuple[None, Row]:
        x = self.features.draw(None, noise.uniform, noise)[1]
        y = jnp.where(self.normal @ x > 0, 1, -1).astype(x.dtype)
        return None, Row(x + y * self.margin * self.normal, y)


def separable(
    theta: ArrayLike, margin: ArrayLike = 0.0, *, features: str = "spherical"
) -> Separable:
    """A stream without noise: y = sign(θᵀx).

    Each x is then moved `margin` further from the boundary. There is no intercept.
    """
    direction = parameter("theta", theta, ())
    length = checks.positive("the norm of theta", (direction**2).sum() ** 0.5)
    law = Features.of(len(direction), features, False)
    return Separable(law, direction / length, checks.within("margin", margin, "[0, inf)"))


@node
class Adaptive(Unlabelled):
    def draw(self, state: None, noise: Noise) -> tuple[None, Row]:
        x = self.features.draw(None, noise.uniform, noise)[1]
        return None, Row(x, jnp.ones((), x.dtype))

    def respond(self, row: Row, logit: Array) -> Array:
        return jnp.where(logit > 0, -1, 1)


def adaptive(dim: int, *, features: str = "spherical", intercept: bool = False) -> Adaptive:
    """An adversary that sees the learner's logit, and picks the label that it finds less likely.

    All learners get the same features, but each gets its own labels and its own comparator.
    """
    return Adaptive(Features.of(dim, features, intercept))


@node
class TwoPoints:
    probability: Array
    positive: Array
    negative: Array

    dim = 1
    draws = 1

    def draw(self, state: None, noise: Noise) -> tuple[None, Row]:
        y = draw_sign(self.probability, noise)
        return None, Row(jnp.where(y > 0, self.positive, self.negative)[None], y)


def hazan_koren_levy(horizon: int, sign: int = 1, epsilon: float = 0.01) -> TwoPoints:
    """The hard stream for proper learners of Hazan, Koren and Levy (COLT 2014), in d = 1.

    With B = ln(horizon) and χ = `sign`, a row is (1 - √ε/(2B), +1) with probability
    √ε/(2B) + χε/B, and otherwise (√ε/B, -1).

    Its lower bound is against the ball of radius B, so study it with
    `comparator=ej.comparator(radius=math.log(horizon))`. The best of all θ lies far outside.
    """
    if sign not in (-1, 1):
        raise ValueError(f"sign must be -1 or +1; got {sign!r}")
    radius = math.log(checks.count("horizon", horizon, 2))
    root = checks.within("epsilon", epsilon, "(0, 0.25)") ** 0.5
    return TwoPoints((root / 2 + sign * root**2) / radius, 1 - root / (2 * radius), root / radius)
