"""Many outputs, queries, gates and offsets beside what else the library has."""

import jax
import numpy as np
import optax
import pytest
from scipy.sparse import csr_array
from scipy.special import expit, softmax

import ekf_jax as ej
from tests.layers.literal import DIM, KINDS, OUTPUTS, STEPS, found, literal, prior, rows, without
from tests.support import SIZE, STREAM, Descent, OwnEKF, close, study, with_path

slow = pytest.mark.slow
CLASSES, GAUSSIAN = ej.families.multinomial(OUTPUTS), ej.families.gaussian(0.5, outputs=OUTPUTS)


def plain(name):
    return without(rows(name), "gates", "offsets", "queries")


@pytest.mark.parametrize("is_timed", [False, pytest.param(True, marks=slow)])
def test_single_steps_and_a_saved_state_go_on_as_one_run_does(is_timed, tmp_path):
    learner, given = KINDS["outputs"].make(**prior("outputs"), gate=0.9), rows("outputs")
    given |= {"times": np.arange(STEPS) ** 1.5} if is_timed else {}
    whole = ej.run(learner, **given)
    first = ej.run(learner, **{key: a[:60] for key, a in given.items()})
    ej.save(tmp_path / "saved", (learner, first))
    learner, fit = ej.load(tmp_path / "saved")
    close(fit.answers, whole.answers[:60])
    state = fit.state
    for t in range(60, 70):
        x, y, weight, gate, offset = (
            given[key][t] for key in ("X", "y", "weights", "gates", "offsets")
        )
        further = {"gate": gate, "offset": offset, "time": given["times"][t] if is_timed else None}
        close(learner.predict(state, x, **further), whole.logits[t])
        state = learner.update(state, x, y, weight, **further)
        reader = learner if is_timed else learner.without_drift()
        close(reader.predict(state, given["queries"][t]), whole.answers[t])
    close(state, whole.state)


@slow
def test_trials_and_the_callers_vmap():
    trials = jax.tree.map(lambda *a: np.stack(a), *(rows("softmax", seed) for seed in range(3)))
    expected = literal("softmax", {"gate": 0.8}, **rows("softmax", 2))
    mapped = jax.vmap(lambda gate, given: ej.run(KINDS["softmax"].make(gate=gate), **given))
    for fit in (
        ej.run(KINDS["softmax"].make(gate=0.8), **trials),
        mapped(np.array([1, 0, 0.8]), trials),
    ):
        close([a[2] for a in found(fit)], expected)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "learner",
    [ej.ekf(family=CLASSES), ej.ogd(family=CLASSES), ej.ftl(family=CLASSES)],
    ids=["ekf", "ogd", "ftl"],
)
def test_one_hot_labels_are_class_numbers(learner):
    given = plain("softmax")
    numbers = np.where(np.isnan(given["y"][:, 0]), np.nan, given["y"].argmax(1))
    one_hot = np.where(np.isnan(given["y"]), np.nan, numbers[:, None] == np.arange(OUTPUTS))
    close(ej.run(learner, **given | {"y": one_hot}), ej.run(learner, **given | {"y": numbers}))


def test_the_full_softmax_filter_with_smoothed_labels_and_offsets():
    given = without(rows("softmax"), "gates", "queries")
    theta, precision = np.zeros(OUTPUTS * DIM), np.eye(OUTPUTS * DIM)
    for x, y, weight, offset, is_kept in zip(*given.values(), strict=True):
        if is_kept and not np.isnan(y[0]):
            H = np.kron(np.eye(OUTPUTS), x)
            p = softmax(H @ theta + offset)
            precision += weight * H.T @ (np.diag(p) - np.outer(p, p)) @ H
            theta += weight * np.linalg.solve(precision, H.T @ (y - p))
    state = ej.run(ej.ekf(family=CLASSES), **given).state
    close((state.theta.ravel(), state.covariance), (theta, np.linalg.inv(precision)))


@slow
@pytest.mark.parametrize("make", [ej.sos, ej.ftl])
def test_the_other_learners_of_gaussian_outputs_are_ridge_regression_too(make):
    expected = literal("outputs", {}, **plain("outputs"))
    fit = ej.run(make(family=GAUSSIAN), **plain("outputs"))
    close((fit.logits, fit.state.theta), expected[::2], 1e-8)


