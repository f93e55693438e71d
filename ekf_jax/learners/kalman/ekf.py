"""Algorithm 2 of the paper: the Extended Kalman Filter."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core.pytree import node
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.kalman.filter import Filter
from ekf_jax.learners.kalman.options import filter_fields
from ekf_jax.learners.prior import Prior
from ekf_jax.numerics.covariance import Dense
from ekf_jax.numerics.families import NormalOutputs
from ekf_jax.numerics.family import Family, Label, SeveralLogits, with_offset
from ekf_jax.numerics.gaussian import G, Gaussian
from ekf_jax.shortcuts.rule import BlockRule


@node
class EKF(Filter):
    """The comments give the paper's formulas, for the logistic family and a weight of 1."""

    def terms(self, logit: Array, variance: Array, label: Label) -> tuple[Array, Array]:
        logit, target = self.family.expansion_point(logit, variance, label.target, label.weight)
        w = self.family.mean_curvature(logit)  # (a) P⁻¹ ← P⁻¹ + w x xᵀ, w = p(1 - p), p = σ(θᵀx)
        r = self.family.residual(logit, target)  # (b) θ ← θ + P x r, r = y / (1 + exp(y θᵀx))
        return w, r

    @property
    def is_linear(self) -> bool:
        return isinstance(self.family, NormalOutputs)

    def absorb(self, state: Gaussian, x: Array, label: Label) -> Gaussian:
        if not isinstance(self.family, SeveralLogits) or state.is_shared:
            return super().absorb(state, x, label)
        logits = with_offset(state.theta @ x, self.offset)
        r = label.weight * self.family.residual(logits, label.target)
        if isinstance(state.form, Dense):  # P is then read and written once for all the classes.
            directions, w = self.family.curvature_directions(logits)
            seen = state.form.seen_by_outputs(x).combined(directions)
            return state.absorb_block(seen, label.weight * w, r)
        X, w = self.family.curvature_terms(logits, x)
        return state.absorb(X, label.weight * w, r)

    def is_textbook_ekf(self) -> bool:
        return self.is_rank_one and not (self.drifts or self.family.steep or self.family.shape)


def ekf_step(family: Family, state: G, x: Array, target: Array, weight: Array) -> G:
    """One step of the EKF without drift, on any state that holds a belief."""
    bare: Any = EKF(None, family, None, None)  # type: ignore[arg-type]  # A step needs no prior.
    return bare.absorb(state, x, Label(target, weight))


def block_rule_of(learner: Learner, state: object) -> BlockRule | None:
    """The learner's `block_rule`; or the EKF's, for a user's learner that `is_textbook_ekf`."""
    if (rule := learner.block_rule(state)) is not None or not learner.is_textbook_ekf():
        return rule
    # The EKF's rule works on the EKF's state, and predicts θᵀx.
    if type(state) is not Gaussian or not isinstance(state.form, Dense):
        return None
    is_compensated = state.mean.error is not None
    if is_compensated or learner.drifts or type(learner).logit is not Learner.logit:
        return None
    stand_in = EKF(Prior.of(0, 1), learner.family, None, None)  # A step does not use the prior.
    rule = stand_in.block_rule(state) if stand_in.is_textbook_ekf() else None
    return rule and rule._replace(takes=frozenset({"queries"}))  # Its prior is not known.


def ekf(
    prior_variance: ArrayLike = 1.0,
    *,
    prior_mean: ArrayLike = 0.0,
    form: str = "covariance",
    rank: int | None = None,
    compensated: bool = False,
    forgetting: ArrayLike | None = None,
    process_noise: ArrayLike | None = None,
    gate: ArrayLike | None = None,
    drift_from: str = "start",
    family: Family | str = "logistic",
) -> Learner[Gaussian]:
    """The Extended Kalman Filter: Algorithm 2 of de Vilmarest and Wintenberger. O(d²) a step.

    With p = sigmoid(θᵀx) and w = p(1 - p):

        P ← P - w P x xᵀ P / (1 + w xᵀPx)
        θ ← θ + P x y sigmoid(-y θᵀx)

    Args:
        prior_variance: P₁: a scalar, a diagonal or a positive definite matrix. A variance of 0
            holds a coefficient at its prior mean; not with `forgetting` or an approximate form.
        prior_mean: θ₁: a scalar or an array of θ's shape.
        form: How P is kept. "square_root" (Potter) copes with badly scaled features.
            "diagonal" and "low_rank" approximate P in memory linear in d. With "shared", the
            classes of the multinomial family share one P of shape (dim, dim), and w is their mean
            curvature. `prior_variance` and `process_noise` are then those of each class.
        rank: The rank of the "low_rank" form.
        compensated: Use Kahan's sums for θ and P, which keeps long float32 runs accurate.
        forgetting: λ in (0, 1]: P ← P/λ before each update. A variance that no data hold down
            stops at 10 to 20 times the prior's.
        process_noise: Q, shaped like `prior_variance`: P ← P + Q before each update.
        gate: γ in [0, 1]: before each row is predicted, θ ← θ₁ + γ(θ - θ₁) and
            P ← γ²P + (1 - γ²)P₁. With `times=`, this, `forgetting` and `process_noise` are for one
            unit of time, and not for one row.
        drift_from: With "first_use", a coefficient stays at its prior until its feature is first
            other than 0 in a row that is learnt, as a new player's rating does.
        family: One of `ej.families`, or "logistic", "gaussian" or "poisson".

    Examples:
        >>> learner = ekf(prior_variance=1.0)
        >>> state = learner.update(learner.init(1), [1.0], +1)
        >>> print(f"{state.theta[0]:.2f} {state.covariance[0, 0]:.2f}")
        0.40 0.80
    """
    return EKF(
        **filter_fields(
            prior_variance,
            prior_mean=prior_mean,
            form=form,
            rank=rank,
            compensated=compensated,
            forgetting=forgetting,
            process_noise=process_noise,
            gate=gate,
            drift_from=drift_from,
            family=family,
        )
    )
