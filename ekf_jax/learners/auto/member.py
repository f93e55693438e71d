"""One member of `ej.auto`: a moment-matching filter whose prior follows the columns' spreads.

The filter learns the coefficients of `Columns.features`. When a column's spread has changed, a
pseudo-observation moves that coefficient's prior precision to the value which it now calls for.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from ekf_jax.core.pytree import node, static
from ekf_jax.learners.auto.columns import Columns
from ekf_jax.learners.kalman.variants import match_moments
from ekf_jax.learners.prior import Prior
from ekf_jax.numerics.arithmetic import is_largest, laid_over, magnitude
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.moments import predictive_logit

# The intercept's first prior assumes this many columns. If it counted the real ones, adding a
# column that never varies would change the predictions.
_USUAL_COLUMNS = 16
# A logit is left as it is up to the first size, and then bends towards the second.
_BEND, LARGEST_LOGIT = 15, 16
# The first rows are learnt around a poor θ, and claim too much precision, above all for a rare
# class. They fade by exp(-0.7) in all, half of that exponent within this many rows.
_EARLY_FADING, _EARLY_ROWS = 0.7, 500
# A prior precision within this factor of the right one is not worth a second update.
_TOLERANCE = 1.5
# Of two columns whose priors are equally far off, the first goes first, whatever the rounding.
_TIE_BREAK = 1e-5
# Only rows restore a prior. Until they do, time fades it by no more than this factor.
_MOST_FADED = 100


def shrinkage(logit: Array) -> Array:
    """The factor that brings a logit within `LARGEST_LOGIT`, smoothly and keeping its order."""
    size, room = jnp.maximum(magnitude(logit), _BEND), LARGEST_LOGIT - _BEND
    return (LARGEST_LOGIT - room**2 / (size - _BEND + room)) / size


def _in_use(columns: Columns) -> Array:
    return jnp.concatenate([jnp.ones(1, bool), columns.varied])


def stretched(belief: Gaussian, growth: Array) -> Gaussian:
    return Gaussian(belief.mean, belief.form.stretch(growth))


def cap(capped: Array, logit: Array) -> Array:
    """The factor by which a member scales a row that has this logit."""
    return jnp.where(capped, shrinkage(logit), 1)


@node
class Member:
    """The state of one member of `ej.auto`.

    Attributes:
        precision: What the prior adds to each diagonal entry of P⁻¹.
        wary: Whether it reads the tamed features.
        capped: Whether it scales a row down to bound its logit. That also bounds the harm of a
            label that contradicts the row.
    """

    filter: Gaussian
    precision: Array
    wary: Array
    capped: Array

    def uncapped_features(self, columns: Columns, x: Array) -> Array:
        return jnp.where(self.wary, columns.tamed_features(x), columns.features(x))

    def features(self, columns: Columns, x: Array) -> Array:
        features = self.uncapped_features(columns, x)
        return features * cap(self.capped, self.filter.theta @ features)

    def logit(self, columns: Columns, x: Array) -> Array:
        return predictive_logit(*self.filter.logit_moments(self.features(columns, x)))


@node
class InCallersUnits:
    """A member's posterior, as that of a logit θᵀx + intercept."""

    filter: Gaussian
    columns: Columns

    def _root(self) -> Array:
        """R such that the covariance is RᵀR."""
        root = self.filter.form.root.value  # type: ignore[attr-defined]
        return jax.vmap(self.columns.in_callers_units)(root.T)[0]

    @property
    def theta(self) -> Array:
        return self.columns.in_callers_units(self.filter.theta)[0]

    @property
    def intercept(self) -> Array:
        return self.columns.in_callers_units(self.filter.theta)[1]

    @property
    def covariance(self) -> Array:
        return jnp.matmul(self._root().T, self._root(), precision="highest")

    @property
    def variances(self) -> Array:
        return (self._root() ** 2).sum(0)

    def logit_moments(self, x: Array) -> tuple[Array, Array]:
        return self.filter.logit_moments(self.columns.linear_features(x))

    def sample(self, key: Array, count: int) -> Array:
        return jax.vmap(self.columns.in_callers_units)(self.filter.sample(key, count))[0]