@slow
def test_hindsight_and_late_labels_take_gaussian_outputs():
    X, y = (np.nan_to_num(rows("outputs")[key]) for key in ("X", "y"))
    close(ej.hindsight(X, y, family=GAUSSIAN).theta, np.linalg.lstsq(X, y)[0].T, 1e-6)
    learner, t = KINDS["outputs"].make(), np.arange(STEPS)
    first = ej.run(learner, X[:9], y[:9], times=t[:9], known_at=t[:9] + 2.5)
    rest = ej.run(learner, X[9:], y[9:], times=t[9:], known_at=t[9:] + 2.5, state=first.state)
    close(rest.logits, ej.run(ej.delayed(learner, 2), X, y).logits[9:])
    close(rest.logits[-1], ej.run(learner, X[:-3], y[:-3]).state.theta @ X[-1])


FAMILIES = {
    "poisson": (ej.families.poisson(), np.arange(STEPS) % 4),
    "binomial": (ej.families.binomial(3), np.arange(STEPS) % 4),
    "custom": (ej.families.custom(jax.nn.softplus), np.arange(STEPS) % 2),
}
WITH_OFFSETS = {
    "poisson": lambda mean, variance: ej.ekf(variance, prior_mean=mean, family="poisson"),
    "mixture": lambda mean, variance: ej.averaged(
        ej.mixture([ej.moment_matching(a * variance, prior_mean=mean) for a in (1, 3)])
    ),
    "binomial": lambda mean, variance: ej.iterated_ekf(
        variance, prior_mean=mean, family=FAMILIES["binomial"][0]
    ),
    "custom": lambda mean, variance: ej.ekf(
        variance, prior_mean=mean, family=FAMILIES["custom"][0], form="square_root"
    ),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", WITH_OFFSETS)
def test_an_offset_is_a_feature_whose_coefficient_is_known(name):
    X, offsets = (np.nan_to_num(rows("logistic")[key]) for key in ("X", "offsets"))
    y, make = FAMILIES.get(name, FAMILIES["custom"])[1], WITH_OFFSETS[name]
    known = make(np.eye(DIM + 1)[-1], 1 - np.eye(DIM + 1)[-1])
    expected = ej.run(known, np.column_stack([X, offsets]), y)
    fit = ej.run(make(0.0, 1.0), X, y, offsets=offsets)
    close((fit.logits, fit.losses), (expected.logits, expected.losses), 1e-8)


@slow
@pytest.mark.parametrize("learner", [ej.ogd(0.3, decay=0), ej.from_optax(optax.sgd(0.3))])
def test_descent_with_offsets_on_sparse_rows(learner):
    X, offsets = (np.nan_to_num(rows("logistic")[key]) for key in ("X", "offsets"))
    X, y, theta, logits = X * (X > 0), np.arange(STEPS) % 2, np.zeros(DIM), []
    for x, label, offset in zip(X, y, offsets, strict=True):
        logits.append(theta @ x + offset)
        theta = theta + 0.3 * (label - expit(logits[-1])) * x
    fit = ej.run(learner, csr_array(X), y, offsets=offsets)
    close(fit.logits, np.array(logits))
    close(learner.predict(fit.state, csr_array(X), offset=offsets), X @ theta + offsets)


@slow
def test_sparse_keys_and_queries():
    given = rows("outputs")
    given |= {key: np.maximum(np.nan_to_num(given[key]), 0) for key in ("X", "queries")}
    sparse = given | {key: csr_array(given[key]) for key in ("X", "queries")}
    close(found(ej.run(KINDS["outputs"].make(), **sparse)), literal("outputs", {}, **given))
    diagonal = KINDS["outputs"].make(form="diagonal", process_noise=0.1)
    fit, path = with_path(ej.run, diagonal, **without(sparse, "gates", "queries"))
    assert path.name == "sparse"
    close(fit, ej.run(diagonal, **without(given, "gates", "queries")))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "learner", [Descent(0.1), ej.delayed(ej.ekf(gate=0.9), 1)], ids=["own", "delayed"]
)
def test_any_learner_answers_queries(learner):
    X, y = np.nan_to_num(rows("logistic")["X"]), np.resize([1, -1, 1], STEPS)
    fit = ej.run(learner, X[:-1], y[:-1], queries=X[1:])
    gate = 1 if isinstance(learner, Descent) else 0.9  # The next row meets the next gate too.
    close(gate * fit.answers, ej.run(learner, X, y).logits[1:])


