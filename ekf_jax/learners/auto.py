"""The learner with nothing to tune."""

import numpy as np

from ekf_jax.learners.contract import Learner
from ekf_jax.learners.mixture import mixture
from ekf_jax.learners.one_vs_rest import OneVsRest
from ekf_jax.learners.scale_free import ScaleFree
from ekf_jax.numerics.families import LOGISTIC, Logistic, Multinomial, resolve
from ekf_jax.numerics.family import Family

# The members' prior variances, for how far the logit moves when a column moves by its spread.
_VARIANCES = 0.002 * 5.0 ** np.arange(8)
# With drift=True, a member with this fading remembers about d / fading rows: from 3 d to 10⁴ d.
_FADINGS = 0.3 / 2.5 ** np.arange(10)
_SWITCHING = 1e-4


def auto(
    *, drift: bool = False, compensated: bool = False, family: Family | str = LOGISTIC
) -> Learner:
    """A learner with nothing to tune or scale. O(d²) a step.

    It is the Bayesian mixture, over eight prior scales, of moment-matching filters in square-root
    form. Each one centres and scales the columns as it goes, so predictions do not depend on any
    column's origin or unit. It fits an intercept of its own: the logit's mean is
    `state.theta @ x + state.intercept`, and `intercept` is 0 if a column is constant.

    Args:
        drift: Also mix over rates of forgetting, for a θ that moves. About three times the work.
        compensated: As for `ej.ekf`.
        family: Logistic, or multinomial, where each class is learnt against the rest.

    Examples:
        >>> learner = auto()
        >>> state = learner.init(1)
        >>> for income, bought in [(20_000, 0), (90_000, 1), (30_000, 0), (80_000, 1)] * 5:
        ...     state = learner.update(state, [income], bought)
        >>> [bool(learner.predict(state, [income]) > 0) for income in (25_000, 85_000)]
        [False, True]
    """
    family = resolve(family)
    if isinstance(family, Multinomial):
        return OneVsRest(auto(drift=drift, compensated=compensated), family)
    if not isinstance(family, Logistic):
        raise ValueError(
            "auto supports the logistic and multinomial families; use ej.ekf(family=...)"
        )
    if not drift:
        return mixture([ScaleFree(variance, None, compensated) for variance in _VARIANCES])
    grid = [(variance, 0.0 * variance) for variance in _VARIANCES[1:5]]
    grid += [(variance, fading) for variance in _VARIANCES[[3, 5]] for fading in _FADINGS]
    return mixture([ScaleFree(v, fading, compensated) for v, fading in grid], switching=_SWITCHING)
