"""A call computes with what users' code says now, or raises."""

import contextvars
import dataclasses
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ekf_jax as ej
from ekf_jax import tracing
from ekf_jax.sklearn import KalmanClassifier
from tests.support import SIZE, STREAM, Descent, close, compilations, data, study

pytestmark = pytest.mark.default_jax
X, y = data()
KNOBS = {}


@pytest.fixture(autouse=True)
def knobs():
    KNOBS.update(rate=0.1)


class Base:
    """Gradient descent, at a rate that each subclass keeps in its own way."""

    __slots__ = ()
    init, predict = Descent.init, Descent.predict

    def update(self, state, x, y):
        return Descent(self.read()).update(state, x, y)


@dataclasses.dataclass(slots=True)
class InASlot(Base):
    rate: float = 0.1

    def read(self):
        return self.rate

    def write(self, rate):
        self.rate = rate


class InAnArray(Base):
    def __init__(self):
        self.config = {"rates": np.full(3, 0.1, "float32")}

    def read(self):
        return self.config["rates"]

    def write(self, rate):
        self.config["rates"][:] = rate


class InAGlobal(Base):
    def read(self):
        return KNOBS["rate"]

    def write(self, rate):
        KNOBS["rate"] = rate


def single_steps(learner):
    whole = ej.mixture([learner])
    return whole.predict(whole.update(whole.init(3), X[0], y[0]), X[1])


CALLS = {
    "run": lambda it: ej.run(it, X, y).logits,
    "the plain path": lambda it: ej.run(it, X, y, fast=False).logits,
    "single steps": single_steps,
    "study": lambda it: study(learner=it).regret,
    "sweep": lambda it: ej.sweep({"it": lambda v: it}, STREAM, {"v": [1]}, **SIZE).regret,
    "grad of a run": lambda it: jax.grad(lambda X: ej.run(it, X, y).losses.sum())(X),
    "grad of a study": lambda it: jax.value_and_grad(
        lambda theta: study(ej.streams.logistic(theta), it, checkpoints=[]).mean("it")[-1]
    )(STREAM.theta),
    "rows": lambda it: ej.rows(ej.streams.adaptive(3), key=0, trial=0, steps=40, learner=it),
    "the estimator": lambda it: KalmanClassifier(it).fit(X[:, 1:], y).state_,
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("kind", "call"), [(InASlot, "run"), (InAnArray, "run"), *((InAGlobal, call) for call in CALLS)]
)
def test_an_edited_learner(kind, call):
    learner, call = kind(), CALLS[call]
    before = call(learner)
    with compilations() as seen:
        close(call(kind()), before, 0)
    assert not seen
    learner.write(8.0)
    after = call(learner)
    close(after, call(Descent(8.0)), 1e-4)
    with pytest.raises(AssertionError):
        close(after, before, 1e-3)


def test_a_program_never_reads_an_earlier_object_that_was_edited_since():
    def logits(learner):
        return jax.jit(lambda X: ej.run(learner, X, y).logits)

    edited, expected = InAnArray(), ej.run(Descent(0.1), X, y).logits
    logits(edited).eval_shape(X)
    edited.write(8.0)
    close(logits(InAnArray())(X), expected, 1e-6)
    slotted = InASlot()
    ej.run(slotted, X, y)
    slotted.write(8.0)
    with jax.numpy_rank_promotion("warn"):  # Under another setting, JAX traces again.
        close(ej.run(InASlot(), X, y).logits, expected, 1e-6)


def test_an_edited_optimiser_record_family_and_stream():
    class Steady(NamedTuple):
        dim = 1

        def draw(self, state, noise):
            return state, ej.streams.Row(jnp.full(1, KNOBS["rate"]), 1.0)

    optimiser = ej.from_optax(optax.sgd(lambda _: KNOBS["rate"]))
    family = ej.families.custom(lambda z: KNOBS["rate"] * z**2 / 2)

    def record(state):
        return {str(KNOBS["rate"]): KNOBS["rate"] * state.theta}

    for rate in 0.1, 0.5:
        KNOBS["rate"] = rate
        fit = ej.run(optimiser, X, y, record=record)
        close(fit.logits, ej.run(Descent(rate), X, y).logits, 1e-5)
        close(fit.recorded[str(rate)][-1], rate * fit.state.theta, 1e-6)
        recorded = study(learner=ej.ogd(), record=record, fast=False, trials=1).recorded["it"]
        assert list(recorded) == [str(rate)]
        close(rate * ej.hindsight(X, y, family=family).theta, np.linalg.lstsq(X, y)[0], 0.02)
        close(ej.rows(Steady(), key=0, trial=0, steps=1)[0], rate, 1e-7)


