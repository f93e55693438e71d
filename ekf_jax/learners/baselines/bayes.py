"""The exact Bayesian mixture: a yardstick for studies. It has no step, so it is no learner."""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import node
from ekf_jax.learners.prior import Prior
from ekf_jax.numerics.evidence import Evidence, evidence
from ekf_jax.numerics.families import resolve
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.history import History

# Regret varies from trial to trial by about √(d/2), so the default error grows like √d too.
_ERROR_FOR_ONE_PARAMETER = 0.003


@node
class Bayes:
    prior: Prior
    family: Family
    standard_error: Array | None

    def centre(self, dim: int) -> Array:
        return self.prior.centre((*self.family.shape, dim))

    def evidence(
        self, history: History, in_short_blocks: History, rows: Array, start: Array, seed: Array
    ) -> Evidence:
        """Estimate the mixture's loss on the first `rows` rows. See `numerics/evidence.py`."""
        aim = self.standard_error
        if aim is None:
            aim = jnp.asarray(_ERROR_FOR_ONE_PARAMETER * math.sqrt(start.size))
        objective = self.prior.objective(self.family, history, rows)
        return evidence(objective, in_short_blocks, start, seed, aim)


def has_one_loss(family: Family, other: Family) -> Any:
    """Whether two families of one kind have the same numbers, as far as float32 tells.

    The mixture is scored in its own family, and the comparator in the stream's.
    """
    pairs = zip(jax.tree.leaves(family), jax.tree.leaves(other), strict=True)
    are_equal = (a.astype("float32") == b.astype("float32") for a, b in pairs)
    return functools.reduce(operator.and_, are_equal, True)


def bayes(
    prior_variance: ArrayLike = 1.0,
    *,
    prior_mean: ArrayLike = 0.0,
    family: Family | str = "logistic",
    standard_error: ArrayLike | None = None,
) -> Bayes:
    """The exact Bayesian mixture, as an entry of `ej.study` or `ej.sweep`.

    It predicts by the posterior mean of p(y | x, θ), so its total loss is
    -ln ∫ Π p(yₜ | xₜ, θ) N(θ; θ₁, P₁) dθ. On average over θ* drawn from that prior, no learner has
    less regret. The integral is estimated at each checkpoint, on the rows that the learners see.

    `result.diagnostics[name]` holds each estimate's `standard_error` and `effective_draws`. With
    fewer than 400 effective draws, `ok` is False and the regret is NaN at that checkpoint. It makes
    no prediction for a single row, so it has no expected regret, and suits neither `ej.run` nor an
    adaptive stream.

    Args:
        prior_variance: P₁: a number, a diagonal or a matrix.
        prior_mean: θ₁.
        family: The model of the labels. It must be the stream's, with the same variance or count.
        standard_error: The Monte Carlo error to aim for; by default 0.003 √d.

    Examples:
        >>> import ekf_jax as ej
        >>> stream = ej.streams.logistic([0.5, -1.0])
        >>> result = ej.study({"bayes": ej.bayes()}, stream, key=0, trials=2, steps=20)
        >>> bool(result.diagnostics["bayes"]["standard_error"].max() < 0.005)
        True
    """
    aim = None if standard_error is None else checks.positive("standard_error", standard_error)
    return Bayes(Prior.of(prior_mean, prior_variance), resolve(family), aim)