def test_a_study_of_a_gated_shared_filter_has_the_losses_of_its_rows():
    theta = np.random.default_rng(0).normal(size=(OUTPUTS, DIM))
    stream = ej.streams.glm(theta, CLASSES)
    result = study(stream, KINDS["flattened"].make(gate=0.95))
    X, y = map(np.asarray, ej.rows(stream, key=0, trial=1, steps=60))
    targets, ones = np.eye(OUTPUTS)[y.astype(int)], np.ones(60)
    logits = literal("flattened", {"gate": 0.95}, X, targets, ones, ones)[0]
    ratios = softmax(X @ theta.T, 1) / softmax(logits, 1)
    close(result.regret["it"][1, -1], (targets * np.log(ratios)).sum())


@slow
def test_a_sweep_over_gates():
    swept = ej.sweep({"it": ej.ekf}, STREAM, {"gate": [0.5, 1.0]}, **SIZE)
    close(swept.regret["it"][1], study().regret["it"])
    close(swept.regret["it"][0], study(learner=ej.ekf(gate=0.5)).regret["it"])


@pytest.mark.parametrize("fixed", [False, pytest.param(True, marks=slow)])
def test_the_smoother_conditions_the_whole_path_on_all_the_rows(fixed):
    """The gated process is Gaussian, so one solve gives θ at every step."""
    steps, given = 12, without(rows("outputs", steps=17), "queries")
    given = {key: a[:steps] for key, a in given.items()}
    variances, mean = np.array([1, 2, 0.5, 0 if fixed else 1]), prior("outputs")["prior_mean"]
    smoothed = ej.smooth(KINDS["outputs"].make(variances, prior_mean=mean, gate=0.9), **given)
    w = given["weights"] * ~np.isnan(given["y"][:, 0]) / 0.5
    gates = given["gates"] * np.where(w == 0, 1, 0.9)
    kept = [
        [gates[min(s, t) + 1 : max(s, t) + 1].prod() for s in range(steps)] for t in range(steps)
    ]
    P, H = np.kron(kept, np.diag(variances)), np.eye(steps).repeat(DIM, 1) * given["X"].ravel()
    gain = (P @ H.T[:, w > 0]) @ np.linalg.inv(H[w > 0] @ P @ H[w > 0].T + np.diag(1 / w[w > 0]))
    residuals = (given["y"] - given["offsets"] - given["X"] @ mean.T)[w > 0]
    close(smoothed.theta, mean + (gain @ residuals).reshape(steps, DIM, -1).swapaxes(1, 2))
    after = (P - gain @ H[w > 0] @ P).reshape(steps, DIM, steps, DIM)
    close(smoothed.covariance, np.einsum("titj->tij", after))
    assert smoothed.ok


@slow
def test_a_gate_is_tuned_within_its_range():
    X, y = np.ones((STEPS, 1)), np.arange(STEPS) // 15 % 2
    tuned = ej.tune(lambda gate: ej.ekf(10.0, gate=gate), {"gate": 0.999}, X, y, steps=60)
    grid = [ej.run(ej.ekf(10.0, gate=gate), X, y).losses.mean() for gate in np.linspace(0, 1, 51)]
    assert tuned.losses.min() < min(grid) + 1e-3


@pytest.mark.parametrize(
    "learner",
    [
        KINDS["softmax"].make(),
        pytest.param(ej.ekf(family=CLASSES), marks=slow),
        pytest.param(ej.mixture([KINDS["flattened"].make(p) for p in (1, 5)]), marks=slow),
    ],
    ids=["shared", "full", "mixture"],
)
def test_the_probabilities_of_several_classes_are_near_those_of_draws(learner):
    X = 4 * rows("softmax")["X"][:8]
    state = ej.run(learner, X[:5] / 3, [0, 1, 2, 0, 0]).state
    draws = np.asarray(ej.uncertainty.sample(state, jax.random.key(0), 40_000))
    close(draws.var(0), state.variances, 0.05)
    expected, chances = softmax(draws @ X.T, 1).mean(0).T, ej.uncertainty.probability(state, X)
    close(chances.sum(1), np.ones(8))
    assert (
        abs(chances - expected).max() < 0.01 < abs(softmax(X @ state.theta.T, 1) - expected).max()
    )
    if not hasattr(state, "is_shared"):
        close(np.diag(state.covariance), state.variances.ravel())


