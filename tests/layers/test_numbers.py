"""Shared covariances, queries, gates and offsets against a literal loop, on every path."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ekf_jax as ej
from ekf_jax.executor.path import forcing
from tests.layers.literal import DIM, KINDS, OUTPUTS, STEPS, found, literal, prior, rows, without
from tests.support import close, with_path

pytestmark = pytest.mark.usefixtures("one_core")
slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
TIMES = np.random.default_rng(3).choice([0, 0.5, 1, 3], STEPS).cumsum()
DRIFTS = {"gates": {}, "rows": {"gate": 0.9, "process_noise": 0.02}}
DRIFTS["times"] = DRIFTS["rows"]


def case(name, drift):
    given = rows(name) | ({"times": TIMES} if drift == "times" else {})
    return prior(name) | DRIFTS[drift], given


def cases(usual, every):
    """The first of the usual cases is quick, and the other combinations are exhaustive."""
    rest = [pytest.param(*one, marks=exhaustive) for one in every if one not in usual]
    return [usual[0], *(pytest.param(*one, marks=slow) for one in usual[1:]), *rest]


@pytest.mark.parametrize(
    ("name", "drift"),
    cases(
        [("outputs", "rows"), ("flattened", "rows"), ("softmax", "gates"), ("logistic", "times")],
        [(name, drift) for name in KINDS for drift in DRIFTS],
    ),
)
def test_each_path_is_the_literal_loop(name, drift):
    settings, given = case(name, drift)
    learner, expected = KINDS[name].make(**settings), literal(name, settings, **given)
    with forcing("blocks"):
        in_blocks, path = with_path(ej.run, learner, **given)
    assert path.name == "blocks"
    with forcing("serial"):
        by_rows = ej.run(learner, **given)
    for fit in in_blocks, by_rows, ej.run(learner, **given, fast=False):
        assert fit.ok
        close(found(fit), expected, 1e-9)


def _summary(parts):
    """One number that depends on every result."""
    return sum((jnp.sin(1 + a) if isinstance(a, jax.Array) else np.sin(1 + a)).sum() for a in parts)


def _moved(point, direction, length):
    return jax.tree.map(lambda a, b: a + length * b, point, direction)


@pytest.mark.parametrize(
    ("name", "drift", "strategy"),
    cases(
        [
            ("outputs", "gates", "blocks"),
            ("flattened", "rows", "blocks"),
            ("softmax", "none", "tangent"),
            ("logistic", "times", "plain"),
        ],
        [
            *(
                (name, drift, way)
                for name in KINDS
                for drift in DRIFTS
                for way in ("blocks", "plain")
            ),
            *((name, "none", "tangent") for name in KINDS),
        ],
    ),
)
def test_derivatives_to_second_order_are_the_literal_loops(name, drift, strategy):
    """In everything at once, and at gates of 0 and 1, where the loop's formulas go on smoothly."""
    settings, given = case(name, "gates" if drift == "none" else drift)
    if drift == "none":
        settings, given = settings | {"process_noise": 0.02}, without(given, "gates")
    fixed = {key: given.pop(key) for key in ("mask", "times") if key in given}
    rng, point = np.random.default_rng(4), (settings, given)
    direction = jax.tree.map(lambda a: rng.normal(size=np.shape(a)) / 10, point)
    direction[0]["prior_variance"] += direction[0]["prior_variance"].T
    if KINDS[name].options.get("form"):  # The classes' probabilities must still sum to 1.
        direction[1]["y"] -= direction[1]["y"].mean(-1, keepdims=True)
    if drift != "gates":  # A row that gains a weight would begin to drift, which is a jump.
        direction[1]["weights"] *= given["weights"] != 0

    def ours(point):
        fit = ej.run(KINDS[name].make(**point[0]), **point[1], **fixed, fast=strategy != "plain")
        return _summary(found(fit))

    def printed(length):
        settings, given = _moved(point, direction, length)
        return _summary(literal(name, settings, **given, **fixed))

    def along(slopes):
        return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, slopes, direction)))

    @jax.jit
    def both(point):
        return jax.jvp(lambda point: along(jax.grad(ours)(point)), (point,), (direction,))

    with forcing(strategy):
        (first, second), path = with_path(both, point)
    assert (path.name == "plain") == (strategy == "plain")
    low, middle, high = map(printed, (-1e-4, 0, 1e-4))
    close(first, (high - low) / 2e-4, 1e-6)
    close(second, (high - 2 * middle + low) / 1e-8, 1e-4)


@slow
def test_reverse_over_reverse_through_a_factorised_block(in_blocks):
    given = rows("outputs", steps=12)
    given |= {key: np.nan_to_num(given[key]) for key in ("X", "gates")}

    def loss(numbers, fast):
        family = ej.families.gaussian(numbers[0], outputs=OUTPUTS)
        changed = {"gates": given["gates"] ** 2 * numbers[1], "X": given["X"] + numbers[2]}
        return _summary(found(ej.run(ej.ekf(family=family), **given | changed, fast=fast)))

    second = jax.jit(jax.jacrev(jax.jacrev(loss)), static_argnums=1)
    point = np.array([0.5, 1.0, 0.0])
    close(second(point, True), second(point, False), 1e-8)


