"""The two-class learner behind `ej.auto`: a mixture of filters that share their columns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from ekf_jax.core.pytree import node
from ekf_jax.inputs.clock import Gap
from ekf_jax.learners.auto.blocks import learn_block
from ekf_jax.learners.auto.columns import Columns
from ekf_jax.learners.auto.member import InCallersUnits, Member, ScaleFree, stretched
from ekf_jax.learners.auto.refit import AutoRefit
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.refit import RefitRule
from ekf_jax.learners.wrappers.mixture import MixedPosterior, reweighted
from ekf_jax.numerics.families import LOGISTIC
from ekf_jax.shortcuts.rule import BlockRule

T = TypeVar("T")


@node
class AutoState(MixedPosterior):
    """The members' states and weights, and the statistics of the columns, which they share.

    `theta`, `intercept`, `covariance` and `variances` are those of the mixed posterior, in the
    caller's units.
    """

    log_weights: Array
    members: Member
    columns: Columns

    def for_each_member(self, function: Callable[[Any], Any]) -> Any:
        return jax.vmap(lambda member: function(InCallersUnits(member.filter, self.columns)))(
            self.members
        )

    def predictive_logit(self, x: Array) -> Array:
        return self.logit_in(self.columns.for_row(x)[0], x)

    def logit_in(self, row_columns: Columns, x: Array) -> Array:
        return LOGISTIC.mixed(self.log_weights, _member_logits(self.members, row_columns, x))


@jax.jit  # So that a prediction and the update after it share the call.
def _member_logits(members: Member, row_columns: Columns, x: Array) -> Array:
    return jax.vmap(lambda member: member.logit(row_columns, x))(members)


@node
class Auto(Learner[AutoState]):
    """The Bayesian mixture of two-class filters, whose settings lie along a first axis."""

    members: ScaleFree
    weights: Array
    switching: Array | None

    family = LOGISTIC

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> AutoState:
        columns = Columns.empty(dim, dtype)
        members = jax.vmap(lambda settings: settings.start(columns))(self.members)
        return AutoState(jnp.log(self.weights), members, columns)

    def logit(self, state: AutoState, x: Array) -> Array:
        return state.predictive_logit(x)

    def step(self, state: AutoState, x: Array, target: Array, weight: Array) -> AutoState:
        row_columns, columns = state.columns.reading(x, weight)
        log_weights, members = self.learn(
            state.log_weights, state.members, row_columns, x, target, weight
        )
        return AutoState(log_weights, self.with_priors_moved(members, columns, weight), columns)

    @property
    def drifts(self) -> bool:
        return self.members.fading is not None

    def elapse(self, state: AutoState, gap: Gap) -> AutoState:
        def wait(settings: ScaleFree, member: Member) -> Member:
            member, growth = settings.waited(member, state.columns, gap.rows)
            return dataclasses.replace(member, filter=stretched(member.filter, growth))

        if not self.drifts:
            return state
        return dataclasses.replace(state, members=jax.vmap(wait)(self.members, state.members))

    @property
    def drifts_by_rows(self) -> bool:
        return self.drifts and not self.members.fades_by_time

    def without_drift(self) -> "Auto":
        members = dataclasses.replace(self.members, fades_by_time=self.drifts)
        return dataclasses.replace(self, members=members)

    def learn(
        self,
        log_weights: Array,
        members: Member,
        row_columns: Columns,
        x: Array,
        target: Array,
        weight: Array,
    ) -> tuple[Array, Member]:
        """The weights and the members after a row, which is read in the columns `row_columns`."""
        return (
            self.reweighted(log_weights, _member_logits(members, row_columns, x), target, weight),
            jax.vmap(
                lambda settings, member: settings.learn(member, row_columns, x, target, weight)
            )(self.members, members),
        )

    def reweighted(self, log_weights: Array, logits: Array, target: Array, weight: Array) -> Array:
        losses = LOGISTIC.loss(logits, target[None])
        return reweighted(log_weights, losses, weight, self.weights, self.switching)

    def with_priors_moved(self, members: Member, columns: Columns, weight: Array) -> Member:
        """Move each member's prior towards what the columns now call for.

        The members may have a first axis of classes, whose priors are all the same.
        """

        def each(method: Callable[..., T], members: Member, *shared: object) -> T:
            if members.wary.ndim > 1:
                return jax.vmap(lambda of_class: each(method, of_class, *shared))(members)
            return jax.vmap(lambda settings, member: method(settings, member, *shared))(
                self.members, members
            )

        def move(members: Member) -> Member:
            return each(ScaleFree.with_prior_moved, members, columns, weight == 0)

        if self.members.fading is not None:  # Fading wears the priors away at every step.
            return move(members)
        off = each(
            lambda settings, member: settings.prior_is_off(member.precision, columns), members
        )
        # Two short reductions, since the fast paths do not unroll a long one.
        return lax.cond(off.any(-1).any(), move, lambda members: members, members)

    def with_features(self, state: AutoState, dim: int) -> AutoState:
        columns = state.columns.widened(dim)
        return AutoState(state.log_weights, self.widened(state.members, columns), columns)

    def widened(self, members: Member, columns: Columns) -> Member:
        return jax.vmap(lambda settings, member: settings.widened(member, columns))(
            self.members, members
        )

    def feature_count(self, state: AutoState) -> int:
        return state.columns.origin.shape[-1]

    def block_rule(self, state: AutoState) -> BlockRule:
        return BlockRule(lambda _: self, learn_block, updates_per_row=2)

    def refit_rule(self, state: AutoState) -> RefitRule | None:
        return None if self.drifts else functools.partial(AutoRefit, self.members)
