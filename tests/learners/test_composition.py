"""Every wrapper over every kind of learner, by every hook: a literal loop's numbers, or a refusal.

A new wrapper goes in `WRAPPERS`, and a new hook gets a check that `covers` it. Tests hold to that.
"""

import dataclasses
import functools
import inspect
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse import csr_array

import ekf_jax as ej
from ekf_jax.learners.composite import Composite, Wrapper
from ekf_jax.learners.hooks import HOOKS
from tests.learners import literal_wrappers as literal
from tests.support import close, with_path

STEPS, DIM = 12, 4
_random = np.random.default_rng(0)
# The last column is 0, as a feature that is added later has been.
X = (1 + _random.normal(size=(STEPS, DIM))) * (_random.random((STEPS, DIM)) < [0.9, 0.6, 0.4, 0])
TIMES = _random.exponential(size=STEPS).cumsum()
WEIGHTS = np.array([1, 0.5, 1, 0, 2, 1, 1, 1, 1.5, 1, 1, 1])
CLASSES = np.array([0, 2, 1, 1, 0, np.nan, 2, 2, 0, 1, 0, 2])
THREE = ej.families.multinomial(3)


class Line(NamedTuple):
    theta: jax.Array
    bias: jax.Array


class WithBias(NamedTuple):
    """Three methods, and an intercept by another name."""

    rate: float

    def init(self, dim):
        return Line(jnp.zeros(dim), jnp.zeros(()))

    def predict(self, state, x):
        return state.theta @ x + state.bias

    def update(self, state, x, y, weight=1.0):
        step = self.rate * weight * y * jax.nn.sigmoid(-y * self.predict(state, x))
        return Line(state.theta + step * x, state.bias + step)


class Weights(NamedTuple):
    theta: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Fading(ej.Learner):
    """It writes the three optional methods and nothing more, and drifts only by `times=`."""

    rate: float
    family = ej.families.logistic()

    def start(self, dim, horizon, dtype):
        return Weights(jnp.zeros(dim, dtype))

    def step(self, state, x, target, weight):
        residual = self.family.residual(self.logit(state, x), target)
        return Weights(state.theta + self.rate * weight * residual * x)

    def elapse(self, state, gap):
        return Weights(state.theta * jnp.exp(-0.2 * gap.time))

    def coefficient_arrays(self, state):
        return [state.theta]

    def with_features(self, state, dim):
        return Weights(jnp.pad(state.theta, (0, dim - len(state.theta))))


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class FadingByRows(Fading):
    """Its hooks are written for one member, and would go wrong on several that are stacked."""

    time_of_a_row: float = 1.0

    def step(self, state, x, target, weight):
        faded = state.theta * jnp.exp(-0.2 * self.time_of_a_row * (weight != 0))
        return super().step(Weights(faded), x, target, weight)

    def without_drift(self):
        return dataclasses.replace(self, time_of_a_row=0.0)

    def feature_count(self, state):
        return len(state.theta)


class Kind(NamedTuple):
    """A learner of one number, with its literal loop if it is a wrapper, and what it can do."""

    make: object
    can: str
    literally: object = None


def drifting(h):
    return ej.ekf(h, form="diagonal", process_noise=0.1)


KINDS = {
    "ekf": Kind(ej.ekf, "belief grow gates offsets"),
    "drifting": Kind(drifting, "belief drift by_rows sparse gates offsets"),
    "sos": Kind(ej.sos, "belief keep_rows"),
    "ftl": Kind(ej.ftl, "keep_rows any_weight"),
    "classes": Kind(lambda h: ej.ekf(h, family=THREE), "belief classes gates offsets"),
    "three_methods": Kind(WithBias, "hard_labels uncounted"),
    "fading": Kind(Fading, "drift sparse grow"),
    "fading_by_rows": Kind(FadingByRows, "drift by_rows sparse grow"),
    "two_clocks": Kind(
        lambda h: ej.mixture([Fading(h), drifting(h)]),
        "drift by_rows sparse",
        lambda alone, h: literal.Mixed(alone(Fading(h)), alone(drifting(h))),
    ),
    "delayed": Kind(
        lambda h: ej.delayed(drifting(h), 1),
        "belief drift by_rows",
        lambda alone, h: literal.Delayed(alone(drifting(h)), 1),
    ),
    "auto": Kind(lambda _: ej.auto(), "grow"),
    "sparse_auto": Kind(lambda _: ej.auto(sparse=True, drift=True), "drift by_rows sparse grow"),
    "softmax": Kind(lambda _: ej.auto(family=THREE), "classes grow hard_labels"),
    "one_vs_rest": Kind(lambda _: ej.auto(drift=True, family=THREE), "classes drift by_rows grow"),
}


def beside_descent(make):
    return ej.mixture([it := make(1.0), ej.ogd(family=getattr(it, "family", "logistic"))])