def test_an_edited_rule_for_a_derivative():
    @jax.custom_jvp
    def through(x):
        return x

    through.defjvps(lambda tangent, *_: KNOBS["rate"] * tangent)

    class Scaled(Descent):
        def predict(self, state, x):
            return through(x).sum()

    for rate in 0.1, 0.5:
        KNOBS["rate"] = rate
        slope = jax.grad(lambda X: ej.run(Scaled(0.0), X, y).logits.sum())(X)
        close(slope, rate, 1e-6)


@pytest.mark.slow
def test_code_that_closes_over_a_traced_value_in_a_study():
    def regret(make, rate):
        return study(learner=make(rate), checkpoints=[]).mean("it")[-1]

    for rate in 0.1, 0.7:
        close(jax.grad(regret, 1)(InASlot, rate), jax.grad(regret, 1)(Descent, rate), 1e-5)


def test_a_learner_may_close_over_a_key():
    key = jax.random.key(0)

    class RandomRate(Descent):
        def update(self, state, x, y):
            return Descent(jax.random.uniform(key)).update(state, x, y)

    fixed = Descent(float(jax.random.uniform(key)))
    close(*(study(learner=own, fast=False).regret for own in (RandomRate(0.0), fixed)))


@pytest.mark.slow
def test_jaxs_way_of_drawing_is_part_of_what_a_learner_computes():
    def of(first_trial):
        learner = ej.from_optax(optax.noisy_sgd(0.1, key=0))
        return study(learner=learner, first_trial=first_trial, trials=1, fast=False)

    usual = of(0)
    with jax.threefry_partitionable(False), pytest.raises(ValueError, match="in: learners: it"):
        usual.join(of(1))


@pytest.mark.parametrize("driver", ["run", "study"])
def test_each_call_has_its_own_callback(driver):
    def calls():
        log = []

        def record(state):
            jax.debug.callback(log.append, state.theta)

        if driver == "run":
            ej.run(ej.ogd(), X, y, record=record)
        else:
            study(learner=ej.ogd(), record=record, trials=1, checkpoints=[7])
        jax.effects_barrier()
        return log

    first, second = calls(), calls()
    assert len(first) == len(second) == (40 if driver == "run" else 2)


def test_a_state_has_the_class_that_the_learner_names_now():
    def learner():
        state = NamedTuple("State", [("w", jax.Array)])  # noqa: UP014
        methods = {"init": lambda _, dim: state(jnp.zeros(dim)), "update": lambda _, s, x, y: s}
        return type("Own", (), methods | {"predict": lambda _, s, x: s.w @ x})(), state

    for own, state in learner(), learner():
        assert type(ej.run(own, X, y).state) is state


def test_workers_see_context_variables_and_refuse_what_they_cannot_see():
    variable, local = contextvars.ContextVar("rate", default=0.1), threading.local()

    class Contextual(Base):
        def read(self):
            return variable.get() + getattr(local, "more", 0)

    variable.set(0.25)
    close(study(learner=Contextual()).regret, study(learner=Descent(0.25)).regret, 1e-5)
    local.more = 1
    with pytest.raises(RuntimeError, match="belongs to the calling thread"):
        study(learner=Contextual())


def test_an_edit_during_a_study_is_refused_and_leaves_nothing_behind():
    KNOBS["rate"] = 0.3
    with pytest.raises(RuntimeError, match="edited meanwhile"):
        study(learner=InAGlobal(), progress=lambda *_: KNOBS.update(rate=0.4))
    KNOBS["rate"] = 0.3
    close(study(learner=InAGlobal()).regret, study(learner=Descent(0.3)).regret, 1e-5)


def test_code_that_draws_from_numpy_and_code_under_jaxs_contexts_still_run():
    random = np.random.default_rng(0)

    class Random(Descent):
        def init(self, dim):
            return {"w": random.normal(size=dim)}

    assert study(learner=Random(0.1)).ok["it"].all()
    KNOBS["rate"] = 0.35
    with jax.disable_jit(), jax.set_mesh(jax.make_mesh((1,), ("device",))):
        assert study(learner=InAGlobal()).ok["it"].all()


def test_a_transformation_is_seen_even_if_it_touches_no_argument():
    seen = []

    def note(a):
        seen.append(tracing.is_transformed())
        return a

    for transform in jax.jit, jax.grad, jax.vmap, lambda function: function:
        transform(lambda a: note(a).sum())(jnp.ones(1))
    assert seen == [True, True, True, False]
