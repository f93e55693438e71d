"""The work that is compiled."""

import contextlib
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ekf_jax as ej
from ekf_jax.drivers.study import programs

LEARNERS = {
    "EKF": ej.ekf,
    "square-root EKF": lambda: ej.ekf(form="square_root"),
    "truncated EKF": ej.truncated_ekf,
    "moment matching": ej.moment_matching,
    "OGD": ej.ogd,
    "auto": ej.auto,
    "SOS": ej.sos,
    "SOS, tolerance 0.1": lambda: ej.sos(tolerance=0.1),
    "ONS": ej.ons,
}
STREAMS = {
    "logistic": ej.streams.logistic,
    "misspecified": lambda theta: ej.streams.misspecified(np.array([theta, [1.5, *theta[1:]]])),
    "drifting": lambda theta: ej.streams.drifting(theta, 1e-4),
}


def _as_outside_jit() -> contextlib.AbstractContextManager[Any]:
    """The plain path in its simplest loop. With known stops it would nest them, for derivatives."""
    advance = programs.advance

    def to_unknown_stops(shard: Any, varying: Any, step_plan: Any, *rest: Any) -> Any:
        return advance(shard, varying, step_plan._replace(stops=None), *rest)

    return mock.patch.object(programs, "advance", to_unknown_stops)


class Case(NamedTuple):
    """A study with the default checkpoints; or `ej.run`, if the rows are "stored"."""

    learner: str
    rows: str = "logistic"
    dim: int = 11
    dtype: str = "float32"
    fast: bool = True
    trials: int = 1000
    steps: int = 8000

    @property
    def theta(self) -> np.ndarray:
        return np.resize(ej.streams.WS2, self.dim)

    @property
    def argument(self) -> jax.ShapeDtypeStruct:
        if self.rows == "stored":
            return jax.ShapeDtypeStruct((self.trials, self.steps, self.dim), self.dtype)
        return jax.ShapeDtypeStruct((2,), "uint32")

    @property
    def label(self) -> dict[str, Any]:
        return {"learner": self.learner, "rows": self.rows, "d": self.dim, "dtype": self.dtype}

    def study(self, key: Any) -> ej.Result:
        learners, stream = {"it": LEARNERS[self.learner]()}, STREAMS[self.rows](self.theta)
        size: dict[str, Any] = {"trials": self.trials, "steps": self.steps}
        return ej.study(learners, stream, key=key, dtype=self.dtype, fast=self.fast, **size)

    def compute(self, argument: Array) -> Any:
        if self.rows == "stored":
            return ej.run(LEARNERS[self.learner](), argument, argument[..., 0] > 0, fast=self.fast)
        with contextlib.nullcontext() if self.fast else _as_outside_jit():
            return self.study(jax.random.wrap_key_data(argument))


class Layer(NamedTuple):
    """Gaussian outputs with a gate and a query at each row, for 16 sequences."""

    steps: int
    dim: int
    is_differentiated: bool

    @property
    def argument(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((4, 16, self.steps, self.dim), "float32")

    def _answers(self, inputs: Array) -> Array:
        keys, values, queries, gates = inputs
        learner = ej.ekf(family=ej.families.gaussian(outputs=self.dim))
        return jnp.asarray(
            ej.run(learner, keys, values, queries=queries, gates=gates[..., 0]).answers
        )

    def compute(self, inputs: Array) -> Array:
        if self.is_differentiated:
            return jax.grad(lambda inputs: (self._answers(inputs) ** 2).sum())(inputs)
        return self._answers(inputs)


KERNELS = [
    *(Case(learner) for learner in list(LEARNERS)[:5]),
    Case("EKF", "misspecified"),
    Case("EKF", "drifting"),
    *(Case("EKF", dim=dim) for dim in (16, 20, 23)),
    Case("EKF", dtype="float64"),
]
OTHERS = [
    Case("EKF", "stored"),
    Case("EKF", "stored", 128, trials=100),
    Case("EKF", dim=64),
    Case("EKF", dim=64, steps=100_000),
    *(Case(learner) for learner in list(LEARNERS)[5:]),
]
