"""The arguments that every Kalman filter takes, and their checks."""

import dataclasses
from typing import Any, TypedDict, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import is_traced
from ekf_jax.learners.prior import Prior
from ekf_jax.numerics.covariance import EXACT_FORMS, check_form_holds, checked_rank
from ekf_jax.numerics.families import Normal, resolve
from ekf_jax.numerics.family import Family


class FilterOptions(TypedDict, total=False):
    """The arguments that every filter takes. `ej.ekf` describes them."""

    prior_mean: ArrayLike
    form: str
    rank: int | None
    compensated: bool
    forgetting: ArrayLike | None
    process_noise: ArrayLike | None
    gate: ArrayLike | None
    drift_from: str
    family: Family | str


def _not_all_zero(variance: Array) -> Array:
    if is_traced(variance):
        return jnp.where((variance == 0).all(), jnp.nan, variance)
    if not variance.any():
        raise ValueError(
            "prior_variance must be positive definite for some coefficients, or nothing is "
            "learnt; all its variances are 0"
        )
    return variance


def filter_fields(prior_variance: ArrayLike, **options: Unpack[FilterOptions]) -> dict[str, Any]:
    """The fields of a `Filter`, checked."""
    checks.known_options(options, FilterOptions)
    form, family = options.get("form", "covariance"), resolve(options.get("family", "logistic"))
    rank = checked_rank(form, options.get("rank"), "shared")
    # Gaussian outputs lose nothing by sharing P, in any form.
    shared = bool(family.shape) and (form == "shared" or isinstance(family, Normal))
    form = "covariance" if form == "shared" else form
    forgetting, noise = options.get("forgetting"), options.get("process_noise")
    origin = checks.choice("drift_from", options.get("drift_from", "start"), ("start", "first_use"))
    if origin == "first_use" and np.ndim(noise) == 2:  # type: ignore[arg-type]
        raise ValueError('drift_from="first_use" needs a scalar or a diagonal process_noise')
    prior = Prior.of(
        options.get("prior_mean", 0.0),
        prior_variance,
        # The other forms keep P⁻¹, and forgetting measures P against the prior.
        zeros=form in EXACT_FORMS and forgetting is None,
        form=form,
        rank=rank,
        compensated=bool(options.get("compensated", False)),
        until_first_use=origin == "first_use" and not (forgetting is None and noise is None),
        shared=shared,
    )
    if noise is None:
        prior = dataclasses.replace(prior, variance=_not_all_zero(prior.variance))
    if forgetting is not None:
        forgetting = checks.within("forgetting", forgetting, "(0, 1]")
    if noise is not None:
        noise = checks.covariance("process_noise", noise, singular=True)
    check_form_holds(form, prior_variance=prior.variance, process_noise=noise)
    if (gate := options.get("gate")) is not None:
        gate = checks.within("gate", gate, "[0, 1]")
    drift = {"forgetting": forgetting, "process_noise": noise, "gate": gate}
    return {"prior": prior, "family": family} | drift
