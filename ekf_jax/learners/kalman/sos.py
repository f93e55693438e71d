"""Algorithm 1 of the paper: the Semi-Online Step."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import is_traced, node, select
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.kalman.anchored_sos import AnchoredSOS
from ekf_jax.learners.prior import Prior
from ekf_jax.learners.sizes import refuse_quadratic_cost
from ekf_jax.numerics.arithmetic import Sum, inverse
from ekf_jax.numerics.covariance import Dense
from ekf_jax.numerics.families import resolve
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.history import History
from ekf_jax.numerics.newton import Objective
from ekf_jax.shortcuts.refinement import Refinable, refining_rule
from ekf_jax.shortcuts.rule import BlockRule


@node
class SOSState(Gaussian):
    history: History


@node
class SOS(Learner[SOSState]):
    """The comments give the paper's formulas, for the logistic family and a weight of 1."""

    prior: Prior
    family: Family

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> SOSState:
        state = self.prior.gaussian((*self.family.shape, dim))
        return SOSState(state.mean, state.form, History.empty(dim, horizon, self.family, dtype))

    def step(self, state: SOSState, x: Array, target: Array, weight: Array) -> SOSState:
        family, theta, history = self.family, state.theta, state.history.append(x, target, weight)
        # (a) P⁻¹ = P₁⁻¹ + Σ p_s(1 - p_s) x_s x_sᵀ, with each p_s = sigmoid(θᵀx_s) at this θ.
        earlier = self.prior.objective(family, history, history.count - 1)
        P = Dense(Sum(inverse(earlier.hessian(theta))))
        state = SOSState(state.mean, select(weight == 0, state.form, P), history)
        logit, target = family.expansion_point(*state.logit_moments(x), target, weight)  # θᵀx
        x, w = family.curvature_terms(logit, x)
        newest, gain = state.form.add_precision(x, weight * w)  # The sum's last term.
        # (b) θ ← θ + P x y / (1 + exp(y θᵀx))
        return state.moved(gain(weight * family.residual(logit, target)), newest)

    def check_cost(self, dim: int, steps: int) -> None:
        refuse_quadratic_cost("exact SOS", dim, steps)

    def block_rule(self, state: SOSState) -> BlockRule | None:
        if self.family.steep:  # Its expansion point needs the exact P.
            return None
        return refining_rule(_REFINABLE, self, state)


def _residual(
    objective: Objective, theta: Array, change: Array, x: Array, target: Array, weight: Array
) -> Array:
    """(a) and (b) as one equation for θ's change: x y / (1 + exp(y θᵀx)) - P⁻¹ change = 0."""
    r = weight * objective.family.residual(theta @ x, target)
    return r * x - objective.hessian_times(theta, change)


_REFINABLE = Refinable(
    _residual,
    belief=lambda _, state: Gaussian(state.mean, state.form),
    state=lambda belief, history: SOSState(belief.mean, belief.form, history),
    holds_covariance=True,
    roundings=1,  # Its errors add up.
    hessians=1,
)


def sos(
    prior_variance: ArrayLike = 1.0,
    *,
    prior_mean: ArrayLike = 0.0,
    tolerance: ArrayLike = 0.0,
    family: Family | str = "logistic",
) -> Learner[Any]:
    """The Semi-Online Step: Algorithm 1 of de Vilmarest and Wintenberger. O(t d²) at step t.

    It is the EKF with the Hessian of all past rows recomputed at the current θ:

        P ← (P₁⁻¹ + Σ p_s(1 - p_s) x_s x_sᵀ)⁻¹,  p_s = sigmoid(θᵀx_s)
        θ ← θ + P x y sigmoid(-y θᵀx)

    It keeps its rows, so `init` needs `horizon=`. `ej.run` and `ej.study` supply it.

    Args:
        prior_variance: P₁: a scalar, a diagonal or a positive definite matrix.
        prior_mean: θ₁.
        tolerance: 0 is exact. With ε > 0 the Hessian is recomputed only as often as it takes to
            stay within a factor exp(±ε) of the exact one, which is far faster. But it gives up
            the bound of Theorem 1: on `ej.streams.turning` its regret is linear.
        family: As for `ej.ekf`.

    Examples:
        >>> learner = sos()
        >>> state = learner.update(learner.init(1, horizon=10), [1.0], +1)
        >>> print(f"{state.theta[0]:.2f}")
        0.40
    """
    prior, family = Prior.of(prior_mean, prior_variance), resolve(family)
    epsilon = checks.within("tolerance", tolerance, "[0, inf)")
    if not is_traced(epsilon) and epsilon == 0:
        return SOS(prior, family)
    if family.drift_rate is None:
        raise ValueError("tolerance= does not support the Poisson and custom families; use 0")
    return AnchoredSOS(prior, family, epsilon)
