"""What a learner is: the contract between an algorithm and everything that drives one."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import is_float
from ekf_jax.core.transfers import transfers_deliberately
from ekf_jax.inputs.clock import Gap, Unit
from ekf_jax.learners import single_steps
from ekf_jax.learners.driver_hooks import DriverHooks, State
from ekf_jax.learners.states import first_state, state_shapes
from ekf_jax.numerics.arithmetic import all_finite
from ekf_jax.numerics.noise import Key, seed_of

Method = TypeVar("Method", bound=Callable[..., Any])


def _required(method: Method) -> Method:
    """Declare a method that is absent until a subclass writes it.

    `abc.abstractmethod` would refuse the subclasses that write only `init`, `predict` and `update`.
    """

    class Absent:
        def __get__(self, instance: object, owner: type) -> Method:
            raise AttributeError(f"{owner.__name__} does not define {method.__name__}")

    absent: Any = Absent()
    return absent


class Learner(DriverHooks[State]):
    """An online learner: a pytree of settings, with pure functions of a state.

    **To use one,** call `init`, `predict` and `update`, which check their input. An object with
    just those three methods, and no base class, is a learner too.

    **To write one,** subclass this as a pytree, and set `family`. Four methods are the algorithm:
    `start`, `step`, `logit` and `is_sound`. The last two have defaults, for a state with an
    attribute `theta`. Three optional ones each add an ability: `elapse` for times,
    `coefficient_arrays` for sparse rows, and `with_features` for new features. Drivers call them
    on checked rows of one trial, with the settings cast to the state's dtype.

    Attributes:
        family: The model of the labels, from `ej.families`.
    """

    def init(
        self,
        dim: int,
        *,
        horizon: int | None = None,
        dtype: DTypeLike | None = None,
        key: Key | None = None,
    ) -> State:
        """Make the state before any row.

        Args:
            dim: The number of features.
            horizon: The most rows that it will see. Only learners that keep history need it.
            dtype: float32 or float64; by default JAX's.
            key: For a learner that draws random numbers: a `jax.random.key`, or a whole number.
        """
        dim, dtype = checks.count("dim", dim), checks.float_dtype(dtype, strict=True)
        horizon = None if horizon is None else checks.count("horizon", horizon)
        state_shapes(self, dim, horizon, dtype)
        return first_state(
            self, None if key is None else seed_of(key), dim=dim, horizon=horizon, dtype=dtype
        )

    def predict(
        self,
        state: State,
        x: Any,
        *,
        gate: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        time: object = None,
        time_unit: Unit | None = None,
    ) -> Array:
        """The logit for the features `x`, of shape (dim,), or one for each row of a matrix.

        They may be sparse. `time` is that of all the rows, as in `ej.run`; by default the state's.
        So is `gate`, and `offset` has the shape of the result.
        """
        return single_steps.predict(self, state, x, gate, offset, time, time_unit)

    @transfers_deliberately
    def update(
        self,
        state: State,
        x: Any,
        y: ArrayLike,
        weight: ArrayLike = 1.0,
        *,
        gate: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        time: object = None,
        time_unit: Unit | None = None,
    ) -> State:
        """The state after the row (x, y). A NaN label or a weight of 0 teaches it nothing.

        `x` may be a sparse row, and `gate`, `offset` and `time` are its own, as in `ej.run`.
        """
        return single_steps.update(self, state, x, y, weight, gate, offset, time, time_unit)

    # The four methods of an algorithm.

    @_required
    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> State:
        """The state before any row: a pytree of arrays, whose floating ones have this dtype."""
        raise NotImplementedError

    @_required
    def step(self, state: State, x: Array, target: Array, weight: Array) -> State:
        """The state after one row, whose `x` has shape (dim,). A weight of 0 must change nothing.

        The target is 0, 1 or a probability in the logistic family, the classes' probabilities
        in the multinomial one, and otherwise the label. An invalid row has the weight NaN.
        """
        raise NotImplementedError

    def logit(self, state: State, x: Array) -> Array:
        """The prediction for one row; by default θᵀx."""
        return state.theta @ x  # type: ignore[attr-defined]

    def is_sound(self, state: State) -> Array:
        """Whether the state can be trusted; by default, whether it is finite and within horizon."""
        flags = [all_finite(a) for a in jax.tree.leaves(state) if is_float(a)]
        flags += [jnp.all(count <= horizon) for count, horizon in self.kept_rows(state)]
        return jnp.array(flags, bool).all()

    # The three optional ones.

    def elapse(self, state: State, gap: Gap) -> State:
        """The state after `gap.time` has passed, with no row. A gap of 0 must change nothing.

        With `times=`, drivers call it before each row. By default, time has no effect. If `step`
        drifts too, for rows without times, write `without_drift`, or timed rows drift twice.
        """
        return state

    def coefficient_arrays(self, state: State) -> list[Array] | None:
        """The leaves of the state and of the settings whose last axis runs over the features.

        Give them only if a step neither reads nor changes the entries of a feature that is 0, but
        for their drift. A sparse row then costs by its non-zeros: drivers call the other methods
        with just those entries, and `elapse` with a `gap.time` for each. By default None.
        """
        return None

    def with_features(self, state: State, dim: int) -> State:
        """The state as if the rows so far had had `dim` features, the further ones all 0.

        `ekf-jax fit` needs it when a new category appears. By default it raises.
        """
        raise ValueError(f"{type(self).__name__} cannot take more features than it began with")
