"""What drivers ask of a learner or a family. The trace of the answers identifies users' code."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ekf_jax import tracing
from ekf_jax.core.pytree import cast
from ekf_jax.inputs.clock import Gap
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.driver_hooks import State
from ekf_jax.learners.hooks import HOOKS, Example, Use
from ekf_jax.numerics.family import Family, observe


def answers(
    learner: Learner[State],
    state: State,
    x: Array,
    y: Array,
    weight: Array,
    *,
    uses: Collection[Use],
) -> object:
    """The learner's answers to every hook that a program with these uses may call."""
    learner, state = cast((learner, state), x.dtype)
    label = jnp.broadcast_to(y, learner.family.label_shapes[0])
    example = Example(state, x, *observe(learner.family, label, weight), Gap(y, weight))
    asked = (hook for hook in HOOKS if hook.use in (None, *uses) and hook.applies_to(learner))
    found = [hook.probe(learner, example) for hook in asked if hook.probe is not None]
    theta = getattr(state, "theta", None) if "reads θ" in uses else None
    return found, theta, family_answers(learner.family, y)


def family_answers(family: Family, y: Array) -> object:
    """A family's answers to all that a program may ask.

    One of the library's is told from the others by its loss alone.
    """
    family = cast(family, y.dtype)
    z, target = jnp.broadcast_to(y, family.shape), family.target(y)
    target = jnp.broadcast_to(target, family.shape)
    if not tracing.holds_code(family):
        return family.loss(z, target)
    slopes = family.residual(z, target), family.curvature(z), family.mean(z)
    labels = family.is_label(y), family.coding(y)
    return family.loss(z, target), family.excess(z, -z, target), slopes, labels


def row_shapes(dim: int, dtype: DTypeLike) -> list[jax.ShapeDtypeStruct]:
    """The shapes of the row that `answers` takes: the features, the label and the weight."""
    return [jax.ShapeDtypeStruct(shape, dtype) for shape in ((dim,), (), ())]