@slow
@pytest.mark.parametrize("options", [{}, {"drift": True}, {"sparse": True}], ids=str)
def test_auto_gives_the_probabilities_of_several_classes(options):
    X, learner = np.nan_to_num(rows("softmax")["X"]), ej.auto(family=CLASSES, **options)
    state = ej.run(learner, X, X[:, :OUTPUTS].argmax(1)).state
    close(ej.uncertainty.probability(state, X), softmax(learner.predict(state, X), 1), 0.06)


def changed(name, key, row, value):
    given = rows(name)
    given[key][row] = value
    return given


@pytest.mark.parametrize(
    ("name", "given", "words"),
    [
        ("outputs", changed("outputs", "gates", 8, 1.5), r"gates must be in \[0, 1\]; got 1.5"),
        ("outputs", changed("outputs", "gates", 3, np.nan), "gates must be in"),
        ("outputs", changed("outputs", "offsets", 3, np.inf), "offsets must be finite"),
        ("outputs", changed("outputs", "queries", 3, np.nan), "queries.* row 3"),
        ("outputs", changed("outputs", "y", (8, 1), np.nan), "all finite, or else all NaN"),
        ("softmax", changed("softmax", "y", 8, 0), "probabilities that sum to 1"),
    ],
)
def test_a_bad_value_raises_or_under_jit_clears_ok(name, given, words):
    with pytest.raises(ValueError, match=words):
        ej.run(KINDS[name].make(), **given)
    assert not jax.jit(ej.run)(KINDS[name].make(), **given).ok


class OwnClasses(Descent):
    family = CLASSES

    def init(self, dim):
        return {"w": np.zeros((OUTPUTS, dim))}

    def update(self, state, x, y):
        return state


X, Y, ONES = np.ones((5, DIM)), np.full((5, OUTPUTS), 1 / OUTPUTS), np.ones(5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ej.ekf(gate=1.1), r"gate must be in \[0, 1\]"),
        (lambda: ej.families.gaussian(outputs=0), "outputs must be"),
        (lambda: ej.run(ej.ekf(family=GAUSSIAN), X, ONES), r"y must have shape \(5, 3\)"),
        (lambda: ej.run(ej.ekf(family=CLASSES), X, X), r"\(5,\) or \(5, 3\)"),
        (lambda: ej.run(ej.ekf(family=CLASSES), X, Y, offsets=ONES), "offsets must have shape"),
        (lambda: ej.run(ej.ekf(), X, ONES, queries=Y), "queries must have shape"),
        (lambda: ej.run(ej.sos(), X, ONES, offsets=ONES), "takes no offsets"),
        (lambda: ej.run(OwnEKF(1.0), X, ONES, gates=ONES), "takes no gates"),
        (lambda: ej.run(ej.ekf(), X, ONES, gates=ONES, times=ONES, known_at=ONES), "take gates="),
        (lambda: ej.ogd().update(ej.ogd().init(DIM), X[0], 1, gate=0.5), "takes no gates"),
        (lambda: ej.ekf().predict(ej.ekf().init(DIM), X, offset=1.0), "the logit's shape"),
        (lambda: ej.ekf(np.ones(12), family=GAUSSIAN).init(DIM), "there are 4 parameters"),
        (lambda: ej.moment_matching(family=CLASSES), 'form="shared"'),
        (lambda: ej.iterated_ekf(family=GAUSSIAN), "outputs="),
        (lambda: ej.custom_filter(max, family=GAUSSIAN), "outputs="),
        (lambda: ej.ekf_optimiser(family=CLASSES, form="shared"), 'no form="shared"'),
        (lambda: study(ej.streams.glm(X[:3], GAUSSIAN), ej.ekf(family=GAUSSIAN)), "outputs="),
        pytest.param(lambda: ej.run(OwnClasses(1.0), X, Y), "soft labels need", marks=slow),
        pytest.param(lambda: ej.run(ej.auto(family=CLASSES), X, Y), "no soft labels", marks=slow),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()
