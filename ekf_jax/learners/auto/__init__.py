"""`ej.auto`, the learner with nothing to tune: its members' settings, and its factory.

It mixes several filters, its *members* (`member.py`), which share the statistics of the columns
(`columns.py`). `two_classes.py` is that mixture. `several_classes.py` picks between `softmax.py`
and `one_vs_rest.py`. `sparse.py` is another algorithm, for rows of few non-zeros.
"""

from typing import Any

import numpy as np

from ekf_jax.learners.auto.member import ScaleFree
from ekf_jax.learners.auto.one_vs_rest import OneVsRest
from ekf_jax.learners.auto.several_classes import SeveralClasses
from ekf_jax.learners.auto.softmax import Softmax
from ekf_jax.learners.auto.sparse import SparseAuto
from ekf_jax.learners.auto.two_classes import Auto
from ekf_jax.learners.contract import Learner
from ekf_jax.numerics.families import LOGISTIC, Logistic, Multinomial, resolve
from ekf_jax.numerics.family import Family

# Each member: its prior variance, for how far the logit moves when a column moves by its spread;
# whether it is wary of far values; and its prior weight, in 40ths. Most tables suit the middle.
_MEMBERS = [
    (0.002, False, 1),
    (0.01, False, 2),
    (0.05, True, 6),
    (0.2, False, 6),
    (0.8, True, 9),
    (3.5, False, 8),
    (22.0, False, 4),
    (160.0, False, 4),
]
# With drift=True the weights are equal, and the third number is the fading. A member remembers
# about d / fading rows: from 3 d to 10⁴ d, or all of them.
_FADINGS = 0.3 / 2.5 ** np.arange(10)
_DRIFTING_MEMBERS = [
    *[(0.01, False, 0.0), (0.05, True, 0.0), (0.25, False, 0.0), (1.25, True, 0.0)],
    *[(0.25, True, fading) for fading in _FADINGS],
    *[(6.25, False, fading) for fading in _FADINGS],
]
_SWITCHING = 1e-4
# For several classes the variance is that of a gap between two logits, and the weights are equal.
# A large problem takes only the first few. Classes in a row need the widest: their slopes add up.
_SOFTMAX_MEMBERS = [
    *[(3.0, False), (0.3, True), (0.015, False), (40.0, False), (1.2, True)],
    *[(0.5, False), (0.07, True), (12.0, True), (400.0, False), (0.002, False), (2e4, False)],
]


def _two_classes(drift: bool, compensated: bool) -> Auto:
    # The numbers stay in NumPy until they are traced, so that float64 keeps its digits.
    as_array: Any = np.array
    if drift:
        variances, wary, fadings = map(as_array, zip(*_DRIFTING_MEMBERS, strict=True))
        weights, switching = np.ones_like(variances), as_array(_SWITCHING)
    else:
        variances, wary, weights = map(as_array, zip(*_MEMBERS, strict=True))
        fadings = switching = None
    return Auto(
        ScaleFree(variances, fadings, wary, compensated), weights / weights.sum(), switching
    )


def _softmax(family: Family, compensated: bool) -> Softmax:
    as_array: Any = np.array
    variances, wary = map(as_array, zip(*_SOFTMAX_MEMBERS, strict=True))
    members = ScaleFree(variances, None, wary, compensated)
    return Softmax(members, as_array([1 / len(wary)] * len(wary)), family)


def member_settings(learner: Learner, state: object) -> ScaleFree | None:
    """The settings of the members that learn this state, if the learner is a dense `ej.auto`."""
    learner = learner.continuing(state)
    mixture = learner.binary if isinstance(learner, OneVsRest) else learner
    return mixture.members if isinstance(mixture, Auto | Softmax) else None


def auto(
    *,
    drift: bool = False,
    sparse: bool = False,
    compensated: bool = False,
    family: Family | str = LOGISTIC,
) -> Learner:
    """A learner with nothing to tune or scale. O(d²) a step.

    It is the Bayesian mixture, over eight prior scales, of moment-matching filters in square-root
    form. It centres and scales the columns as it goes, so predictions do not depend on any
    column's origin or unit. It is robust to odd values, and no logit that it predicts for two
    classes is beyond ±16.

    It fits an intercept of its own: the logit's mean is `state.theta @ x + state.intercept`, and
    `intercept` is 0 if a column is constant. Predictions are nearer to 0 than that mean where it
    is unsure, and where a value is far from the rest of its column.

    Args:
        drift: Also mix over rates of forgetting, for a θ that moves. About three times the work.
        sparse: For many features, of which a row has few, such as hashed words. It stacks three
            diagonal filters, so a sparse row costs by its non-zeros. It scales the columns but
            does not centre them, and always follows drift; `drift` lets that go by `times=`.
        compensated: As for `ej.ekf`.
        family: Logistic, or multinomial for a softmax model. With `drift`, or in a very large
            problem, each class is learnt against the rest instead.

    Examples:
        >>> learner = auto()
        >>> state = learner.init(1)
        >>> for income, bought in [(20_000, 0), (90_000, 1), (30_000, 0), (80_000, 1)] * 5:
        ...     state = learner.update(state, [income], bought)
        >>> [bool(learner.predict(state, [income]) > 0) for income in (25_000, 85_000)]
        [False, True]
    """
    family = resolve(family)
    if not isinstance(family, Logistic | Multinomial):
        raise ValueError(
            "auto supports the logistic and multinomial families; use ej.ekf(family=...)"
        )
    if sparse and compensated:
        raise ValueError("auto(sparse=True) has no compensated form: compute in float64 instead")
    if sparse:
        return SparseAuto(family, bool(drift))
    binary = _two_classes(drift, bool(compensated))
    if not isinstance(family, Multinomial):
        return binary
    apart = OneVsRest(binary, family)
    return apart if drift else SeveralClasses(_softmax(family, bool(compensated)), apart)
