"""Every fast path gives the plain path's numbers. Each test also asserts which path ran."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ekf_jax as ej
from ekf_jax.executor import program
from ekf_jax.executor.cpu import choice
from ekf_jax.executor.cpu.linalg import MAX_SMALL
from ekf_jax.executor.jaxpr import admission
from ekf_jax.executor.jaxpr.rewrite import all_equations
from ekf_jax.executor.parallel import pool, spread
from tests.executor import composed
from tests.executor.composed import ARITHMETIC, DIM, OTHERS, REFUSED, Recipe
from tests.support import Descent, close, data, set_cores, with_path

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("one_core")]
FEW, MANY = choice.MIN_LANE_TRIALS - 1, choice.MIN_LANE_TRIALS
X, y = data(9, DIM, (70,))


@pytest.fixture(autouse=True)
def exact_waves(monkeypatch):
    """As in a long study, so that the number of trials decides the path."""
    monkeypatch.setattr(pool, "_SHORT_STUDY", 0)


@pytest.fixture(autouse=True)
def quick_references(monkeypatch):
    """It is the fast paths that are under test, so the plain one is compiled without optimising."""
    call = program.Program.__call__

    def calling(own, *arguments):
        is_reference = own.destination.plain_because is not None
        jax.config.update("jax_disable_most_optimizations", is_reference)
        try:
            return call(own, *arguments)
        finally:
            jax.config.update("jax_disable_most_optimizations", False)

    monkeypatch.setattr(program.Program, "__call__", calling)


def run(recipe, trials, fast=True):
    fit = ej.run(composed.Learner(recipe), X[:trials], y[:trials], fast=fast)
    return fit.logits, fit.state[0], fit.state[1]["count"], fit.ok


def study(recipe, trials, fast=True):
    size = {"key": 0, "trials": trials, "steps": 9, "fast": fast}
    return ej.study({"it": Descent(0.1)}, composed.Stream(recipe), **size).regret


def first(trials, results):
    return jax.tree.map(lambda a: a[:trials], results)


@pytest.mark.slow
def test_composed_programs(program_seed):
    """Each seed draws a program, and the trials on both sides of one threshold."""
    seed, rng = program_seed, np.random.default_rng(program_seed)
    pool = [ARITHMETIC, ARITHMETIC + OTHERS, OTHERS][seed % 3]
    recipe = Recipe(tuple(rng.choice(pool, 3)), int(rng.integers(1, 4)))
    driver, counts = (run, study)[seed % 2], [(1, 2), (FEW, MANY), (64, 65)][seed // 2 % 3]
    plain, path = with_path(driver, recipe, 70, fast=False)
    assert str(path) == "plain: fast=False"
    for trials in counts:
        results, path = with_path(driver, recipe, trials)
        close(results, first(trials, plain), 1e-9)
        arithmetic = set(recipe.operations) <= set(ARITHMETIC)
        if trials >= MANY:
            assert (path.name, path.width > 1, path.fused) == ("lanes", True, arithmetic)
        elif arithmetic or trials == 1 or path.fused:
            assert (path.name, path.width) in (("serial", 1), ("lanes", 1))
            assert path.fused or not arithmetic
        else:
            assert str(path).startswith("plain: there are few trials")


@pytest.mark.parametrize(("operations", "fused"), [(ARITHMETIC, True), (OTHERS, False)])
def test_every_admitted_operation(operations, fused):
    plain = run(Recipe(operations), MANY, fast=False)
    for trials, name in ((1, "serial"), (MANY, "lanes")):
        results, path = with_path(run, Recipe(operations), trials)
        assert (path.name, path.fused) == (name, fused)
        close(results, first(trials, plain), 1e-9)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_arctangents_which_wide_vectors_would_spoil(dtype):
    def angles(state):
        v = state.theta
        return jnp.arctan(v), jnp.arctan2(v, 1.0), jnp.arctan2(1.0, v), jnp.log(1 + 1j * v).imag

    X, y = data(9, 4, (64,))
    fit = ej.run(ej.ekf(), X.astype(dtype), y, record=lambda state: (state.theta, angles(state)))
    theta, ours = jax.device_get(fit.recorded)
    close(ours, (np.arctan(theta), np.arctan(theta), np.arctan2(1, theta), np.arctan(theta)), 1e-6)


def test_the_composed_programs_hold_every_admitted_operation():
    learner = composed.Learner(Recipe(ARITHMETIC + OTHERS))
    traced = jax.make_jaxpr(learner.update)(learner.init(DIM), X[0, 0], 1.0)
    only_in_older_jax = {"le_to", "lt_to"}
    only_in_newer_jax = {
        "CustomRoot",
        "SearchSorted",
        "one_minus_square",
        "polynomial",
        "random_poisson",
    }
    unused = admission.KNOWN - {*map(admission.name_of, all_equations(traced))}
    assert unused - {"reshard"} in (only_in_older_jax, only_in_newer_jax)


@pytest.mark.parametrize("trials", [1, MANY])
def test_under_a_mesh_whose_constants_are_resharded(trials):
    family = ej.families.binomial(3)
    arguments = {"it": ej.ekf(family=family)}, ej.streams.glm([0.5, -1.0], family)

    def regret(fast):
        return ej.study(*arguments, key=0, trials=trials, steps=9, fast=fast).regret

    with jax.set_mesh(jax.make_mesh((1,), ("device",))):
        fast, path = with_path(jax.jit(regret, static_argnums=0), True)
    assert path.name != "plain"
    close(fast, regret(False))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("operation", "driver"),
    [*((operation, run) for operation in REFUSED), (composed.kept_key, study)],
)
def test_anything_else_takes_the_plain_path(operation, driver):
    results, path = with_path(driver, Recipe((operation,)), MANY)
    assert path.name == "plain"
    assert REFUSED[operation] in path.reason
    close(results, driver(Recipe((operation,)), MANY, fast=False))


def test_both_sides_of_the_size_of_a_state():
    plain = run(Recipe((composed.integers,)), MANY, fast=False)
    others = DIM + 2 + DIM**2 + 3 * DIM
    for extra, name in ((0, "lanes"), (1, "serial")):
        recipe = Recipe((composed.integers,), choice.MAX_LANE_CARRY - others + extra)
        results, path = with_path(run, recipe, MANY)
        assert path.name == name
        close(results, plain)


def test_a_branch_that_no_trial_takes_does_not_run():
    class Guarded(composed.Stream):
        def draw(self, memory, noise):
            memory, row = super().draw(memory, noise)

            def endless():
                return lax.while_loop(lambda x: x[0] < 9, jnp.sin, row.x)

            never = noise.step + jnp.arange(3).sum() < 0
            return memory, row._replace(x=lax.cond(~never, lambda: row.x, endless))

    size = {"key": 0, "trials": MANY, "steps": 9}
    result, path = with_path(ej.study, {"it": Descent(0.1)}, Guarded(Recipe(())), **size)
    assert path.name == "lanes"
    close(result.regret, study(Recipe(()), MANY, fast=False))


def test_a_counter_that_changes_its_type():
    class Counting(composed.Stream):
        def draw(self, memory, noise):
            memory, row = super().draw(memory, noise)
            return memory | {"count": noise.step}, row  # From JAX's default integer to int32.

    size = {"key": 0, "trials": MANY, "steps": 9}
    result, path = with_path(ej.study, {"it": Descent(0.1)}, Counting(Recipe(())), **size)
    assert str(path) == "plain: the step changes the type of its state"
    close(result.regret, study(Recipe(()), MANY, fast=False))


@pytest.mark.parametrize(
    ("shape", "dtype", "name"),
    [
        ((1, 9, 1), "float64", "serial"),
        ((5, 50, 2), "float32", "lanes"),
        ((1, 30, 20), "float64", "lanes"),
        ((25, 1, 5), "float64", "lanes"),
        ((149, 131, 10), "float32", "lanes"),
        ((2, 40, 110), "float64", "serial"),
        ((3, 75, 111), "float64", "blocks"),
        ((1, 150, 200), "float32", "blocks"),
    ],
)
def test_the_ekf_on_two_threads(shape, dtype, name, monkeypatch):
    set_cores(monkeypatch, 2)
    monkeypatch.setattr(spread, "THREADED_WORK", 0)
    X, y = data(*shape[1:], shape[:1])
    rng = np.random.default_rng(0)
    options = {"mask": rng.random(y.shape) < 0.9, "weights": rng.random(y.shape)}
    fast, path = with_path(ej.run, ej.ekf(2.0), X.astype(dtype), y, **options)
    assert (path.name, path.fused) == (name, True)
    plain = ej.run(ej.ekf(2.0), X.astype(dtype), y, fast=False, **options)
    close(fast, plain, 1e-10 if dtype == "float64" else 2e-5)
    assert fast.logits.dtype == dtype


@pytest.mark.parametrize(
    ("learner", "name", "fused"),
    [
        (ej.ekf(), "lanes", True),
        (ej.sos(tolerance=0.1), "serial", True),
        (ej.ons(0.5), "lanes", False),
        (ej.ftal(0.5), "serial", True),
        (ej.auto(), "lanes", True),
    ],
)
def test_studies(learner, name, fused):
    arguments = {"it": learner}, ej.streams.logistic([0.5, -1.0, 1.0])
    fast, path = with_path(ej.study, *arguments, key=0, trials=70, steps=60)
    assert (path.name, path.fused) == (name, fused)
    plain = ej.study(*arguments, key=0, trials=70, steps=60, fast=False)
    close(jax.tree.leaves(fast), jax.tree.leaves(plain), 1e-8)


@pytest.mark.parametrize(
    ("learner", "dim", "horizon", "fused"),
    [
        (ej.sos(), MAX_SMALL, 20_000, True),
        (ej.sos(tolerance=0.1), MAX_SMALL + 1, 600, False),
        (ej.lazy_ftl(slack=1.0), MAX_SMALL, 20_000, True),
        pytest.param(ej.ftl(), MAX_SMALL, 600, True, marks=pytest.mark.slow),
        (ej.ekf(form="square_root"), 110, None, True),
        (ej.ekf(form="diagonal"), 4095, None, True),
        (ej.ekf(form="diagonal"), 4096, None, False),
        (ej.mixture([ej.ekf(1.0), ej.ekf(2.0)]), 78, None, False),
        (ej.mixture([ej.ekf(p) for p in range(1, 60)]), 64, None, False),
    ],
)
@pytest.mark.parametrize(
    "dtype", [pytest.param("float32", marks=pytest.mark.exhaustive), "float64"]
)
def test_one_stream_at_the_limits_of_a_fused_loop(learner, dim, horizon, fused, dtype):
    X, y = data(30, dim)
    fast, path = with_path(ej.run, learner, X.astype(dtype), y, horizon=horizon)
    assert (path.name, path.fused) == ("serial", fused)
    plain = ej.run(learner, X.astype(dtype), y, horizon=horizon, fast=False)
    close(fast.logits, plain.logits, 1e-9 if dtype == "float64" else 2e-5)


MATRIX = np.random.default_rng(0).normal(size=(60, 60)) / 60


@pytest.mark.parametrize(
    "direction",
    [
        lambda x: x * (MATRIX[:20] * x[None]).sum(0).reshape(3, 20).sum(1).max(),
        lambda x: lax.cond(x[0] > 0, lambda: MATRIX @ x, lambda: x),
        lambda x: lax.while_loop(lambda v: v @ v > 0.1, lambda v: v / 2, x),
    ],
)
def test_one_stream_of_a_users_learner_with_constants_and_loops(direction):
    class Own(Descent):
        def update(self, state, x, y):
            return {"w": state["w"] + self.rate * y * direction(x)}

    X, y = data(30, 60)
    fit, path = with_path(ej.run, Own(0.1), X, y)
    assert (path.name, path.fused) == ("serial", True)
    close(fit.logits, ej.run(Own(0.1), X, y, fast=False).logits)


def test_vmap_of_a_study_chooses_for_all_its_trials():
    def regret(key, fast=True):
        stream = ej.streams.logistic(ej.streams.WS2)
        size = {"trials": 64, "steps": 10, "dtype": "float32", "fast": fast}
        return ej.study({"it": ej.ekf()}, stream, key=key, **size).regret["it"]

    keys = jax.random.split(jax.random.key(0), 64)
    batched, path = with_path(jax.vmap(regret), keys)
    assert (path.name, path.fused) == ("lanes", True)
    close(batched[::21], np.stack([regret(key, False) for key in keys[::21]]), 1e-5)


def test_a_fused_loop_takes_constant_inputs_under_a_gradient():
    X, y = data(20, 64)

    def loss(p, fast):
        return ej.run(ej.ekf(p), X, y, fast=fast).losses.sum()

    slope = jax.jit(jax.grad(loss), static_argnums=1)
    fast, path = with_path(slope, 1.0, True)
    assert path.name == "tangent"
    close(fast, slope(1.0, False))
