"""The filter as a layer, beside the same filter written by hand as `jit(vmap(scan))`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ekf_jax as ej
from ekf_jax.checkup import textbook
from ekf_jax.checkup.textbook import Step, gaussian_step, rank_one
from ekf_jax.checkup.timing import race
from ekf_jax.numerics.moments import matched_terms, predictive_logit
from experiments.benchmarks.timing import publish
from experiments.report import Report


@rank_one
def _logistic(z: Array, v: Array, label: Array) -> tuple[Any, Array, Array]:
    p = jax.nn.sigmoid(z)
    return p * (1 - p), label - p, z


@rank_one
def _matched(z: Array, v: Array, label: Array) -> tuple[Any, Array, Array]:
    return *matched_terms(z, v, label), predictive_logit(z, v)


@rank_one
def _shared_softmax(z: Array, v: Array, label: Array) -> tuple[Any, Array, Array]:
    p = jax.nn.softmax(z)
    return (1 - p @ p) / (len(p) - 1), label - p, z


def _full_softmax(theta: Array, P: Array, x: Array, label: Array) -> tuple[Array, Array, Array]:
    p, images = jax.nn.softmax(theta @ x), P.reshape(-1, *theta.shape) @ x
    R, S = jnp.diag(p) - jnp.outer(p, p), x @ images.reshape(*theta.shape, -1)
    gain = images @ jnp.linalg.inv(jnp.eye(len(p)) + R @ S)
    return theta + (gain @ (label - p)).reshape(theta.shape), P - gain @ R @ images.T, theta @ x


def _potter(theta: Array, S: Array, x: Array, label: Array) -> tuple[Array, Array, Array]:
    p, f = jax.nn.sigmoid(theta @ x), x @ S
    w, u = p * (1 - p), S @ f
    ratio = 1 / (1 + w * (f @ f))
    S -= jnp.outer(u * (w * ratio / (1 + jnp.sqrt(ratio))), f)
    return theta + u * ((label - p) * ratio), S, theta @ x


def _forgetting(theta: Array, P: Array, x: Array, label: Array) -> tuple[Array, Array, Array]:
    """With the ceiling of 10 on the variances, which `forgetting=` has."""
    growth = jnp.clip(20 / jnp.diag(P), 1, 1 / 0.99)
    P *= jnp.outer(jnp.sqrt(growth), jnp.sqrt(growth))
    worst = jax.nn.one_hot(jnp.diag(P).argmax(), len(P))
    u, w = P @ worst, jnp.maximum(1 / 10 - 1 / jnp.diag(P).max(), 0)
    return _logistic(theta, P - jnp.outer(u, u * (w / (1 + w * (worst @ u)))), x, label)


def _by_the_library(learner: ej.Learner, rows: dict[str, Any]) -> Array:
    fit = ej.run(learner, **rows)
    return fit.logits if fit.answers is None else fit.answers


class Layer(NamedTuple):
    """A filter in both spellings, and its rows."""

    learner: ej.Learner
    step: Step
    rows: dict[str, Array]

    @classmethod
    def of(cls, learner: ej.Learner, step: Step, *shape: int, inputs: str = "") -> "Layer":
        """Draw rows of the shape (trials, steps, dim), with the further `inputs` that are named."""
        rng, outputs = np.random.default_rng(0), learner.family.shape
        X, queries = rng.normal(size=(2, *shape)) / shape[-1] ** 0.5
        y: Any = rng.normal(size=shape[:2] + outputs)
        if step is not gaussian_step:
            y = y == y.max(-1, keepdims=True) if outputs else y > 0
        further = {"queries": queries, "gates": rng.uniform(0.9, 1, shape[:2])}
        rows = {"X": X, "y": y} | {name: further[name] for name in inputs.split()}
        return cls(learner, step, {name: jnp.asarray(a, "float32") for name, a in rows.items()})

    def functions(self) -> list[Callable[[dict[str, Array]], Array]]:
        size = len(self.learner.init(self.rows["X"].shape[-1]).covariance)
        by_hand = jax.vmap(functools.partial(textbook.layer, self.step, size))
        return [functools.partial(_by_the_library, self.learner), by_hand]

    def programs(self, *, gradient: bool) -> list[Any]:
        """Ours and the textbook's. A gradient is in all the rows' arrays but labels of classes."""
        fixed = {} if self.step is gaussian_step else {"y": self.rows["y"]}
        moving = {name: a for name, a in self.rows.items() if name not in fixed}

        def compiled(function: Callable[..., Array]) -> Any:
            def loss(moving: dict[str, Array], fixed: dict[str, Array]) -> Array:
                return (function(moving | fixed) ** 2).sum()

            whole = jax.grad(loss) if gradient else lambda moving, fixed: function(moving | fixed)
            return functools.partial(jax.jit(whole).lower(moving, fixed).compile(), moving, fixed)

        return [*map(compiled, self.functions())]


def _race(programs: list[Any], report: Report) -> list[float]:
    """The programs' times. The first two must agree."""
    timings = race(programs, report.size(15, 1))
    for ours, theirs in zip(*(jax.tree.leaves(t.value) for t in timings[:2]), strict=True):
        assert np.linalg.norm(ours - theirs) < 2e-3 * np.linalg.norm(theirs)
    return [timing.best for timing in timings]


