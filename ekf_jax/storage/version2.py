"""Up to format 2, `ej.auto` always learnt each of several classes against the rest.

Such learners and states load as they are. But what today's `ej.auto` builds is of another shape.
"""

import json
from typing import Any

import jax
import numpy as np

from ekf_jax.storage.version1 import build, name_of, replace_parts

_MEMBERS = 8


def in_old_shapes(tree: Any) -> Any:
    """A tree that is built as this one was in format 2, to receive a saved list of arrays."""

    def old(part: Any) -> Any:
        if name_of(part) == "SeveralClasses":
            return part.apart
        mean = (part.filters if part.stacked else part.filters[0]).mean
        features, contrasts = mean.value.shape[-2:]
        grid = np.zeros((*part.log_weights.shape[:-1], contrasts + 1, _MEMBERS))
        vectors = np.zeros((*grid.shape, features))
        matrices = np.broadcast_to(0.0, (*vectors.shape, features))

        def summed(value: np.ndarray) -> Any:
            return build("Sum", value, jax.tree.map(lambda _: value, mean.error))

        belief = build("Gaussian", summed(vectors), build("SquareRoot", summed(matrices)))
        return build(
            "AutoClasses", grid, build("Member", belief, vectors, grid, grid), part.columns
        )

    return replace_parts(old, ("SeveralClasses", "SoftmaxState"), tree)


def describes_old_classes(theirs: object, ours: object) -> bool:
    """Whether a checkpoint's learner took the classes apart, where ours takes them together."""
    old, new = json.dumps(theirs), json.dumps(ours)
    together = '"type": "SeveralClasses"'
    return '"type": "OneVsRest"' in old and together not in old and together in new
