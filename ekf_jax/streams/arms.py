"""The arms of a logistic bandit."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import node, static
from ekf_jax.numerics.noise import Noise, normal
from ekf_jax.streams.models import parameter


def _on_the_circle(uniform: Array) -> Array:
    """Turn uniform numbers into points on the unit circle, of shape (2, count).

    It uses series for half the angle, good to 1e-10. A CPU's own sine is not vectorised.
    """
    half = math.pi * (uniform - 0.5)
    cos = sin = jnp.ones_like(half)
    for n in range(14, 0, -2):
        cos, sin = 1 - cos * half**2 * (1 / (n * (n - 1))), 1 - sin * half**2 * (1 / (n * (n + 1)))
    return jnp.stack([2 * cos**2 - 1, 2 * half * sin * cos])


def _draws_for_an_arm(dim: int) -> int:
    return 2 if dim == 2 else dim + 1


def _in_the_ball(uniform: Array, dim: int) -> Array:
    """Uniform points, one a row. A column of uniforms gives a radius, and then a direction."""
    if dim == 2:  # The usual setting of the field, which this makes over twice as fast.
        return (_on_the_circle(uniform[1]) * jnp.sqrt(uniform[:1])).T
    directions = normal(uniform[1:])
    radii = jnp.exp(jnp.log(uniform[0]) / dim)
    return (directions * (radii * jax.lax.rsqrt((directions**2).sum(0)))[None]).T


@node
class Arms:
    """A bandit's arms. The state holds them if they are drawn once for each trial."""

    theta: Array
    features: Array | None
    count: int = static()
    changing: bool = static()

    @property
    def dim(self) -> int:
        return len(self.theta)

    @property
    def draws(self) -> int:
        return self.changing * _draws_for_an_arm(self.dim) * self.count

    def init(self, key: Array) -> Array | None:
        if self.changing or self.features is not None:
            return None
        seed, draws = jax.random.key_data(key), _draws_for_an_arm(self.dim) * self.count
        return self._drawn(Noise.of(seed, jnp.int32(0), draws, self.theta.dtype))

    def _drawn(self, noise: Noise) -> Array:
        return _in_the_ball(noise.uniform.reshape(-1, self.count), self.dim)

    def comparator(self, state: Array | None) -> Array:
        return self.theta

    def offer(self, state: Array | None, noise: Noise) -> tuple[Array | None, Array, Array]:
        arms = self._drawn(noise) if self.changing else self.features if state is None else state
        assert arms is not None
        return state, arms, arms @ self.theta


def arms(
    theta: ArrayLike,
    count: int | None = None,
    changing: bool | None = None,
    *,
    features: ArrayLike | None = None,
) -> Arms:
    """Arms that are uniform in the unit ball, or your own. Regret is the expected reward lost.

    Args:
        theta: θ*, of shape (dim,).
        count: The number of arms in a round; by default 20.
        changing: Whether they are drawn anew each round, as by default, or once for each trial.
        features: Of shape (count, dim): the arms of all rounds and trials, instead of drawn ones.
    """
    theta = parameter("theta", theta, ())
    if features is None:
        count = checks.count("count", 20 if count is None else count)
        return Arms(theta, None, count, changing is None or bool(changing))
    fixed = parameter("features", features, (None,))
    if changing or fixed.shape != (len(fixed) if count is None else count, len(theta)):
        raise ValueError(
            f"features are fixed arms, of shape (count, {len(theta)}); got {fixed.shape}, "
            f"with count={count} and changing={changing}"
        )
    return Arms(theta, fixed, len(fixed), False)
