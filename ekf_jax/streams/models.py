"""Streams with a known law, and so with a comparator θ*."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.packed import Packed, pack
from ekf_jax.core.pytree import cast, is_traced, node
from ekf_jax.core.transfers import transfers_deliberately
from ekf_jax.numerics.families import LOGISTIC, draw_sign, resolve
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.history import History
from ekf_jax.numerics.newton import BestFit, best_fit
from ekf_jax.numerics.noise import THETA_KEY, Noise, normal
from ekf_jax.streams.features import Features, Sampler, shape_drawn_by
from ekf_jax.streams.protocol import Row
from ekf_jax.tracing import is_transformed

WS1 = np.array([-9.0, 0, 3, -9, 4, -9, 15, 0, -7, 1, 0])
WS2 = WS1 / 10
WS1.flags.writeable = WS2.flags.writeable = False

# The latent process behind the features, and θ*. Each is None unless it moves or is drawn.
ModelState = tuple[Array | None, Array | None]


def parameter(name: str, value: ArrayLike, leading: tuple[int | None, ...]) -> Any:
    """An array of shape (*leading, dim), where None stands for any length."""
    array = checks.finite(name, value)
    fits = array.ndim == len(leading) + 1 and array.size
    if not fits or any(n not in (None, m) for n, m in zip(leading, array.shape, strict=False)):
        wanted = ", ".join(["count" if n is None else str(n) for n in leading] + ["dim"])
        raise ValueError(f"{name} must have shape ({wanted}); got {array.shape}")
    return array


@node
class Model:
    """Labels from a family at the logit θ*ᵀx. The state is the features' and θ*'s own.

    `theta` is an array, or a user's function that draws one for each trial.
    """

    theta: Any
    features: Features
    family: Family

    @property
    def dim(self) -> int:
        return self.features.dim

    @property
    def draws(self) -> int:
        return 1 + self.features.draws

    def init(self, key: Array) -> ModelState:
        return self.features.init(key), self._first(key)

    def _first(self, key: Array) -> Array | None:
        if not isinstance(self.theta, Packed):
            return None
        return jnp.asarray(self.theta.unpack()(jax.random.fold_in(key, THETA_KEY))) * 1.0

    def _move(self, theta: Array | None, noise: Noise) -> Array | None:
        return theta

    def comparator(self, state: ModelState) -> Array:
        return self.theta if state[1] is None else state[1]

    def draw(self, state: ModelState, noise: Noise) -> tuple[ModelState, Row]:
        uniform = noise.uniform[1 : 1 + self.features.draws]
        latent, x = self.features.draw(state[0], uniform, noise)
        state = latent, self._move(state[1], noise)
        return state, self._label(x, self.comparator(state) @ x, noise)

    def _label(self, x: Array, logit: Array, noise: Noise) -> Row:
        return Row(x, self.family.sample(logit, noise), self.family.mean(logit))


def glm(
    theta: ArrayLike | Sampler,
    family: Family | str,
    *,
    features: str | Sampler = "uniform",
    intercept: bool = True,
    correlation: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
) -> Model:
    """A well-specified stream of any of `ej.families`. The rest is as for `logistic`."""
    family = resolve(family)
    example = np.zeros(shape_drawn_by("theta", theta)) if callable(theta) else theta
    array = parameter("theta", example, family.shape)
    law = Features.of(array.shape[-1], features, intercept, correlation, covariance)
    return Model(pack(theta) if callable(theta) else array, law, family)


def logistic(
    theta: ArrayLike | Sampler,
    features: str | Sampler = "uniform",
    intercept: bool = True,
    *,
    correlation: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
) -> Model:
    """The well-specified stream: P(y = +1 | x) = sigmoid(θ*ᵀx).

    Args:
        theta: θ*, of shape (dim,); or a function of a `jax.random` key, to draw it for each trial.
        features: "uniform" on [0, 1], standard "gaussian", or "spherical" (of norm 1); or a
            function of a key that draws one row's features, without the intercept.
        intercept: Whether the first of the `dim` features is the constant 1.
        correlation: Makes the features autoregressive, with the same marginal law: this is the
            correlation between successive rows of the Gaussian process behind them.
        covariance: Of "gaussian" features, without the intercept: a number, a diagonal or a
            positive definite matrix.

    Examples:
        >>> import jax
        >>> prior = lambda key: jax.random.normal(key, (3,))
        >>> logistic(prior, "gaussian", covariance=[[1, 0.9], [0.9, 1]]).dim
        3
    """
    law: Any = {"intercept": intercept, "correlation": correlation, "covariance": covariance}
    return glm(theta, LOGISTIC, features=features, **law)


@node
class Drifting(Model):
    variance: Array

    @property
    def draws(self) -> int:
        return 1 + self.features.draws + math.prod(self.family.shape) * self.dim

    def _first(self, key: Array) -> Array:
        return self.theta if (drawn := super()._first(key)) is None else drawn

    def _move(self, theta: Array | None, noise: Noise) -> Array:
        assert theta is not None
        shock = normal(noise.uniform[1 + self.features.draws :]).reshape(theta.shape)
        return theta + jnp.sqrt(self.variance) * shock


def drifting(
    theta: ArrayLike | Sampler,
    variance: ArrayLike,
    family: Family | str = LOGISTIC,
    **features: Any,
) -> Model:
    """θ* starts at `theta` and takes a step of N(0, variance I) before each row.

    Regret is against the moving θ*. The other arguments are those of `glm`.
    """
    base = glm(theta, family, **features)
    return Drifting(
        base.theta, base.features, base.family, checks.within("variance", variance, "[0, inf)")
    )


@node
class Switching(Model):
    period: Array

    def _first(self, key: Array) -> Array:
        return self.theta[0]

    def _move(self, theta: Array | None, noise: Noise) -> Array:
        phase = noise.step // self.period % len(self.theta)
        return jnp.tensordot(
            jax.nn.one_hot(phase, len(self.theta), dtype=self.theta.dtype), self.theta, 1
        )


def switching(
    thetas: ArrayLike, period: int, family: Family | str = LOGISTIC, **features: Any
) -> Model:
    """θ* goes round the rows of `thetas`, and keeps each for `period` steps.

    Regret is against the moving θ*. The other arguments are those of `glm`.
    """
    array = parameter("thetas", thetas, (None, *resolve(family).shape))
    base = glm(array[0], family, **features)
    steps: Any = np.array(checks.count("period", period), np.int32)
    return Switching(array, base.features, base.family, steps)


def _mixed_probability(thetas: Array, weights: Array, x: Array) -> Array:
    return weights @ LOGISTIC.mean(thetas @ x)


@node
class Misspecified(Model):
    thetas: Array
    weights: Array

    def _label(self, x: Array, logit: Array, noise: Noise) -> Row:
        probability = _mixed_probability(self.thetas, self.weights, x)
        return Row(x, draw_sign(probability, noise), probability)


@jax.jit
def _risk_minimiser(features: Features, thetas: Array, weights: Array, points: Array) -> BestFit:
    X = jax.vmap(lambda uniform: features.draw(None, uniform)[1])(points[:, : features.draws])
    targets = jax.vmap(_mixed_probability, (None, None, 0))(thetas, weights, X)
    history = History.of(X, targets, jnp.ones_like(targets))
    return best_fit(LOGISTIC, history, history.count)


@transfers_deliberately
def misspecified(
    thetas: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    *,
    features: str = "uniform",
    intercept: bool = True,
) -> Model:
    """A stream whose labels each come from one of several logistic models, picked at random.

    The comparator, `stream.theta`, is the θ of least expected loss, found by Newton's method on
    2¹⁷ Sobol points.

    Args:
        thetas: One model a row. By default WS2, and WS2 with the intercept 1.5, as in JMLR 2021.
        weights: Their odds, equal by default.
        features: As for `logistic`.
        intercept: As for `logistic`.
    """
    from scipy.stats import qmc

    models = parameter(
        "thetas", np.array([WS2, [1.5, *WS2[1:]]]) if thetas is None else thetas, (None,)
    )
    odds = checks.shares("weights", weights, len(models))
    if is_traced((models, odds)):
        raise ValueError("misspecified needs known thetas and weights, to find its comparator")
    if callable(features):
        raise ValueError("misspecified takes features by name, since it integrates over their law")
    law = Features.of(models.shape[1], features, intercept)
    points = qmc.Sobol(law.dim, seed=0).random_base2(17) + 2.0**-31
    # Where it is not needed, this context would compile each constant operation by itself.
    at_once = jax.ensure_compile_time_eval if is_transformed() else contextlib.nullcontext
    with jax.enable_x64(True), at_once():
        fit = jax.device_get(_risk_minimiser(law, *cast((models, odds, points), jnp.float64)))
    if not fit.converged:
        raise ValueError("the risk minimiser of these models could not be found")
    return Misspecified(fit.theta, law, LOGISTIC, models, odds)
