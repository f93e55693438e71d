"""Laws of the features."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.keys import as_key
from ekf_jax.core.packed import Packed, pack
from ekf_jax.core.pytree import added, array_module, node, static
from ekf_jax.numerics.noise import FEATURES_KEY, Noise, derived_seed, normal

# A function of a `jax.random` key that draws an array.
Sampler = Callable[[Array], ArrayLike]


def shape_drawn_by(name: str, sampler: Sampler) -> tuple[int, ...]:
    try:
        return jax.eval_shape(lambda: jnp.asarray(sampler(jax.random.key(0)))).shape
    except Exception as error:
        raise ValueError(
            f"{name} fails with {error!r}. As a function, it must take a key and draw an array "
            "with jax.random"
        ) from error


@node
class Features:
    """The law of a stream's features.

    With a `correlation`, they are a function of a Gaussian AR(1) process, the latent state.

    Attributes:
        root: The Cholesky factor of Gaussian features' covariance, or their deviations.
        sampler: A user's function that draws them, if the `kind` is "sampler".
    """

    correlation: Array | None
    dim: int = static()
    kind: str = static()
    intercept: bool = static()
    root: Array | None = added(default=None)
    sampler: Packed | None = added(default=None)

    @classmethod
    def of(
        cls,
        dim: int,
        kind: str | Sampler,
        intercept: bool,
        correlation: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
    ) -> "Features":
        dim, intercept = checks.count("dim", dim), bool(intercept)
        drawn = f"θ has {dim} features{', of which the first is the intercept' * intercept}"
        if covariance is not None and kind != "gaussian":
            raise ValueError('covariance= is for features="gaussian"')
        if callable(kind):
            if correlation is not None:
                raise ValueError("correlation= does not work with a function that draws features")
            if (shape := shape_drawn_by("features", kind)) != (dim - intercept,):
                raise ValueError(
                    f"features must draw shape ({dim - intercept},), since {drawn}; got {shape}"
                )
            return cls(None, dim, "sampler", intercept, sampler=pack(kind))
        root: Any = None
        if covariance is not None:
            matrix = checks.covariance("covariance", covariance)
            if matrix.shape[:1] not in ((), (dim - intercept,)):
                raise ValueError(
                    f"covariance must have {dim - intercept} rows, since {drawn}; "
                    f"got shape {matrix.shape}"
                )
            root = array_module(matrix).linalg.cholesky(matrix) if matrix.ndim == 2 else matrix**0.5
        if correlation is not None:
            correlation = checks.within("correlation", correlation, "(-1, 1)")
        kind = checks.choice("features", kind, ("uniform", "gaussian", "spherical"))
        return cls(correlation, dim, kind, intercept, root)  # type: ignore[arg-type]

    @property
    def draws(self) -> int:
        return self.dim - self.intercept if self.sampler is None else 0

    def init(self, key: Array) -> Array | None:
        if self.correlation is None:
            return None
        return jax.random.normal(key, (self.draws,), self.correlation.dtype)

    def draw(
        self, latent: Array | None, uniform: Array, noise: Noise | None = None
    ) -> tuple[Array | None, Array]:
        """The next latent state, and a row's features. Only a sampler needs the row's `noise`."""
        if self.sampler is None:
            latent, x = self._of_uniforms(latent, uniform)
        else:
            assert noise is not None
            key = as_key(derived_seed(noise.seed, noise.step, FEATURES_KEY))
            x = jnp.asarray(self.sampler.unpack()(key), uniform.dtype)
        return latent, jnp.concatenate([jnp.ones(int(self.intercept), x.dtype), x])

    def _of_uniforms(self, latent: Array | None, uniform: Array) -> tuple[Array | None, Array]:
        x = uniform if self.kind == "uniform" and latent is None else normal(uniform)
        if latent is not None:
            assert self.correlation is not None
            latent = self.correlation * latent + jnp.sqrt(1 - self.correlation**2) * x
            x = jax.scipy.special.ndtr(latent) if self.kind == "uniform" else latent
        if self.kind == "spherical" and self.draws:
            x = x / jnp.sqrt(x @ x)
        if self.root is not None:
            x = self.root @ x if self.root.ndim == 2 else self.root * x
        return latent, x
