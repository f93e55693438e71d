"""A learner's first state, and the shapes and dtype of any state."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ekf_jax import tracing
from ekf_jax.core import checks, limits
from ekf_jax.core.keys import as_key
from ekf_jax.core.pytree import cast, is_float, nbytes, repeated
from ekf_jax.inputs.clock import without_clock
from ekf_jax.learners.sizes import FOR_MANY_FEATURES
from ekf_jax.numerics.arithmetic import full_precision
from ekf_jax.numerics.gaussian import ONE_TRIAL
from ekf_jax.numerics.noise import LEARNER_KEY, default_draws, derived_seed

# For fewer bytes, reading the limit on memory would be a large part of a short call.
ALWAYS_FITS = 2**20


# For a state of which only the shapes matter.
ANY_SEED = np.zeros(2, np.uint32)


def seeded(learner: Any, seed: Array) -> Any:
    """The learner with its key for the trial of this seed. The rows use other numbers."""
    with default_draws():
        return learner.with_key(as_key(derived_seed(seed, 0, LEARNER_KEY)))


@tracing.Jitted
@full_precision
def first_state(
    learner: Any,
    seed: Any = None,
    *,
    dim: int,
    horizon: int | None,
    dtype: DTypeLike,
    trials: tuple[int, ...] = (),
) -> Any:
    """Make a learner's first state, without checks.

    `trials` is the shape of a first axis of copies, if there is to be one. With a `seed`, each is
    drawn as in the trial of that number in a study.
    """

    def start(seed: Array | None) -> Any:
        started = cast(learner, dtype)
        return (started if seed is None else seeded(started, seed)).start(dim, horizon, dtype)

    if not trials:
        return start(seed)
    if seed is None:
        return repeated(start(None), *trials)
    return jax.vmap(lambda number: start(derived_seed(seed, 0, number)))(jnp.arange(trials[0]))


def state_shapes(
    learner: Any,
    dim: int,
    horizon: int | None,
    dtype: DTypeLike,
    copies: int = 1,
    memory: Callable[[], float] = limits.memory,
) -> Any:
    """The shapes of a state, after checking that some copies of it fit in memory."""
    if not jax.export.is_symbolic_dim(steps := 0 if horizon is None else horizon):
        learner.check_cost(dim, steps)
    shapes = first_state.eval_shape(learner, ANY_SEED, dim=dim, horizon=horizon, dtype=dtype)
    if (needed := 2 * copies * nbytes(shapes)) > ALWAYS_FITS:
        remedy = f"shorten the horizon, or {FOR_MANY_FEATURES}"
        checks.fits_in_memory("the learner's state", needed, remedy, memory())
    return shapes


@contextlib.contextmanager
def naming_many_states(state: Any, logit_shape: tuple[int, ...]) -> Iterator[None]:
    """If a function of one trial's state fails, and θ has an axis too many, name that cause."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        theta = None
        with contextlib.suppress(AttributeError, TypeError, ValueError, IndexError):
            theta = jax.eval_shape(lambda traced: traced.theta, state)
        if getattr(theta, "ndim", 0) > len(logit_shape) + 1:
            raise ValueError(ONE_TRIAL) from error
        raise


def state_dtype(state: object) -> np.dtype:
    leaves = jax.tree.leaves(without_clock(state)[0])
    floats = (leaf.dtype for leaf in leaves if hasattr(leaf, "dtype") and is_float(leaf))
    return checks.float_dtype(next(floats, None))