# Each is made of a learner's factory; its literal loop, of the factories of that learner's and of
# gradient descent's. The last entry names what the wrapper cannot do, whatever is inside it.
WRAPPERS = {
    "averaged": (
        lambda it: ej.averaged(it(1.0)),
        lambda it, _: literal.Averaged(it(1.0)),
        "sparse gates",
    ),
    "delayed": (
        lambda it: ej.delayed(it(1.0), 2),
        lambda it, _: literal.Delayed(it(1.0), 2),
        "sparse gates offsets",
    ),
    "batched": (
        lambda it: ej.delayed(it(1.0), batch=3),
        lambda it, _: literal.Batched(it(1.0), 3),
        "sparse gates offsets",
    ),
    "stacked": (
        lambda it: ej.mixture([it(1.0), it(0.3)]),
        lambda it, _: literal.Mixed(it(1.0), it(0.3)),
        "",
    ),
    "mixed": (
        beside_descent,
        lambda it, descent: literal.Mixed(it(1.0), descent()),
        "belief grow any_weight gates",
    ),
    "policy": (lambda it: ej.bandits.greedy(it(1.0)), lambda it, _: it(1.0), "gates offsets"),
}


class Pair:
    """One wrapper around one kind of learner."""

    def __init__(self, wrapper, kind):
        self.wrap, self._literally, cannot = WRAPPERS[wrapper]
        self.kind = KINDS[kind]
        self.learner = self.wrap(self.kind.make)
        self.can = set(self.kind.can.split()) - set(cannot.split())
        self.is_counted = "uncounted" not in self.can or wrapper in ("averaged", "mixed")
        self.classes = 3 if "classes" in self.can else 2
        self.y = CLASSES if self.classes == 3 else np.minimum(CLASSES, 1)

    def literal(self, times=None):
        """The literal loop's logits, and its last θ."""
        alone = functools.partial(literal.Alone, dim=DIM, horizon=STEPS, is_timed=times is not None)

        def inner(h):
            make, _, literally = self.kind
            return literally(alone, h) if literally else alone(make(h))

        family = THREE if self.classes == 3 else "logistic"
        model = self._literally(inner, lambda: alone(ej.ogd(family=family)))
        return literal.run(model, X, self.y, WEIGHTS, self.classes, times), model.line()[0]

    def run(self, X=X, **options):
        return ej.run(self.learner, X, self.y, weights=WEIGHTS, **options)

    def shapes(self, learner=None):
        return jax.eval_shape(lambda: (learner or self.learner).init(DIM, horizon=STEPS))


CHECKS = {}


def covers(*hooks):
    def register(check):
        CHECKS[check] = hooks
        return check

    return register


@covers("start", "step", "logit", "belief", "is_sound")
def rows_are_learnt(pair):
    fit, (logits, theta) = pair.run(), pair.literal()
    close(fit.logits, logits, 1e-7)
    assert fit.ok

    @jax.jit
    def read(learner, state):
        *others, last = learner.inner_states(state)
        broken = jax.tree.map(lambda a: a * np.nan if a.dtype.kind == "f" else a, last)
        belief = learner.belief(state)
        is_sound = learner.is_sound(learner.with_inner_states(state, [*others, broken]))
        return None if belief is None else belief.theta, is_sound

    believed, is_sound = read(pair.learner, fit.state)
    assert not is_sound
    assert (believed is not None) == ("belief" in pair.can)
    if believed is not None:  # An average's belief is that of the filter inside it.
        close(believed, fit.state.inner.theta if hasattr(fit.state, "count") else theta, 1e-7)


@covers("drifts", "elapse", "without_drift")
def time_passes(pair):
    assert pair.learner.drifts == ("drift" in pair.can)
    if pair.learner.drifts:
        close(pair.run(times=TIMES).logits, pair.literal(TIMES)[0], 1e-7)
    else:
        assert pair.learner.without_drift() is pair.learner


@covers("coefficient_arrays", "drifts_by_rows", "elapse_rows")
def sparse_rows_are_learnt(pair):
    assert pair.learner.drifts_by_rows == ("by_rows" in pair.can)
    assert (pair.learner.coefficient_arrays(pair.shapes()) is not None) == ("sparse" in pair.can)
    for times in [None, TIMES][: 1 + ("sparse" in pair.can)]:
        fit, path = with_path(pair.run, csr_array(X), times=times)
        close(fit.logits, pair.literal(times)[0], 1e-7)
        assert (path.name == "sparse") == ("sparse" in pair.can)


@covers("with_features", "feature_count")
def features_are_added(pair):
    learner = pair.learner
    assert learner.feature_count(pair.shapes()) == (DIM if pair.is_counted else None)
    widen = jax.jit(lambda learner, state: learner.with_features(state, DIM))
    if "grow" in pair.can:
        close(widen(learner, pair.run(X[:, :-1]).state), pair.run().state, 1e-7)
    else:
        with pytest.raises(ValueError, match=r"(EKF|SOS|FTL|OGD|ThreeMethods) cannot take more"):
            widen.eval_shape(learner, pair.shapes())


@covers("without_trend")
def the_trend_is_left_out(pair):
    # None of these kinds has a trend to lose. The sparse learner's tests wrap one that has.
    state = pair.run().state
    close(pair.learner.without_trend(state), state, 0)


