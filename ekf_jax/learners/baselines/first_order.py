"""Learners that use only the gradient: online gradient descent, and any optax optimiser."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import added, cast, node, select, static
from ekf_jax.learners.contract import Learner
from ekf_jax.numerics.arithmetic import safe_sqrt
from ekf_jax.numerics.families import resolve
from ekf_jax.numerics.family import Family, with_offset

if TYPE_CHECKING:
    import optax


@node
class Iterate:
    theta: Array
    memory: Any  # OGD's count of rows, or an optax state.


@node
class FirstOrder(Learner[Iterate]):
    """A learner that predicts θᵀx, plus the row's `offset` if it has one."""

    offset: Array | None = added(default=None, kw_only=True)

    @property
    def row_inputs(self) -> frozenset[str]:
        return frozenset({"offsets"})

    def with_offset(self, offset: Array) -> Self:
        return dataclasses.replace(self, offset=offset)

    def logit(self, state: Iterate, x: Array) -> Array:
        return with_offset(state.theta @ x, self.offset)


@node
class OGD(FirstOrder):
    learning_rate: Array
    decay: Array
    radius: Array | None
    family: Family

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> Iterate:
        return Iterate(jnp.zeros((*self.family.shape, dim), dtype), jnp.int32(0))

    def step(self, state: Iterate, x: Array, target: Array, weight: Array) -> Iterate:
        t = state.memory + 1
        rate = self.learning_rate * jnp.exp(-self.decay * jnp.log(t.astype(x.dtype)))
        theta = state.theta - rate * weight * self.family.gradient(
            state.theta, x, target, self.offset
        )
        if self.radius is not None:
            theta *= self.radius / jnp.maximum(safe_sqrt((theta**2).sum()), self.radius)
        return select(weight == 0, state, Iterate(theta, t))

    def coefficient_arrays(self, state: Iterate) -> list[Array] | None:
        return [state.theta] if self.radius is None else None  # A projection moves all of θ.


def ogd(
    learning_rate: ArrayLike = 1.0,
    *,
    decay: ArrayLike = 0.5,
    radius: ArrayLike | None = None,
    family: Family | str = "logistic",
) -> Learner:
    """Online gradient descent: θ ← Π(θ - learning_rate t^-decay g).

    Π projects on the ball of the given `radius`, if there is one.
    """
    return OGD(
        checks.positive("learning_rate", learning_rate),
        checks.within("decay", decay, "[0, inf)"),
        None if radius is None else checks.positive("radius", radius),
        resolve(family),
    )


@node
class FromOptax(FirstOrder):
    hyperparameters: dict[str, Array]
    family: Family
    optimiser: Any = static()

    def _transformation(self) -> "optax.GradientTransformationExtraArgs":
        import optax

        made = (
            self.optimiser(**self.hyperparameters) if callable(self.optimiser) else self.optimiser
        )
        return optax.with_extra_args_support(made)

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> Iterate:
        theta = jnp.zeros((*self.family.shape, dim), dtype)
        return Iterate(theta, cast(self._transformation().init(theta), dtype))

    def step(self, state: Iterate, x: Array, target: Array, weight: Array) -> Iterate:
        def loss(theta: Array) -> Array:
            return weight * self.family.loss(with_offset(theta @ x, self.offset), target)

        g = weight * self.family.gradient(state.theta, x, target, self.offset)
        step, memory = self._transformation().update(
            g, state.memory, state.theta, value=loss(state.theta), grad=g, value_fn=loss
        )
        new = jax.tree.map(
            lambda a, old: a.astype(old.dtype), Iterate(state.theta + step, memory), state
        )
        return select(weight == 0, state, new)

    def is_sound(self, state: Iterate) -> Array:
        return jnp.isfinite(state.theta).all()  # Some optimisers keep infinities on purpose.


@dataclasses.dataclass(frozen=True)
class _WithOptions:
    """A factory with its arguments that are no numbers. Equal ones share a compiled program."""

    factory: Callable[..., Any]
    options: dict[str, Any] = dataclasses.field(hash=False)

    def __call__(self, **numbers: Array) -> Any:
        return self.factory(**self.options, **numbers)


def _is_number(factory: Callable[..., Any], name: str, value: object) -> bool:
    """Whether an optimiser's argument can be traced.

    A flag, a count, a schedule, a mask or a dtype cannot, since the factory may branch on it.
    """
    parameter = inspect.signature(factory).parameters.get(name)
    if isinstance(value, str):
        return "dtype" not in name and not isinstance(getattr(parameter, "default", None), str)
    if type(value) is int:
        return parameter is None or parameter.annotation not in (int, int | None, "int")
    parts = value if isinstance(value, list | tuple) else [value]
    is_real = (isinstance(a, int | float | list | np.number | np.ndarray | Array) for a in parts)
    return all(is_real) and not any(isinstance(a, bool) for a in parts)


def from_optax(
    optimiser: Any | Callable[..., Any],
    *,
    family: Family | str = "logistic",
    **hyperparameters: Any,
) -> Learner:
    """An optax optimiser as a learner, started at θ = 0.

    Give it an optimiser, as in `from_optax(optax.adam(0.1))`, or its factory and arguments, as in
    `from_optax(optax.adam, learning_rate=0.1)`. In the second form the numbers are leaves, so
    they can be swept and tuned, and another value needs no new compilation. Its other arguments,
    such as `nesterov=True` or a schedule, are passed on as they are.
    """
    if not callable(optimiser) and (hyperparameters or not hasattr(optimiser, "update")):
        raise TypeError(
            "from_optax takes an optax optimiser, or its factory and that one's arguments"
        )
    options = {n: v for n, v in hyperparameters.items() if not _is_number(optimiser, n, v)}
    numbers = {n: checks.finite(n, v) for n, v in hyperparameters.items() if n not in options}
    if options:
        optimiser = _WithOptions(optimiser, options)
    return FromOptax(numbers, resolve(family), optimiser)