def _lead(layer: Layer, report: Report, *, gradient: bool) -> float:
    ours, theirs = _race(layer.programs(gradient=gradient), report)
    return theirs / ours


def gaussian_layer(report: Report) -> None:
    """Gaussian outputs with a gate and a query at each row, for 4 sequences."""
    sizes = [(256, 32, 32), (2048, 32, 32), (512, 64, 64), (512, 32, 128), (512, 128, 32)]
    figures = {}
    for steps, dim, outputs in report.size(
        [*sizes, (256, 128, 128), (2048, 128, 128)], [(9, 2, 2)]
    ):
        learner = ej.ekf(family=ej.families.gaussian(outputs=outputs))
        layer = Layer.of(learner, gaussian_step, 4, steps, dim, inputs="gates queries")
        programs = layer.programs(gradient=True)
        ours, theirs = _race(programs, report)
        memory = [program.func.memory_analysis().temp_size_in_bytes for program in programs]
        figures[f"{steps} × {dim} × {outputs}"] = {
            "forward": _lead(layer, report, gradient=False),
            "gradient": theirs / ours,
            "memory": memory[1] / memory[0],
        }
    publish(report, "gaussian_layer", "rows × d × outputs", figures)


def softmax_head(report: Report) -> None:
    """The shared softmax head for 16 tasks, also beside our own head for two classes."""
    sizes = [(25, 32, 5), (25, 128, 5), (25, 32, 10), (100, 64, 10), (256, 32, 10), (256, 128, 10)]
    figures = {}
    for steps, dim, classes in report.size(sizes, [(9, 2, 3)]):
        learner = ej.ekf(family=ej.families.multinomial(classes), form="shared")
        layer = Layer.of(learner, _shared_softmax, 16, steps, dim)
        of_two = Layer.of(ej.ekf(), _logistic, 16, steps, dim).programs(gradient=True)[0]
        ours, theirs, two = _race([*layer.programs(gradient=True), of_two], report)
        figures[f"{steps} × {dim} × {classes}"] = {
            "forward": _lead(layer, report, gradient=False),
            "gradient": theirs / ours,
            "time over two classes": ours / two,
        }
    publish(report, "softmax_head", "rows × d × classes", figures)


def short_gradients(report: Report) -> None:
    """The other filters' gradients over few rows, for 16 tasks: the least lead of six sizes."""
    filters: dict[str, tuple[ej.Learner, Step, str]] = {
        "Full softmax, 5 classes": (ej.ekf(family=ej.families.multinomial(5)), _full_softmax, ""),
        "EKF": (ej.ekf(), _logistic, ""),
        "EKF with gates": (ej.ekf(), _logistic, "gates"),
        "EKF with queries": (ej.ekf(), _logistic, "queries"),
        "Moment matching": (ej.moment_matching(), _matched, ""),
        "Square-root form": (ej.ekf(form="square_root"), _potter, ""),
        "Forgetting": (ej.ekf(forgetting=0.99), _forgetting, ""),
    }
    sizes = [(steps, dim) for steps in (25, 100) for dim in (8, 32, 128)]
    figures = {}
    for name, (learner, step, inputs) in [*filters.items()][: report.size(None, 1)]:
        leads = []
        for steps, dim in report.size(sizes, [(9, 2)]):
            trials = 2 if step is _full_softmax and dim > 32 else 16  # The textbook keeps each P.
            layer = Layer.of(learner, step, trials, steps, dim, inputs=inputs)
            leads.append(_lead(layer, report, gradient=True))
        figures[name] = {"least": min(leads), "most": max(leads)}
    publish(report, "short_gradients", "filter", figures)
