"""Algorithm 2 of the paper: the Extended Kalman Filter."""

from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core.families import Family
from ekf_jax.core.gaussian import Gaussian, absorb_row
from ekf_jax.core.pytree import node
from ekf_jax.learners.filter import Filter, settings
from ekf_jax.learners.protocol import Learner


@node
class EKF(Filter):
    def _absorb(self, state: Gaussian, x: Array, target: Array, weight: Array) -> Gaussian:
        # (a) P⁻¹ ← P⁻¹ + p(1 - p) x xᵀ, with p = sigmoid(θᵀx)
        # (b) θ ← θ + P x y sigmoid(-y θᵀx)
        return absorb_row(state, self.family, x, target, weight, anchor=state.theta @ x)


def ekf(
    prior_variance: ArrayLike = 1.0,
    *,
    prior_mean: ArrayLike = 0.0,
    form: str = "covariance",
    rank: int | None = None,
    compensated: bool = False,
    forgetting: ArrayLike | None = None,
    process_noise: ArrayLike | None = None,
    family: Family | str = "logistic",
) -> Learner:
    """The Extended Kalman Filter: Algorithm 2 of de Vilmarest and Wintenberger. O(d²) a step.

    With p = sigmoid(θᵀx) and w = p(1 - p):

        P ← P - w P x xᵀ P / (1 + w xᵀPx)
        θ ← θ + P x y sigmoid(-y θᵀx)

    Args:
        prior_variance: P₁: a scalar, a diagonal or a positive definite matrix.
        prior_mean: θ₁: a scalar or an array of θ's shape.
        form: How P is kept. "square_root" (Potter) copes with badly scaled features.
            "diagonal" and "low_rank" approximate P in memory linear in d.
        rank: The rank of the "low_rank" form.
        compensated: Use Kahan's sums for θ and P, which keeps long float32 runs accurate.
        forgetting: λ in (0, 1]: P ← P/λ before each update. A variance that no data hold down
            stops at 10 to 20 times the prior's.
        process_noise: Q, shaped like `prior_variance`: P ← P + Q before each update.
        family: One of `ej.families`, or "logistic", "gaussian" or "poisson".

    Examples:
        >>> learner = ekf(prior_variance=1.0)
        >>> state = learner.update(learner.init(1), [1.0], +1)
        >>> print(f"{state.theta[0]:.2f} {state.covariance[0, 0]:.2f}")
        0.40 0.80
    """
    return EKF(
        *settings(
            prior_variance,
            prior_mean=prior_mean,
            form=form,
            rank=rank,
            compensated=compensated,
            forgetting=forgetting,
            process_noise=process_noise,
            family=family,
        )
    )
