"""All that a study asks of users' code. Its traces identify that code: see `ekf_jax.tracing`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ekf_jax import tracing
from ekf_jax.core.keys import as_key
from ekf_jax.core.packed import Packed
from ekf_jax.core.pytree import cast
from ekf_jax.drivers.study import yardstick
from ekf_jax.drivers.study.comparators import true_theta_shape
from ekf_jax.drivers.study.metrics import parts_of_a_row
from ekf_jax.drivers.study.options import Design
from ekf_jax.drivers.study.trial import Setup
from ekf_jax.learners.answers import answers, family_answers, row_shapes
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.states import ANY_SEED, first_state, seeded
from ekf_jax.learners.wrappers.policy import Policy, answers_to_an_offer
from ekf_jax.numerics.noise import Noise
from ekf_jax.streams.protocol import StreamSource


def _noise(draws: int, dtype: DTypeLike) -> Noise:
    of: Any = jax.ShapeDtypeStruct
    return Noise(of((draws,), dtype), of((), jnp.int32), of((2,), jnp.uint32))


def pinned_source(source: StreamSource, dtype: DTypeLike) -> StreamSource:
    def draw(packed: Packed, noise: Noise, logit: Array) -> object:
        source: StreamSource = cast(StreamSource(packed), dtype)
        first = source.init(as_key(noise.seed), dtype)
        if source.is_bandit:
            state, *offer = source.offer(first, noise)
            return first, state, offer, source.comparator(state, dtype), source.length is not None
        state, row = source.draw(first, noise)
        judged = source.comparator(state, dtype), family_answers(source.family, row.y)
        # Where there are none, the drivers build other programs.
        has_parts = source.is_adaptive, source.length is not None
        return first, state, source.respond(row, logit), judged, has_parts

    examples = _noise(source.draws, dtype), jax.ShapeDtypeStruct(source.family.shape, dtype)
    return StreamSource(tracing.pin_code(source.packed, draw, *examples))


def pinned(name: str, setup: Setup, source: StreamSource, design: Design) -> Setup:
    """The setup of the entry of this name, with a source that is pinned already."""
    dim, dtype = setup.source.dim, design.dtype
    learner, bayes, row = setup.learner, setup.bayes, row_shapes(dim, dtype)
    offer: tuple[Any, ...] = ()
    if isinstance(learner, Policy):
        shape = setup.source.count, dim
        offer = jax.ShapeDtypeStruct(shape, dtype), _noise(learner.draws(*shape), dtype)

    def learn(learner: Learner, seed: Array, row: list[Array], offer: tuple[Any, ...]) -> object:
        first = seeded(cast(learner, dtype), seed).start(dim, design.steps, dtype)
        if isinstance(learner, Policy):
            return first, answers_to_an_offer(cast(learner, dtype), first, row, *offer)
        return first, answers(learner, first, *row, uses=["reads θ"])

    def state_shapes() -> object:
        if bayes is not None:
            return jax.eval_shape(
                lambda traced: yardstick.first_belief(cast(traced, dtype), dim), bayes
            )
        return first_state.eval_shape(learner, ANY_SEED, dim=dim, horizon=design.steps, dtype=dtype)

    def row_parts() -> dict[str, Any]:
        x: Any = row[0]
        y: Any = row[1]
        logit: Any = None if offer else jax.ShapeDtypeStruct(setup.source.family.shape, dtype)
        t: Any = np.int32(0)
        return parts_of_a_row(state_shapes(), true_theta_shape(setup.source, dtype), t, x, y, logit)

    metrics: Any = setup.metrics and setup.metrics.pinned(name, row_parts(), dtype)
    recorder: Any = setup.recorder and setup.recorder.pinned(name, state_shapes())
    return dataclasses.replace(
        setup,
        learner=tracing.pin_code(learner, learn, ANY_SEED, row, offer),
        source=source,
        bayes=tracing.pin_code(bayes, lambda traced, y: family_answers(traced.family, y), row[1]),
        recorder=recorder,
        metrics=metrics,
    )