@covers("continuing")
def states_go_on(pair):
    # Several classes were once all learnt against the rest, and such states go on in that way.
    earlier = pair.wrap(lambda h: getattr(it := pair.kind.make(h), "apart", it))
    shapes = pair.shapes(earlier)
    assert jax.tree.flatten(pair.shapes(pair.learner.continuing(shapes))) == jax.tree.flatten(
        shapes
    )
    with pytest.raises(ValueError, match="state does not fit this learner"):
        pair.run(state=ej.ekf().init(DIM))


@covers("kept_rows", "check_cost", "check_rows", "takes_any_weight")
def limits_are_passed_on(pair):
    learner = pair.learner
    horizons = {horizon for _, horizon in learner.kept_rows(pair.shapes())}
    assert horizons == ({STEPS} if "keep_rows" in pair.can else set())
    assert learner.takes_any_weight == ("any_weight" in pair.can)
    for ability, error, words, check in [
        ("keep_rows", ej.TooLargeError, "SOS|FTL", lambda: learner.check_cost(DIM, 10**9)),
        ("hard_labels", ValueError, "soft", lambda: learner.check_rows(np.array([0.5]), [1])),
    ]:
        if ability in pair.can:
            with pytest.raises(error, match=words):
                check()
        else:
            check()


@covers("row_inputs", "gated", "with_offset")
def gates_and_offsets_are_taken_or_refused(pair):
    """Their numbers are checked in `tests/layers`."""
    given = {"gates": np.ones(STEPS), "offsets": np.zeros((STEPS, *pair.learner.family.shape))}
    for name, values in given.items():
        run = functools.partial(pair.run, **{name: values})
        if name in pair.can:
            assert jax.eval_shape(run).logits.shape == given["offsets"].shape
        else:
            with pytest.raises(ValueError, match=f"takes no {name}"):
                run()


@covers("with_key")
def a_key_changes_nothing(pair):
    """None of these kinds draws at random. `tests/studies/test_keys.py` wraps one that does."""
    assert pair.learner.with_key(jax.random.key(0)) is pair.learner


@covers("block_rule", "refit_rule", "is_textbook_ekf")
def no_shortcut_goes_round_the_wrapper(pair):
    shapes = pair.shapes()
    assert (pair.learner.block_rule(shapes), pair.learner.refit_rule(shapes)) == (None, None)
    assert not pair.learner.is_textbook_ekf()


# In the quick suite, each wrapper comes once.
QUICK = {
    ("averaged", "three_methods"),
    ("delayed", "ekf"),
    ("batched", "fading"),
    ("stacked", "fading"),
    ("mixed", "fading_by_rows"),
    ("policy", "ekf"),
}
COSTLY_KINDS = "auto", "sparse_auto", "softmax", "one_vs_rest"
COSTLY_BUT_RUN = {("averaged", "auto"), ("averaged", "sparse_auto"), ("stacked", "softmax")}


def pairs():
    for kind in KINDS:
        for wrapper in WRAPPERS:
            if wrapper == "policy" and "classes" in KINDS[kind].can:
                continue
            is_further = kind in COSTLY_KINDS and (wrapper, kind) not in COSTLY_BUT_RUN
            mark = pytest.mark.exhaustive if is_further else pytest.mark.slow
            yield pytest.param(wrapper, kind, marks=[] if (wrapper, kind) in QUICK else [mark])


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
@pytest.mark.parametrize(("wrapper", "kind"), [*pairs()])
def test_a_wrapper_composes(wrapper, kind, check):
    check(Pair(wrapper, kind))


@pytest.mark.parametrize("kind", [name for name in KINDS if "classes" in KINDS[name].can])
def test_a_policy_refuses_several_classes(kind):
    with pytest.raises(ValueError, match="logistic family, not the multinomial"):
        Pair("policy", kind)


def test_every_hook_is_listed_and_checked():
    of_users = {"init", "predict", "update"}
    declared = {name for base in ej.Learner.__mro__ for name in vars(base) if name[0] != "_"}
    assert sorted(hook.name for hook in HOOKS) == sorted(declared - of_users)
    assert {name for names in CHECKS.values() for name in names} == declared - of_users


def test_every_composite_is_among_them():
    def descendants(base):
        return {base, *(cls for sub in base.__subclasses__() for cls in descendants(sub))}

    made = [make(ej.ekf) for make, _, _ in WRAPPERS.values()] + [
        k.make(1.0) for k in KINDS.values()
    ]
    ours = {cls for cls in descendants(Composite) if cls.__module__.startswith("ekf_jax")}
    # The policies differ only in how they pick an arm.
    wanted = ours - descendants(ej.bandits.Policy) - {Composite, Wrapper}
    assert wanted <= set(map(type, made))


def test_an_author_sees_four_methods_and_three_optional_ones():
    shown = [name for name in vars(ej.Learner) if name[0] != "_"]
    assert shown[3:7] == ["start", "step", "logit", "is_sound"]
    assert shown[7:] == ["elapse", "coefficient_arrays", "with_features"]
    assert all(f"`{name}`" in inspect.getdoc(ej.Learner) for name in shown)
