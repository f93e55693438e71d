"""Laws of the features."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import node, static
from ekf_jax.numerics.noise import normal


@node
class Features:
    """The law of a stream's features.

    With a `correlation`, they are a function of a Gaussian AR(1) process, the latent state.
    """

    correlation: Array | None
    dim: int = static()
    kind: str = static()
    intercept: bool = static()

    @classmethod
    def of(
        cls, dim: int, kind: str, intercept: bool, correlation: ArrayLike | None = None
    ) -> "Features":
        if correlation is not None:
            correlation = checks.within("correlation", correlation, "(-1, 1)")
        kind = checks.choice("features", kind, ("uniform", "gaussian", "spherical"))
        return cls(correlation, checks.count("dim", dim), kind, bool(intercept))  # type: ignore[arg-type]

    @property
    def draws(self) -> int:
        return self.dim - self.intercept

    def init(self, key: Array) -> Array | None:
        if self.correlation is None:
            return None
        return jax.random.normal(key, (self.draws,), self.correlation.dtype)

    def draw(self, latent: Array | None, uniform: Array) -> tuple[Array | None, Array]:
        x = uniform if self.kind == "uniform" and latent is None else normal(uniform)
        if latent is not None:
            assert self.correlation is not None
            latent = self.correlation * latent + jnp.sqrt(1 - self.correlation**2) * x
            x = jax.scipy.special.ndtr(latent) if self.kind == "uniform" else latent
        if self.kind == "spherical" and self.draws:
            x = x / jnp.sqrt(x @ x)
        return latent, jnp.concatenate([jnp.ones(int(self.intercept), x.dtype), x])
