"""What optax's wrappers keep from the transformation inside them.

optax gives a transformation no way to ask what it is wrapped in. So these functions look at the
calls that are under way.
"""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array


def _arguments_named(name: str) -> Iterator[Any]:
    """The argument of this name of each `update` that led here, from the nearest on."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name in ("update", "update_fn") and name in frame.f_locals:
            yield frame.f_locals[name]
        frame = frame.f_back


def refuse_multi_steps() -> None:
    """It throws away the state of all but its last minibatch, and their curvature with it."""
    import optax

    for wrapper in _arguments_named("self"):
        if isinstance(wrapper, optax.MultiSteps) and not _takes_single_steps(wrapper):
            raise ValueError(
                "ekf_optimiser cannot work under optax.MultiSteps, which would hide the curvature "
                "of all minibatches but the last. For one step after every k of them, use "
                "optax.chain(optax.apply_every(k), ej.ekf_optimiser())"
            )


def _takes_single_steps(wrapper: object) -> bool:
    schedule, lengths = getattr(wrapper, "_every_k_schedule", lambda _: None), []
    jax.eval_shape(lambda step: lengths.append(schedule(step)), 0)
    return isinstance(lengths[0], int) and lengths[0] == 1


def _is_masked(part: object) -> bool:
    import optax

    return isinstance(part, optax.MaskedNode)


def _filled_in(own: Any, whole: Any) -> Any:
    return jax.tree.map(lambda a, b: b if _is_masked(a) else a, own, whole, is_leaf=_is_masked)


def _is_part_of(own: Any, whole: Any) -> bool:
    """Whether masking `whole` gave `own`: the very same arrays, and not merely equal ones."""
    try:
        pairs = zip(*map(jax.tree.leaves, (_filled_in(own, whole), whole)), strict=True)
        return all(a is b for a, b in pairs)
    except (TypeError, ValueError):
        return False


def of_own_parameters(logit_fn: Callable[[Any], Array], own: Any) -> Callable[[Any], Array]:
    """The model as a function of the parameters that `optax.partition` or `masked` has left."""
    if not any(map(_is_masked, jax.tree.leaves(own, is_leaf=_is_masked))):
        return logit_fn
    whole = [own, *(found for found in _arguments_named("params") if _is_part_of(own, found))][-1]

    def logits(changed: Any) -> Array:
        try:
            return logit_fn(_filled_in(changed, whole))
        except (TypeError, ValueError):  # It may be written for the masked tree.
            return logit_fn(changed)

    return logits