def test_gaussian_outputs_are_ridge_regression_and_one_filter_each():
    given = without(rows("outputs"), "gates", "offsets", "queries")
    fit = ej.run(KINDS["outputs"].make(2.0), **given)
    X, y, w = (np.nan_to_num(given[key]) for key in ("X", "y", "weights"))
    w = w * ~np.isnan(given["y"][:, 0]) / 0.5
    P = np.linalg.inv(np.eye(DIM) / 2 + X.T * w @ X)
    close((fit.state.theta, fit.state.covariance), ((P @ X.T * w @ y).T, P))
    close(fit.state.variances, np.tile(np.diag(P), (OUTPUTS, 1)))
    close(fit.losses, w * ((y - fit.logits) ** 2).sum(1) / 2)


def test_the_published_accuracy_on_a_rotating_stream_is_beaten():
    """Duran-Martin et al. (TMLR 2025) report 0.854 for their best method."""
    rng, angles = np.random.default_rng(0), np.radians(5 * np.arange(720))
    X = rng.uniform(-3, 3, (400, 720, 2))
    truth = 10 * (X[..., 0] * np.sin(angles) + X[..., 1] * np.cos(angles))
    y = truth > rng.logistic(size=truth.shape)
    accuracy = ((ej.run(ej.ekf(3.0, gate=0.9), X, y).logits > 0) == y).mean()
    assert accuracy == pytest.approx(0.876, abs=0.003)


FORMS = {
    "square_root": {"form": "square_root"},
    "compensated": {"compensated": True},
    "low_rank": {"form": "low_rank", "rank": DIM},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow_after_first
def test_gates_in_the_other_exact_forms(form):
    settings, given = {"prior_variance": np.linspace(1, 2, DIM), "gate": 0.9}, rows("outputs")
    fit = ej.run(KINDS["outputs"].make(**settings, **FORMS[form]), **given)
    close(found(fit), literal("outputs", settings, **given), 1e-8)


@slow
@pytest.mark.parametrize("form", ["square_root", pytest.param("low_rank", marks=exhaustive)])
def test_second_derivatives_at_gates_of_0_and_1_in_the_other_exact_forms(form):
    given, variance = rows("outputs", steps=16), prior("outputs")["prior_variance"]
    settings = {"prior_variance": variance if form == "square_root" else np.diag(variance)}

    def shifted(length):
        return given | {"gates": given["gates"] + length}

    def ours(length):
        return _summary(
            found(ej.run(KINDS["outputs"].make(**settings, **FORMS[form]), **shifted(length)))
        )

    low, middle, high = (
        _summary(literal("outputs", settings, **shifted(h))) for h in (-1e-4, 0, 1e-4)
    )
    close(jax.jit(jax.hessian(ours))(0.0), (high - 2 * middle + low) / 1e-8, 1e-4)


AFRESH = {
    "truncated": lambda: ej.truncated_ekf(process_noise=0.01),
    "diagonal": lambda: ej.ekf(form="diagonal", prior_mean=0.3),
    "mixture": lambda: ej.mixture([ej.ekf(0.1), ej.moment_matching(3.0)], weights=[1, 3]),
    "first use": lambda: ej.ekf(process_noise=0.1, drift_from="first_use"),
    "forgetting": lambda: ej.iterated_ekf(forgetting=0.9),
    "classes": lambda: ej.ekf(family=ej.families.multinomial(OUTPUTS)),
    "square root": lambda: ej.ekf(form="square_root"),
}


@pytest.mark.parametrize(
    "name",
    ["truncated", pytest.param("diagonal", marks=slow), pytest.param("mixture", marks=slow)]
    + [pytest.param(name, marks=exhaustive) for name in [*AFRESH][3:]],
)
def test_a_gate_of_0_starts_afresh_and_one_of_1_does_nothing(name):
    learner = AFRESH[name]()
    given = without(rows("softmax" if learner.family.shape else "logistic"), "gates")
    # The second sequence begins with a row that has no label.
    gates, second = np.arange(STEPS) != 31, {key: a[31:] for key, a in given.items()}
    packed = ej.run(learner, **given, gates=gates)
    close(packed.logits[:31], ej.run(learner, **given).logits[:31], 1e-9)
    alone = ej.run(learner, **second)
    close((packed.logits[31:], packed.answers[31:]), (alone.logits, alone.answers), 1e-9)
    close(packed.state.covariance, alone.state.covariance, 1e-9)


@slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["outputs", pytest.param("softmax", marks=exhaustive)])
def test_float32_follows_float64_over_a_hundred_thousand_rows(name, in_blocks):
    """Gates near 1 let P shrink to a ten-thousandth of the prior's, where 1 - γ² must be exact."""
    given = rows(name, steps=100_000, dim=8)
    given["gates"] = np.where(np.arange(100_000) % 30_000, 1 - 2.0**-24 * 3, 0)
    given = {key: a.astype("float32") for key, a in given.items()}

    @functools.partial(jax.jit, static_argnums=1)
    def results(given, fast):
        def loss(given, variance):
            fit = ej.run(KINDS[name].make(variance), **given, fast=fast)
            return fit.losses.sum() + (fit.answers**2).sum(), (fit.answers, fit.state.covariance)

        slopes, values = jax.grad(loss, (0, 1), has_aux=True)(given, given["X"].dtype.type(2))
        return values, without(slopes[0], "mask"), slopes[1]

    single, double = results(given, True), results(jax.tree.map(np.float64, given), False)
    for (place, a), b in zip(
        jax.tree.leaves_with_path(single), jax.tree.leaves(double), strict=True
    ):
        assert a.dtype == "float32"
        assert np.linalg.norm(a - b) < 1e-3 * np.linalg.norm(b), place
