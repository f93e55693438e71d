"""The EKF as an optax transformation, for any model that outputs logits."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.exporting import exportable
from ekf_jax.core.pytree import cast
from ekf_jax.learners.kalman.ekf import EKF
from ekf_jax.learners.kalman.optax_wrappers import of_own_parameters, refuse_multi_steps
from ekf_jax.learners.kalman.options import filter_fields
from ekf_jax.numerics.arithmetic import Sum, full_precision, safe_sqrt
from ekf_jax.numerics.covariance import Dense, Form, SquareRoot
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.gaussian import Gaussian

if TYPE_CHECKING:
    import optax


@exportable
class EKFOptimiserState(NamedTuple):
    """P, over the parameters in the order of `jax.flatten_util.ravel_pytree`."""

    form: Form

    @property
    def covariance(self) -> Array:
        return self.form.matrix


class _Default(str):
    """A default value, which can be told from the same text passed on purpose."""


_LOGISTIC = _Default("logistic")


def _by_row(logits: Array, family: Family, asked: Family | str) -> Array:
    """The logits along a first axis of rows. Several for one row must not pass for several rows."""
    count = logits.shape[-1] if logits.ndim > 1 else None
    if family.shape and (count not in (None, *family.shape) or logits.size % family.shape[0]):
        raise ValueError(
            f"logit_fn must give {family.shape[0]} logits for each row, along its last axis; "
            f"got shape {logits.shape}"
        )
    if asked is _LOGISTIC and count not in (None, 1):
        warnings.warn(
            f"logit_fn gave shape {logits.shape}, and each logit is taken as a row of two classes. "
            f"For a softmax pass family=ej.families.multinomial({count}); if that is what you "
            'mean, pass family="logistic"',
            stacklevel=2,
        )
    return logits.reshape(-1, *family.shape)


def _curvature_rows(
    family: Family, logits: Array, jacobian: Array, weights: Array
) -> tuple[Array, Array]:
    """X and w such that the Gauss-Newton matrix of the batch is Xᵀ diag(w) X."""
    X, w = jax.vmap(family.model_curvature_terms)(logits, jacobian)
    return X.reshape(w.size, -1), (weights[:, None] * w.reshape(len(weights), -1)).ravel()


def _solved(old: Form, new: Form, X: Array, w: Array, gradient: Array) -> Array:
    """(P⁻¹ + Xᵀ diag(w) X)⁻¹ g, for the old P. An approximate new one would not give it."""
    rows, size = X.shape
    if isinstance(new, Dense | SquareRoot):
        return new.project(gradient).direction
    if rows >= size:
        exact = SquareRoot(Sum(jnp.linalg.cholesky(old.matrix))).add_precision(X, w)[0]
        return exact.project(gradient).direction
    # By Woodbury's identity, since no matrix may be as large as P.
    X = X * safe_sqrt(w)[:, None]
    directions = jax.vmap(old.project)(X).direction
    factor = jax.scipy.linalg.cho_factor(jnp.eye(rows, dtype=X.dtype) + X @ directions.T)
    step, pull = old.project(gradient).direction, jnp.zeros_like(w)
    for _ in range(3):  # The first round cancels digits, and the later ones win them back.
        more = jax.scipy.linalg.cho_solve(factor, X @ step - pull)
        step, pull = step - more @ directions, pull + more
    return step


def ekf_optimiser(
    prior_variance: ArrayLike = 1.0,
    *,
    form: str = "covariance",
    rank: int | None = None,
    forgetting: ArrayLike | None = None,
    process_noise: ArrayLike | None = None,
    family: Family | str = _LOGISTIC,
    reduction: str = "mean",
) -> "optax.GradientTransformationExtraArgs":
    """The EKF as an optimiser: the model is linearised at its parameters, and the step is -P g.

    Call `update(grads, state, params, logit_fn=f)`, where `f(params)` gives the logits of the
    row or the minibatch, and `grads` is the gradient of its log loss. An optional `weights=`
    gives the rows' weights in that loss. On a linear model, row by row, it equals `ej.ekf`.

    Under `optax.partition` it trains its own part of the parameters. `f` still takes them all, so
    pass them as `all_params=params` too.
    It refuses `optax.MultiSteps`: chain `optax.apply_every` before it instead.

    Args:
        prior_variance: As for `ej.ekf`, over the flattened parameters.
        form: As for `ej.ekf`. "diagonal" and "low_rank" suit large models.
        rank: As for `ej.ekf`. Under `optax.inject_hyperparams`, name it in `static_args`.
        forgetting: As for `ej.ekf`, applied once for each update.
        process_noise: Likewise.
        family: Any family of bounded curvature, and so not Poisson. It must be that of the loss:
            a softmax needs `ej.families.multinomial`.
        reduction: Whether the loss is the "mean" or the "sum" over the minibatch.

    Examples:
        >>> import jax.numpy as jnp, optax
        >>> params, x = {"w": jnp.zeros(1)}, jnp.ones(1)
        >>> def logit(params): return params["w"] @ x
        >>> grads = jax.grad(lambda p: optax.sigmoid_binary_cross_entropy(logit(p), 1.0))(params)
        >>> optimiser = ekf_optimiser()
        >>> step, state = optimiser.update(grads, optimiser.init(params), params, logit_fn=logit)
        >>> print(optax.apply_updates(params, step)["w"])
        [0.4]
    """
    import optax

    checks.choice("reduction", reduction, ("mean", "sum"))
    options = filter_fields(
        prior_variance,
        form=form,
        rank=rank,
        forgetting=forgetting,
        process_noise=process_noise,
        family=family,
    )
    if form == "shared":
        raise ValueError('ekf_optimiser keeps one P over all parameters, and has no form="shared"')
    options["prior"] = dataclasses.replace(options["prior"], shared=False)
    if options["family"].steep:
        raise ValueError(
            "ekf_optimiser does not support families of unbounded curvature, such as Poisson"
        )

    @full_precision
    def init(params: Any) -> EKFOptimiserState:
        flat = ravel_pytree(params)[0]
        return EKFOptimiserState(
            cast(options["prior"], checks.float_dtype(flat.dtype)).gaussian(flat.shape).form
        )

    @full_precision
    def update(
        updates: Any,
        state: EKFOptimiserState,
        params: Any = None,
        *,
        logit_fn: Callable[[Any], Array],
        weights: ArrayLike | None = None,
        all_params: Any = None,
        **_: Any,
    ) -> tuple[Any, EKFOptimiserState]:
        if params is None:
            raise ValueError("ekf_optimiser needs params, to linearise the model at them")
        refuse_multi_steps()
        model = of_own_parameters(logit_fn, params, all_params)
        flat, unravel = ravel_pytree(params)
        dtype = checks.float_dtype(flat.dtype)
        learner = cast(EKF(**options), dtype)

        def logits_twice(flat: Array) -> tuple[Array, Array]:
            return (_by_row(jnp.asarray(model(unravel(flat))), learner.family, family),) * 2

        jacobian, logits = cast(jax.jacrev(logits_twice, has_aux=True)(flat), dtype)
        row_weights = (
            jnp.ones(len(logits), dtype)
            if weights is None
            else jnp.asarray(weights, dtype).reshape(len(logits))
        )
        X, w = _curvature_rows(learner.family, logits, jacobian, row_weights)
        gradient = ravel_pytree(updates)[0].astype(dtype) * (
            len(logits) if reduction == "mean" else 1
        )
        prior = learner.drift(
            Gaussian(Sum(jnp.zeros_like(gradient)), state.form), row_weights.sum()
        ).form
        new = prior.add_precision(X, w)[0]
        step = -_solved(prior, new, X, w, gradient)
        return unravel(step.astype(flat.dtype)), EKFOptimiserState(new)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
