"""What the Kalman filters share: a prior, a model of drift, and the order of a step."""

import dataclasses
import math
from typing import Any, TypedDict, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.arithmetic import Sum, inverse, is_largest
from ekf_jax.core.covariance import FORMS, as_diagonal, as_matrix, make_form
from ekf_jax.core.families import Family, resolve
from ekf_jax.core.gaussian import G, Gaussian
from ekf_jax.core.pytree import node, select, static
from ekf_jax.learners.protocol import Learner

# Forgetting is exact until a variance is this many times the prior's.
_CEILING = 10


def _check_size(name: str, value: Array, size: int) -> None:
    if value.shape not in ((), (size,), (size, size)):
        raise ValueError(f"{name} has shape {value.shape}, but there are {size} parameters")


@node
class Prior:
    """θ₁ and P₁, and the form in which P is kept."""

    mean: Array
    variance: Array
    form: str = static(default="covariance")
    rank: int | None = static(default=None)
    compensated: bool = static(default=False)

    @classmethod
    def of(cls, mean: ArrayLike, variance: ArrayLike, **form: Any) -> "Prior":
        return cls(
            checks.finite("prior_mean", mean, ndim=2),
            checks.covariance("prior_variance", variance),
            **form,
        )

    def centre(self, shape: tuple[int, ...]) -> Array:
        if self.mean.shape not in ((), shape[-1:], shape):
            raise ValueError(f"prior_mean has shape {self.mean.shape}, but θ has shape {shape}")
        _check_size("prior_variance", self.variance, math.prod(shape))
        return jnp.broadcast_to(self.mean, shape)

    def precision(self, size: int) -> Array:
        return (
            inverse(self.variance)
            if self.variance.ndim == 2
            else as_matrix(1 / self.variance, size)
        )

    def gaussian(self, shape: tuple[int, ...]) -> Gaussian:
        mean = Sum.of(self.centre(shape), compensated=self.compensated)
        form = make_form(self.form, self.variance, math.prod(shape), self.rank, self.compensated)
        return Gaussian(mean, form)


def _forget(state: G, rate: Array, ceiling: Array) -> G:
    """P ← P / rate, held below the ceiling in directions that get no data.

    The variance furthest above its ceiling is brought back to it by a pseudo-observation that
    leaves θ alone. The others wait their turn, and stop growing at twice their ceiling.
    """
    variances = state.form.variances
    room = 2 * ceiling / variances
    growth = jnp.where(room * rate > 1, 1 / rate, jnp.maximum(room, 1))
    state = dataclasses.replace(state, form=state.form.stretch(jnp.sqrt(growth)))
    variances = variances * growth
    worst = is_largest(variances / ceiling).astype(variances.dtype)
    w = jnp.maximum(worst @ (1 / ceiling - 1 / variances), 0)
    return state.absorb(worst, w, jnp.zeros_like(w))


@node
class Filter(Learner):
    """A learner whose state is (θ, P). Subclasses say how a row is absorbed."""

    prior: Prior
    family: Family
    forgetting: Array | None
    process_noise: Array | None

    @property
    def drifts(self) -> bool:
        return self.forgetting is not None or self.process_noise is not None

    def _start(self, dim: int, horizon: int | None, dtype: Any) -> Gaussian:
        state = self.prior.gaussian((*self.family.shape, dim))
        if self.process_noise is not None:
            _check_size("process_noise", self.process_noise, state.theta.size)
        return state

    def _drift(self, state: G, weight: Array) -> G:
        """The belief one step later, before its row is seen. A skipped row takes no time."""
        new = state
        if self.forgetting is not None:
            ceiling = _CEILING * as_diagonal(self.prior.variance, state.theta.size)
            new = _forget(new, self.forgetting, ceiling)
        if self.process_noise is not None:
            new = dataclasses.replace(new, form=new.form.widen(self.process_noise))
        return select(weight == 0, state, new) if self.drifts else state

    def _absorb(self, state: Any, x: Array, target: Array, weight: Array) -> Any:
        raise NotImplementedError

    def _step(self, state: Any, x: Array, target: Array, weight: Array) -> Any:
        return self._absorb(self._drift(state, weight), x, target, weight)

    def _is_sound(self, state: Gaussian) -> Array:
        return Learner._is_sound(self, state) & (state.form.variances >= 0).all()


class Options(TypedDict, total=False):
    """The arguments that every filter takes. `ej.ekf` describes them."""

    prior_mean: ArrayLike
    form: str
    rank: int | None
    compensated: bool
    forgetting: ArrayLike | None
    process_noise: ArrayLike | None
    family: Family | str


def settings(
    prior_variance: ArrayLike, **options: Unpack[Options]
) -> tuple[Prior, Family, Any, Any]:
    """The fields of a `Filter`, checked."""
    checks.known_options(options, Options)
    form, rank = (
        checks.choice("form", options.get("form", "covariance"), FORMS),
        options.get("rank"),
    )
    if (form == "low_rank") != (rank is not None):
        raise ValueError('rank= and form="low_rank" go together')
    prior = Prior.of(
        options.get("prior_mean", 0.0),
        prior_variance,
        form=form,
        rank=None if rank is None else checks.count("rank", rank),
        compensated=bool(options.get("compensated", False)),
    )
    forgetting, noise = options.get("forgetting"), options.get("process_noise")
    if forgetting is not None:
        forgetting = checks.within("forgetting", forgetting, "(0, 1]")
    if noise is not None:
        noise = checks.covariance("process_noise", noise, singular=True)
    if form in ("diagonal", "low_rank") and 2 in (prior.variance.ndim, getattr(noise, "ndim", 0)):
        raise ValueError(
            f'form="{form}" needs a scalar or a diagonal prior_variance and process_noise'
        )
    return prior, resolve(options.get("family", "logistic")), forgetting, noise
