"""What optax's wrappers keep from the transformation inside them.

optax gives a transformation no way to ask what it is wrapped in. So these functions look among the
calls that are under way for those of optax's own code. Users' functions never count.
"""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array


def _arguments(function: Any, name: str) -> Iterator[Any]:
    """Yield this argument of each call of the function that is under way, the nearest first."""
    frame, code = inspect.currentframe(), inspect.unwrap(function).__code__
    while frame is not None:
        if frame.f_code is code:
            yield frame.f_locals[name]
        frame = frame.f_back


def refuse_multi_steps() -> None:
    """Raise under `optax.MultiSteps`, which keeps the curvature of only its last minibatch."""
    import optax

    for wrapper in _arguments(optax.MultiSteps.update, "self"):
        if not _takes_single_steps(wrapper):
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


def _has_masks(tree: object) -> bool:
    return any(map(_is_masked, jax.tree.leaves(tree, is_leaf=_is_masked)))


def _filled_in(part: Any, whole: Any) -> Any:
    return jax.tree.map(lambda a, b: b if _is_masked(a) else a, part, whole, is_leaf=_is_masked)


def _fits(part: Any, whole: Any) -> bool:
    """Whether `part` is `whole` with some of its leaves masked."""
    try:
        structures: list[Any] = [jax.tree.structure(a) for a in (_filled_in(part, whole), whole)]
    except (TypeError, ValueError):
        return False
    return structures[0] == structures[1] and not _has_masks(whole)


def of_own_parameters(
    logit_fn: Callable[[Any], Array], part: Any, whole: Any
) -> Callable[[Any], Array]:
    """The model as a function of the parameters that `optax.partition` or `masked` has left.

    Without `whole`, the others are those that the wrapper was given.
    """
    import optax

    if whole is not None:
        if not _fits(part, whole):
            raise ValueError(
                "all_params must be the whole tree of parameters that update is given. Under "
                "optax.masked or partition, leave mask_compatible_extra_args off"
            )
        return lambda changed: logit_fn(_filled_in(changed, whole))
    if not _has_masks(part):
        return logit_fn
    given = _arguments(optax.masked(optax.identity(), True).update, "params")
    whole = next((found for found in given if not _has_masks(found)), None)
    if not _fits(part, whole):
        return logit_fn

    def logits(changed: Any) -> Array:
        try:
            return logit_fn(_filled_in(changed, whole))
        except (TypeError, ValueError):  # It may be written for the masked tree.
            return logit_fn(changed)

    return logits
