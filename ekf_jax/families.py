"""The generalised linear models that `family=` accepts."""

from collections.abc import Callable

from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.numerics import families as _kinds
from ekf_jax.numerics.family import Family

__all__ = ["binomial", "custom", "gaussian", "logistic", "multinomial", "poisson"]


def logistic() -> Family:
    """Two classes, the default. Labels are -1/+1, 0/1, booleans or probabilities."""
    return _kinds.LOGISTIC


def gaussian(variance: ArrayLike = 1.0, *, outputs: int | None = None) -> Family:
    """Real labels, with loss (y - z)² / (2 variance). The EKF is then ridge regression.

    Args:
        variance: That of a label's noise.
        outputs: Give each row this many labels, along a last axis of `y`; their losses add up.
            θ then has shape (outputs, dim). A filter keeps one P of shape (dim, dim) for them all,
            which is exact.
    """
    if outputs is None:
        return _kinds.Normal(checks.positive("variance", variance))
    outputs = checks.count("outputs", outputs)
    return _kinds.NormalOutputs(checks.positive("variance", variance), outputs)


def poisson() -> Family:
    """Counts with mean exp(z). The loss is half the deviance.

    The EKF and SOS linearise each row at its posterior mode, since a step taken from the
    prediction overflows on the first large count.
    """
    return _kinds.Poisson()


def binomial(count: int) -> Family:
    """Successes in `count` attempts.

    If the count differs between rows, use the logistic family with the share of successes as
    the label and the count as the weight.
    """
    return _kinds.Binomial(checks.positive("count", checks.count("count", count)))


def multinomial(classes: int) -> Family:
    """Several classes, labelled 0 to `classes - 1`.

    θ has shape (classes, dim), and there is a logit per class. A label may also be a vector of
    probabilities, such as a one-hot or a smoothed one, along a last axis of `y`.
    """
    return _kinds.Multinomial(checks.count("classes", classes, 2))


def custom(
    log_partition: Callable[[Array], Array],
    *,
    sample: Callable[[Array, Array], Array] | None = None,
    steep: bool = False,
) -> Family:
    """The family with loss A(z) - y z.

    Args:
        log_partition: The convex function A, from a scalar to a scalar.
        sample: `sample(key, z)` draws a label; only streams need it.
        steep: Linearise at the posterior mode, as for Poisson. Set it if A'' is unbounded.
    """
    return (_kinds.SteepCustom if steep else _kinds.Custom)(log_partition, sample)
