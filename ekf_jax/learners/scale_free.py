"""A moment-matching filter whose prior follows the columns' own origins and units.

The filter sees φ = (1, (x - origin) / unit): the origin is the first row, and a column's unit
is its first deviation from it. These never change, so no past row has to be revisited. What
does change is the prior: each step one pseudo-observation moves one coefficient's prior
precision to the value that its column's present spread calls for.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ekf_jax.learners.contract import Learner
from ekf_jax.learners.prior import Prior
from ekf_jax.learners.variants import match_moments
from ekf_jax.numerics.arithmetic import is_largest, laid_over
from ekf_jax.numerics.families import LOGISTIC
from ekf_jax.numerics.gaussian import Gaussian
from ekf_jax.numerics.moments import predictive_logit
from ekf_jax.numerics.pytree import node, select, static

# The intercept's first prior assumes this many columns. If it counted the real ones, adding a
# column that never varies would change the predictions.
_USUAL_COLUMNS = 16


def _magnitude(x: Array) -> Array:
    return jnp.where(x < 0, -x, x)


@node
class Columns:
    """Each column's origin and unit (0 while it has been constant), and statistics in them.

    `spread` is the mean distance from the running mean, over the rows where the column changed.
    It is 0.8 standard deviations for Gaussian values and 1/2 for an indicator however rare, and
    it recovers from an outlier much faster than a variance does.
    """

    origin: Array
    unit: Array
    last: Array
    mean: Array
    spread: Array
    changes: Array
    count: Array

    def meeting(self, x: Array) -> "Columns":
        """With the origin and the units that the row `x` settles."""
        origin = jnp.where(self.count == 0, x, self.origin)
        unit = jnp.where(self.unit == 0, _magnitude(x - origin), self.unit)
        return dataclasses.replace(self, origin=origin, unit=unit)

    @property
    def gain(self) -> Array:
        return jnp.where(self.unit == 0, 0, 1 / jnp.where(self.unit == 0, 1, self.unit))

    def features(self, x: Array) -> Array:
        return jnp.concatenate([jnp.ones(1, x.dtype), (x - self.origin) * self.gain])

    def after(self, x: Array) -> "Columns":
        value, changed = self.features(x)[1:], ((x != self.last) & (self.unit != 0)).astype(x.dtype)
        count, changes = self.count + 1, self.changes + changed
        distance = _magnitude(value - self.mean)
        spread = self.spread + changed * (distance - self.spread) / jnp.maximum(changes, 1)
        mean = self.mean + (value - self.mean) / count
        return Columns(self.origin, self.unit, x, mean, spread, changes, count)


@node
class ScaleFreeState:
    """`theta`, `intercept` and `covariance` are in the caller's units.

    If a column has been a constant other than 0, the first such carries the intercept, and
    `intercept` is 0.
    """

    filter: Gaussian
    columns: Columns
    precision: Array  # What the prior adds to each diagonal entry of P⁻¹.

    def _carrier(self) -> Array:
        """The coefficients that add 1 to every logit so far; 0 if no column is constant."""
        constant = (self.columns.unit == 0) & (self.columns.origin != 0)
        chosen = constant & is_largest(constant.astype(jnp.int32))
        return jnp.where(chosen, 1 / jnp.where(chosen, self.columns.origin, 1), 0)

    def _unscale(self, inner: Array) -> tuple[Array, Array]:
        slopes = inner[1:] * self.columns.gain
        offset, carrier = inner[0] - slopes @ self.columns.origin, self._carrier()
        return slopes + offset * carrier, jnp.where(carrier.any(), 0, offset)

    def _root(self) -> Array:
        """R such that the covariance is RᵀR."""
        return jax.vmap(self._unscale)(self.filter.form.root.value.T)[0]  # type: ignore[attr-defined]

    @property
    def theta(self) -> Array:
        return self._unscale(self.filter.theta)[0]

    @property
    def intercept(self) -> Array:
        return self._unscale(self.filter.theta)[1]

    @property
    def covariance(self) -> Array:
        return jnp.matmul(self._root().T, self._root(), precision="highest")

    @property
    def variances(self) -> Array:
        return (self._root() ** 2).sum(0)

    def logit_moments(self, x: Array) -> tuple[Array, Array]:
        return self.filter.logit_moments(self.columns.meeting(x).features(x))

    def sample(self, key: Array, count: int) -> Array:
        return jax.vmap(self._unscale)(self.filter.sample(key, count))[0]


@node
class ScaleFree(Learner[ScaleFreeState]):
    """The prior variance of a coefficient is `variance` over its column's squared spread.

    With `fading`, P grows by the factor exp(fading / d) at each step. The prior fades with the
    data and the pseudo-observations restore it around the present θ, which bounds P.
    """

    variance: Array
    fading: Array | None
    compensated: bool = static()

    family = LOGISTIC

    def _wanted(self, columns: Columns, active: Array | int) -> Array:
        """The prior precisions. The intercept is the logit of the first row, so it varies more."""
        intercept = 1 / (4 + self.variance * (1 + 2 * active))
        return jnp.concatenate([intercept[None], columns.spread**2 / self.variance])

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> ScaleFreeState:
        zeros = jnp.zeros(dim, dtype)
        columns = Columns(zeros, zeros, zeros, zeros, zeros + 1, zeros, zeros[0])
        precision = self._wanted(columns, _USUAL_COLUMNS)
        prior = Prior(zeros[0], 1 / precision, "square_root", None, self.compensated)
        return ScaleFreeState(prior.gaussian((dim + 1,)), columns, precision)

    def logit(self, state: ScaleFreeState, x: Array) -> Array:
        return predictive_logit(*state.logit_moments(x))

    def step(self, state: ScaleFreeState, x: Array, target: Array, weight: Array) -> ScaleFreeState:
        columns = state.columns.meeting(x)
        belief = match_moments(state.filter, columns.features(x), target, weight)
        columns = select(weight == 0, state.columns, columns.after(x))
        precision, varied = state.precision, (columns.unit != 0).astype(x.dtype)
        if self.fading is not None:
            in_use = jnp.concatenate([jnp.ones(1, x.dtype), varied])
            growth = 1 + in_use * jnp.expm1(jnp.where(weight == 0, 0, self.fading) / in_use.sum())
            belief, precision = (
                Gaussian(belief.mean, belief.form.stretch(jnp.sqrt(growth))),
                precision / growth,
            )

        ratio = self._wanted(columns, varied.sum()) / precision
        worst = is_largest(jnp.maximum(ratio, 1 / ratio)).astype(x.dtype)
        # A precision falls to a quarter at most in one step: subtracting nearly all of it would
        # leave only rounding error.
        change = jnp.where(weight == 0, 0, worst * precision * (jnp.clip(ratio, 1 / 4, 1e4) - 1))
        pull = -change @ belief.theta
        belief = belief.absorb(
            worst,
            change.sum(),
            pull if self.fading is None else jnp.where(self.fading > 0, 0, pull),
        )
        return ScaleFreeState(belief, columns, precision + change)

    def with_features(self, state: ScaleFreeState, dim: int) -> ScaleFreeState:
        # A column that has always been 0 has no statistics yet, and is still at its prior.
        fresh = self.start(dim, None, state.precision.dtype)
        return ScaleFreeState(
            state.filter.extended_by(fresh.filter),
            jax.tree.map(laid_over, state.columns, fresh.columns),
            laid_over(state.precision, fresh.precision),
        )

    def feature_count(self, state: ScaleFreeState) -> int:
        return state.columns.origin.shape[-1]
