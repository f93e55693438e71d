"""The families: logistic, normal, Poisson, binomial, multinomial, and users' own."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import Numbers, node, static
from ekf_jax.numerics.arithmetic import log_sum_exp
from ekf_jax.numerics.family import Family, SeveralLogits, SteepFamily
from ekf_jax.numerics.noise import Noise, normal

# The probabilities of a row's classes may have been rounded to bfloat16.
_SUM_TOLERANCE = 2**-7


def _tail(z: Array) -> Array:
    """exp(-|z|). Each branch is smooth through 0, which `abs` is not."""
    return jnp.exp(jnp.where(z > 0, -z, z))


def sigmoids(z: Array) -> tuple[Array, Array]:
    """sigmoid(z) and sigmoid(-z), both to full relative accuracy, from one exponential."""
    tail = _tail(z)
    large = 1 / (1 + tail)
    return jnp.where(z > 0, large, tail * large), jnp.where(z > 0, tail * large, large)


@node
class Logistic(Family):
    """Two classes: A(z) = log(1 + exp(z))."""

    drift_rate = 1.0
    labels = "-1/+1, 0/1, booleans or probabilities"

    def log_partition(self, z: Array) -> Array:
        return self.loss(z, jnp.zeros_like(z))

    def target(self, y: Array) -> Array:
        return jnp.where(y < 0, 0, y)

    def label(self, target: Array) -> Array:
        return jnp.where(target == 0, -1, target)

    def mean(self, z: Array) -> Array:
        return sigmoids(z)[0]

    def curvature(self, z: Array) -> Array:
        tail = _tail(z)
        large = 1 / (1 + tail)
        return large * (tail * large)

    def residual(self, z: Array, target: Array) -> Array:
        p, q = sigmoids(z)
        return target * q - (1 - target) * p

    def _hinge(self, z: Array, target: Array) -> Array:
        return jnp.where(z > 0, 1 - target, -target) * z

    def loss(self, z: Array, target: Array) -> Array:
        return self._hinge(z, target) + jnp.log1p(_tail(z))

    def excess(self, z: Array, reference: Array, target: Array) -> Array:
        ratio = (1 + _tail(z)) / (1 + _tail(reference))
        return self._hinge(z, target) - self._hinge(reference, target) + jnp.log(ratio)

    def mixed(self, log_weights: Array, z: Array) -> Array:
        plus = log_weights - self.loss(z, jnp.ones_like(z))
        minus = log_weights - self.loss(z, jnp.zeros_like(z))
        return log_sum_exp(plus) - log_sum_exp(minus)

    def sample(self, z: Array, noise: Noise) -> Array:
        return draw_sign(self.mean(z), noise)

    def is_label(self, y: Numbers) -> Numbers:
        return (y == -1) | ((y >= 0) & (y <= 1))

    def coding(self, y: Numbers) -> Numbers:
        return (y == -1).astype(np.int32) + 2 * ((y >= 0) & (y < 1)).astype(np.int32)

    def check(self, y: ArrayLike) -> None:
        super().check(y)
        if np.bitwise_or.reduce(self.coding(np.asarray(y, float)), None) == 3:
            raise ValueError("labels mix -1 with 0 or with probabilities: use -1/+1 or 0/1")


@node
class Rewards(Logistic):
    """The logistic family for a bandit, whose labels are rewards in [0, 1]. -1 is not one."""

    labels = "rewards in [0, 1]"

    def label(self, target: Array) -> Array:
        return target

    def is_label(self, y: Numbers) -> Numbers:
        return (y >= 0) & (y <= 1)


def are_soft(labels: np.ndarray) -> bool:
    """Whether any of some labels of classes is a probability strictly between 0 and 1."""
    return bool(((labels > 0) & (labels < 1)).any())


def draw_sign(probability: Array, noise: Noise) -> Array:
    """+1 with the given probability, else -1."""
    return 2 * (noise.uniform[0] < probability).astype(noise.uniform.dtype) - 1


@node
class Normal(Family):
    """Real labels of known variance: the loss is (y - z)^2 / (2 variance)."""

    variance: Array

    drift_rate = 0.0

    def mean(self, z: Array) -> Array:
        return z

    def curvature(self, z: Array) -> Array:
        return jnp.ones_like(z) / self.variance

    def residual(self, z: Array, target: Array) -> Array:
        return (target - z) / self.variance

    def loss(self, z: Array, target: Array) -> Array:
        return (target - z) ** 2 / (2 * self.variance)

    def sample(self, z: Array, noise: Noise) -> Array:
        return z + jnp.sqrt(self.variance) * normal(noise.uniform[0])


@node
class NormalOutputs(SeveralLogits, Normal):
    """Several real labels for each row, of one variance. Their losses add up."""

    outputs: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.outputs,)

    @property
    def label_shapes(self) -> tuple[tuple[int, ...], ...]:
        return (self.shape,)

    def curvature(self, z: Array) -> Array:
        matrix = jnp.eye(self.outputs, dtype=z.dtype) / self.variance
        return jnp.broadcast_to(matrix, (*z.shape, self.outputs))

    def mean_curvature(self, z: Array) -> Array:
        return 1 / self.variance

    def curvature_directions(self, z: Array) -> tuple[Array, Array]:
        return jnp.eye(self.outputs, dtype=z.dtype), jnp.ones_like(z) / self.variance

    def loss(self, z: Array, target: Array) -> Array:
        return super().loss(z, target).sum(-1)


@node
class Poisson(SteepFamily):
    """Counts: A(z) = exp(z). The loss is half the deviance, which stays small on large counts."""

    labels = "counts, 0 or more"

    def log_partition(self, z: Array) -> Array:
        return jnp.exp(z)

    def loss(self, z: Array, target: Array) -> Array:
        seen = target > 0
        gap = jnp.where(seen, z - jnp.log(jnp.where(seen, target, 1)), 0)
        return jnp.where(seen, target * (jnp.expm1(gap) - gap), jnp.exp(z))

    def sample(self, z: Array, noise: Noise) -> Array:
        return jax.random.poisson(noise.key, jnp.exp(z)).astype(z.dtype)

    def is_label(self, y: Numbers) -> Numbers:
        return jnp.isfinite(y) & (y >= 0)


@node
class Binomial(Family):
    """Successes in `count` attempts: `count` times the logistic loss of their share."""

    count: Array

    drift_rate = 1.0
    labels = "numbers of successes, from 0 to the count"

    def mean(self, z: Array) -> Array:
        return self.count * LOGISTIC.mean(z)

    def curvature(self, z: Array) -> Array:
        return self.count * LOGISTIC.curvature(z)

    def residual(self, z: Array, target: Array) -> Array:
        return self.count * LOGISTIC.residual(z, target / self.count)

    def loss(self, z: Array, target: Array) -> Array:
        return self.count * LOGISTIC.loss(z, target / self.count)

    def sample(self, z: Array, noise: Noise) -> Array:
        return jax.random.binomial(noise.key, self.count, LOGISTIC.mean(z), dtype=z.dtype)

    def is_label(self, y: Numbers) -> Numbers:
        return (y >= 0) & (y <= self.count)


@node
class Multinomial(SeveralLogits):
    """Several classes, with one logit for each: A(z) = log(sum(exp(z)))."""

    classes: int = static()

    drift_rate = 2.0
    labels = "class numbers, from 0 to one less than the number of classes"
    vectors = "probabilities that sum to 1"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.classes,)

    @property
    def label_shapes(self) -> tuple[tuple[int, ...], ...]:
        return (), self.shape

    def target(self, y: Array) -> Array:
        return jax.nn.one_hot(y.astype(jnp.int32), self.classes, dtype=y.dtype)

    def label(self, target: Array) -> Array:
        return target @ jnp.arange(self.classes, dtype=target.dtype)

    def mean(self, z: Array) -> Array:
        return jax.nn.softmax(z)

    def curvature(self, z: Array) -> Array:
        p = self.mean(z)
        return p[..., None] * (
            jnp.broadcast_to(jnp.eye(self.classes, dtype=z.dtype), (*p.shape, self.classes))
            - p[..., None, :]
        )

    def loss(self, z: Array, target: Array) -> Array:
        return -(target * jax.nn.log_softmax(z)).sum(-1)

    def mean_curvature(self, z: Array) -> Array:
        """The mean of the curvature's eigenvalues, without the 0 that moves all logits alike."""
        p = self.mean(z)
        return p @ (1 - p) / (self.classes - 1)

    def curvature_directions(self, z: Array) -> tuple[Array, Array]:
        p = self.mean(z)
        return jnp.eye(self.classes, dtype=p.dtype) - p[None], p

    def mixed(self, log_weights: Array, z: Array) -> Array:
        return log_sum_exp(log_weights[:, None] + jax.nn.log_softmax(z))

    def sample(self, z: Array, noise: Noise) -> Array:
        below = jnp.tri(self.classes - 1, self.classes, dtype=z.dtype) @ self.mean(z)
        return (noise.uniform[0] > below).astype(z.dtype).sum()

    def is_label(self, y: Numbers) -> Numbers:
        return (y >= 0) & (y < self.classes) & (y == jnp.floor(y))

    def is_target(self, y: Numbers) -> Numbers:
        return (y >= 0).all(-1) & (abs(y.sum(-1) - 1) <= _SUM_TOLERANCE)


@node
class Custom(Family):
    """A family that is given by a user's log-partition function."""

    function: Callable[[Array], Array] = static()
    sampler: Callable[[Array, Array], Array] | None = static()

    def log_partition(self, z: Array) -> Array:
        return jnp.vectorize(self.function)(z)

    def sample(self, z: Array, noise: Noise) -> Array:
        if self.sampler is None:
            return super().sample(z, noise)
        return jnp.asarray(self.sampler(noise.key, z), z.dtype)


@node
class SteepCustom(Custom, SteepFamily):
    """A user's family whose curvature has no upper bound."""


LOGISTIC, REWARDS = Logistic(), Rewards()


def resolve(family: "Family | str") -> Family:
    """The family that an argument stands for: itself, or the one of this name."""
    if isinstance(family, Family):
        return family
    named = {"logistic": LOGISTIC, "gaussian": Normal(checks.finite("", 1.0)), "poisson": Poisson()}
    if not isinstance(family, str) or family not in named:
        raise ValueError(
            f"family must come from ej.families or be one of {list(named)}; got {family!r}"
        )
    return named[family]
