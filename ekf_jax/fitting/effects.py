"""A model's coefficients as people read them: each level of a category against a reference.

A category's indicators add up to the intercept's 1, so the data say nothing of a level's own
coefficient. They tell only the differences between levels.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ekf_jax.learners.auto.one_vs_rest import PerClass
from ekf_jax.tables.labels import Labels
from ekf_jax.tables.schema import POOLED, Schema


def _references(schema: Schema) -> dict[str, int]:
    """The reference level of each category: its commonest, and if possible a real one."""
    found: dict[str, int] = {}
    ranks = [
        (indicator[1] in ("", POOLED), -count)
        for indicator, count in zip(schema.indicators, schema.counts, strict=True)
    ]
    for index in sorted(range(len(ranks)), key=ranks.__getitem__):
        if schema.kinds[column := schema.indicators[index][0]] == "category":
            found.setdefault(column, index)
    return found


@jax.jit
def _moments(state: Any, contrasts: Array) -> tuple[Array, Array]:
    """The mean and the variance of each row of `contrasts` times θ, for each logit."""

    def of_one(belief: Any) -> tuple[Array, Array]:
        theta, width = jnp.atleast_2d(belief.theta), contrasts.shape[1]
        blocks = jnp.einsum("kikj->kij", belief.covariance.reshape(2 * theta.shape))[
            :, :width, :width
        ]
        return theta[:, :width] @ contrasts.T, jnp.einsum(
            "ri,kij,rj->kr", contrasts, blocks, contrasts
        )

    if isinstance(state, PerClass):
        return jax.tree.map(lambda a: a[:, 0], state.for_each_class(of_one))
    return of_one(state)


def _contrasts(state: Any, schema: Schema, described: list[dict[str, Any]]) -> Any:
    """The estimates and their variances. The levels' descriptions get their references."""
    features, first, references = schema.features, schema.first_indicator, _references(schema)
    contrasts = np.eye(schema.width)
    for index, (column, _) in enumerate(schema.indicators, first):
        if (reference := references.get(column)) is not None:
            contrasts[index, first + reference] -= 1
            contrasts[0, first + reference] = 1
            described[index]["reference"] = features[first + reference]
    contrasts[0] -= schema.offsets
    return _moments(state, contrasts)


@jax.jit
def _sparse_moments(state: Any, slots: Array, origin: Array) -> tuple[Array, Array]:
    """The mean and the variance of the intercept, the logit at `origin`, and of some slots."""
    at_origin = state.logit_moments(origin)
    return tuple(  # type: ignore[return-value]
        jnp.column_stack([jnp.atleast_1d(first), jnp.atleast_2d(rest)[:, slots]])
        for first, rest in zip(at_origin, (state.theta, state.variances), strict=True)
    )


def coefficients(state: Any, schema: Schema, labels: Labels) -> list[dict[str, Any]]:
    """List each feature's effect on each logit, column by column, with its standard deviation.

    A reference level has 0, and the intercept is that of a row with all the reference levels.
    Sparse features have no reference, and only the commonest are listed.
    """
    features, first = schema.features, schema.first_indicator
    columns = [None, *schema.fills, *(column for column, _ in schema.indicators)]
    described: list[dict[str, Any]] = [{"column": name} for name in columns]
    with jax.enable_x64(True):
        if schema.is_sparse:
            slots: Any = np.array(schema.named_slots, int)  # type: ignore[attr-defined]
            origin = np.zeros(state.size.shape)
            origin[slots[: len(schema.fills)]] -= [*schema.fills.values()]
            found = _sparse_moments(state, slots, origin)
        else:
            found = _contrasts(state, schema, described)
        estimates, variances = jax.device_get(found)

    places = {name: i for i, name in enumerate([None, *schema.kinds])}

    def position(j: int) -> tuple[int, bool, str]:
        if schema.kinds.get(described[j]["column"]) == "pairs":
            return 1, True, features[j].rjust(32)  # In the order of the indices.
        is_first = j < first or described[j].get("reference") == features[j]
        return places[described[j]["column"]], not is_first, features[j].casefold()

    return [
        {
            "class": name,
            "feature": features[j],
            "estimate": float(estimates[k, j]),
            "sd": float(max(variances[k, j], 0) ** 0.5),
            **described[j],
        }
        for k, name in enumerate(labels.classes[-len(estimates) :])
        for j in sorted(range(len(features)), key=position)
    ]