@node
class ScaleFree:
    """The settings of one member.

    A coefficient's prior variance is `variance` over its column's squared spread.

    With `fading`, P grows by the factor exp(fading / d) at each step. The prior fades with the
    data and the pseudo-observations restore it around the present θ, which bounds P. If it
    `fades_by_time`, that growth is left to `waited`.
    """

    variance: Array
    fading: Array | None
    wary: Array
    compensated: bool = static()
    fades_by_time: bool = static(default=False)

    def wanted_precision(self, columns: Columns, varied: Array | int | None = None) -> Array:
        """The prior precisions that the columns now call for.

        The intercept is the logit at the origin, so it varies more.
        """
        if varied is None:
            varied = columns.varied.astype(columns.unit.dtype).sum()
        intercept = 1 / (4 + self.variance * (1 + 2 * varied))
        return jnp.concatenate([intercept[None], columns.spread**2 / self.variance])

    def first_precision(self, columns: Columns) -> Array:
        return self.wanted_precision(columns, _USUAL_COLUMNS)

    def start(self, columns: Columns) -> Member:
        precision = self.first_precision(columns)
        prior = Prior(0 * precision, 1 / precision, "square_root", None, self.compensated)
        return Member(prior.gaussian(precision.shape), precision, self.wary, jnp.bool_(True))

    def widened(self, member: Member, columns: Columns) -> Member:
        """The member with further columns that have always been 0, and so are at their prior."""
        fresh = self.start(columns)
        return dataclasses.replace(
            member,
            filter=member.filter.extended_by(fresh.filter),
            precision=laid_over(member.precision, fresh.precision),
        )

    def learn(
        self, member: Member, columns: Columns, x: Array, target: Array, weight: Array
    ) -> Member:
        belief = match_moments(member.filter, member.features(columns, x), target, weight)
        member, growth = self.aged(member, columns, weight == 0)
        return dataclasses.replace(member, filter=stretched(belief, growth))

    def waited(self, member: Member, columns: Columns, rows: Array) -> tuple[Member, Array]:
        """Age a member as `aged` does, by a gap that is as long as so many rows usually take."""
        assert self.fading is not None
        in_use = _in_use(columns)
        rate = rows * self.fading / in_use.astype(rows.dtype).sum()
        left = jnp.log(_MOST_FADED * member.precision[0] / self.wanted_precision(columns)[0])
        growth = jnp.where(in_use, jnp.exp(jnp.minimum(rate, jnp.maximum(left, 0)) / 2), 1)
        return dataclasses.replace(member, precision=member.precision / growth**2), growth

    def aged(self, member: Member, columns: Columns, skipped: Array) -> tuple[Member, Array]:
        """The member after a row, but for its filter; and the factors that stretch that filter.

        So the past counts for less. Columns that have never varied stay at their prior.
        """
        in_use = _in_use(columns)
        rate = _EARLY_FADING * _EARLY_ROWS / (columns.count + _EARLY_ROWS) ** 2
        if self.fading is not None and not self.fades_by_time:
            rate += self.fading / in_use.astype(rate.dtype).sum()
        growth = jnp.where(in_use & ~skipped, jnp.exp(rate / 2), 1)
        # A state from a file of format 1 has neither guard, until it learns its next row.
        wary, capped = jnp.where(skipped, member.wary, self.wary), member.capped | ~skipped
        return Member(member.filter, member.precision / growth**2, wary, capped), growth

    def prior_is_off(self, precision: Array, columns: Columns) -> Array:
        wanted = self.wanted_precision(columns)
        return ((wanted > _TOLERANCE * precision) | (precision > _TOLERANCE * wanted)).any()

    def prior_change(self, precision: Array, columns: Columns) -> tuple[Array, Array]:
        """A mask of the one prior precision that is furthest off, and the change to all of them."""
        wanted = self.wanted_precision(columns)
        error = magnitude(wanted - precision) / jnp.minimum(wanted, precision)
        worst = is_largest(error / (1 + _TIE_BREAK * jnp.arange(len(error), dtype=error.dtype)))
        # A precision falls to a quarter at most in one step: subtracting nearly all of it would
        # leave only rounding error.
        change = jnp.clip(wanted, precision / 4, precision * 1e4) - precision
        return worst, jnp.where(worst, change, 0)

    def pull(self, product: Array) -> Array:
        """The residual of a pseudo-observation, from its precision times its coefficient."""
        return -product if self.fading is None else jnp.where(self.fading > 0, 0, -product)

    def with_prior_moved(self, member: Member, columns: Columns, skipped: Array) -> Member:
        belief, precision = member.filter, member.precision
        worst, change = self.prior_change(precision, columns)
        change = jnp.where(skipped, 0, change)
        pull = self.pull(change @ belief.theta)
        belief = belief.absorb(worst.astype(change.dtype), change.sum(), pull)
        return dataclasses.replace(member, filter=belief, precision=precision + change)
