"""A filter's belief at each row of a block, as it would be if none of them were learnt.

Between rows, gates pull it towards the prior and process noise widens it. So the coefficients at
the rows are jointly Gaussian, and `blocks.py` conditions them on the labels.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ekf_jax.numerics.arithmetic import precise_jvp, times_symmetric
from ekf_jax.numerics.covariance import Dense, as_matrix
from ekf_jax.numerics.gaussian import Gaussian, pulled, renewed_share


class Drift(NamedTuple):
    """Noise that widens P: before each row, a diagonal or a matrix times that row's time.

    A time is a number, or one for each feature.
    """

    noise: Array
    times: Array

    @classmethod
    def of(cls, noise: Array, times: Array, dim: int) -> "Drift":
        return cls(noise if noise.ndim else jnp.broadcast_to(noise, (dim,)), times)

    def along(self, X: Array) -> Array:
        """Multiply each row of X by the growth of P in its time."""
        image = X @ self.noise if self.noise.ndim == 2 else X * self.noise[None]
        return by_row(self.times, image)


class Gating(NamedTuple):
    """A gate for each row, which acts before its drift, and the prior towards which it pulls."""

    gates: Array
    mean: Array
    variance: Array

    def prior_logits(self, X: Array, shape: tuple[int, ...]) -> Array:
        """The rows' logits at the prior mean, in this shape."""
        logits = X @ self.mean.T if self.mean.ndim else X.sum(1) * self.mean
        return jnp.broadcast_to(_aligned(logits, len(shape)), shape)


def _aligned(values: Array, ndim: int) -> Array:
    return values.reshape(values.shape + (1,) * (ndim - values.ndim))


def by_row(factors: Array, values: Array) -> Array:
    """Multiply each row of `values` by its factor."""
    return _aligned(factors, values.ndim) * values


@precise_jvp
def _decays(gates: Array) -> Array:
    """The lower triangle whose entry (t, s) is the product of the gates after row s, up to row t.

    It takes no logarithm and no quotient, and so is smooth at a gate of 0.
    """
    count = len(gates)
    is_later = jnp.tri(count, k=-1, dtype=bool)
    products = lax.cumprod(jnp.where(is_later, gates[:, None], 1), 0)
    return jnp.where(jnp.tri(count, dtype=bool), products, 0)


@_decays.defjvp
def _decays_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    decays = _decays(*primals)
    return decays, (decays[:, 1:] * tangents[0][None, 1:]) @ decays[:-1]


class Forecast(NamedTuple):
    """The belief before a block, and what happens to it up to each row.

    Attributes:
        growths: The noise that has built up by each row, of the gates and of the drift.
        decays: The share of θ - θ₁ at row s that is left at row t; None without gates.
        kept: The share of θ - θ₁ before the block that is left at each row.
    """

    belief: Gaussian
    growths: list[Drift]
    gating: Gating | None = None
    decays: Array | None = None
    kept: Array | None = None

    @classmethod
    def of(cls, belief: Gaussian, drift: Drift | None, gating: Gating | None) -> "Forecast":
        drifts = [] if drift is None else [drift]
        if gating is None:
            sums = [jnp.tri(len(times), dtype=times.dtype) @ times for _, times in drifts]
            return cls(belief, [Drift(a.noise, b) for a, b in zip(drifts, sums, strict=True)])
        decays, dim = _decays(gating.gates), belief.theta.shape[-1]
        # Summed row by row, 1 - kept² keeps its digits where the gates are near 1.
        drifts.append(Drift.of(gating.variance, renewed_share(gating.gates), dim))
        growths = [Drift(noise, decays**2 @ times) for noise, times in drifts]
        return cls(belief, growths, gating, decays, decays[:, 0] * gating.gates[0])

    @property
    def _form(self) -> Dense:
        assert isinstance(self.belief.form, Dense)
        return self.belief.form

    def logits(self, X: Array) -> Array:
        """θx, for each row with the θ at its turn."""
        logits = X @ self.belief.theta.T
        if self.gating is None or self.kept is None:
            return logits
        at_prior = self.gating.prior_logits(X, logits.shape)
        return by_row(self.kept, logits) + by_row(1 - self.kept, at_prior)

    def images(self, X: Array) -> Array:
        """P x, for each row with the P at its turn."""
        images = times_symmetric(X, self._form.entries.value)
        images = images if self.kept is None else by_row(self.kept**2, images)
        return sum((growth.along(X) for growth in self.growths), images)

    def covariances(self, X: Array, images: Array) -> Array:
        """The covariance of X's logit t with the logit s that has these images, for s ≤ t."""
        products = X @ images.T
        return products if self.decays is None else products * self.decays

    def at_the_end(self, images: Array) -> tuple[Gaussian, Array]:
        """The belief at the last row, and the covariances of its θ with the rows' logits."""
        mean, P, kept = self.belief.mean, self._form, None
        if self.gating is not None and self.kept is not None and self.decays is not None:
            kept, images = self.kept[-1], by_row(self.decays[-1], images)
            mean = pulled(mean, kept, self.gating.mean)
        for noise, times in self.growths:
            # Reverse mode is slow to sum a matrix to a diagonal, and then that to a number.
            added = as_matrix(noise, len(noise)) if times.ndim == 1 else noise
            P, kept = P.widen(added * times[-1], kept), None
        return Gaussian(mean, P), images
