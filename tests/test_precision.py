"""No public call, nor its gradient, leaves a product at the precision that a GPU takes for TF32."""

import inspect
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ekf_jax as ej
from ekf_jax.executor.path import forcing
from tests.support import ROOT, OwnEKF, as_on_a_gpu

pytestmark = pytest.mark.default_jax
DIM, KEY = 13, 0  # Shorter products may be written out as sums.
X = np.random.default_rng(0).normal(size=(40, DIM)).astype("float32")
y, THETA = X[:, 0] > 0, np.linspace(-1, 1, DIM)
THREE, OUTPUTS = ej.families.multinomial(3), ej.families.gaussian(outputs=3)


def numbers_of(result):
    return result.regret, result.mean("it"), result.estimate("it").high, result.slope("it")


def stepped(learner, X, **further):
    """A run, and a single step after it."""
    labels = X[:, :3] if learner.family is OUTPUTS else y.astype(int)
    fit = ej.run(learner, X, labels, horizon=41, **further)
    return fit, learner.predict(fit.state, X), learner.update(fit.state, X[0], labels[0])


def read(learner, h, X):
    """All that can be asked of a state."""
    state = jax.tree.map(lambda a: a * h if a.dtype.kind == "f" else a, learner.init(DIM))
    names = "theta", "intercept", "covariance", "variances"
    return [
        [getattr(state, name, None) for name in names],
        (state.logit_moments(X[0]), state.sample(jax.random.key(0), 2)),
        (ej.uncertainty.probability(state, X), ej.uncertainty.logit_variance(state, X)),
        (ej.uncertainty.logit_interval(state, X), ej.uncertainty.theta_interval(state)),
        ej.uncertainty.sample(state, jax.random.key(0), 2),
    ]


def studied(learner, stream=None, **options):
    stream = ej.streams.logistic(THETA) if stream is None else stream
    return numbers_of(ej.study({"it": learner}, stream, key=KEY, trials=2, steps=40, **options))


def drawn(*streams):
    return [ej.rows(stream, key=KEY, trial=0, steps=3) for stream in streams]


def played(policy, X):
    choice = policy.choose(state := policy.init(DIM), X[:4], jax.random.key(0))
    return (
        choice,
        policy.update(state, X[0], 1.0),
        studied(jax.lax.stop_gradient(policy), ej.bandits.arms(THETA, 4)),
    )


def optimised(h, X):
    optimiser = ej.ekf_optimiser(h)
    inputs = {"logit_fn": lambda theta: X @ theta, "all_params": X[0]}
    return optimiser.update(X[0], optimiser.init(X[0]), X[0], **inputs)


def believed(h, X, **options):
    belief = (
        ej.Gaussian.of(X[0], h, **options).absorb(X[1], h, h).absorb(X[:3], X[0, :3] ** 2, X[1, :3])
    )
    return belief.logit_moments(X[2]), belief.covariance, belief.sample(jax.random.key(0), 2)


def in_blocks(learner, X, **further):
    with forcing("blocks"):
        return stepped(learner, X, **further)


def smoothed(h, X):
    return ej.smooth(ej.ekf(process_noise=h), X, y)


def own_terms(logit, variance, target):
    return 1 / (4 + variance), target - jax.nn.sigmoid(logit)


def sparse(X):
    return ej.sparse(np.tile(np.arange(3), (len(X), 1)), X[:, :3], DIM)


# Each takes a positive number and the features, and is differentiated in both.
CALLS = {
    "ekf": lambda h, X: (stepped(ej.ekf(h), X), read(ej.ekf(), h, X), believed(h, X)),
    "mixtures": lambda h, X: read(ej.mixture([ej.ekf(), ej.ekf(2.0)]), h, X),
    "auto": lambda h, X: read(ej.auto(), h, X),
    "auto of classes": lambda h, X: read(ej.auto(family=THREE), h, X),
    "blocks": lambda h, X: in_blocks(ej.ekf(h, process_noise=h), X, queries=X),
    "layer": lambda h, X: in_blocks(ej.ekf(h, family=OUTPUTS), X, queries=X, gates=X[:, 0] ** 2),
    "plain": lambda h, X: stepped(ej.ekf(h), X, fast=False, diagnostics=ej.diagnostics()),
    "study": lambda h, X: studied(ej.ekf(h)),
    "retrospect": lambda h, X: (ej.hindsight(X, y), ej.hindsight(X, y, radius=h), smoothed(h, X)),
    "optimiser": optimised,
}
FURTHER_CALLS = {
    "beliefs": lambda h, X: [
        believed(h, X, form="square_root"),
        believed(h, X, form="diagonal"),
        believed(h, X, form="low_rank", rank=2),
        read(ej.ekf(family=THREE), h, X),
        read(ej.ekf(family=THREE, form="shared"), h, X),
        read(ej.auto(sparse=True), h, X),
    ],
    "square root": lambda h, X: stepped(ej.ekf(h, form="square_root", process_noise=h), X),
    "low rank": lambda h, X: stepped(ej.ekf(h, form="low_rank", rank=2, forgetting=0.9), X),
    "forgetting": lambda h, X: stepped(ej.ekf(h, forgetting=h, compensated=True), X),
    "times": lambda h, X: ej.run(ej.ekf(process_noise=h), X, y, times=jnp.arange(40.0)),
    "sparse": lambda h, X: ej.run(ej.ekf(h, form="diagonal"), sparse(X), y),
    "softmax": lambda h, X: stepped(ej.ekf(h, family=THREE), X),
    "shared softmax": lambda h, X: in_blocks(ej.moment_matching(h, family=THREE, form="shared"), X),
    "families": lambda h, X: [
        stepped(ej.ekf(family=family), X)
        for family in (
            ej.families.poisson(),
            ej.families.binomial(3),
            ej.families.custom(jax.nn.softplus),
        )
    ],
    "run of auto": lambda h, X: stepped(ej.auto(drift=True), X),
    "blocks of auto": lambda h, X: in_blocks(ej.auto(), X),
    "run of auto of classes": lambda h, X: stepped(ej.auto(family=THREE), X),
    "sos": lambda h, X: (stepped(ej.sos(h), X), stepped(ej.sos(h, tolerance=0.1), X)),
    "leaders": lambda h, X: (stepped(ej.ftl(h), X), stepped(ej.lazy_ftl(h), X)),
    "variants": lambda h, X: [
        stepped(learner, X)
        for learner in (
            ej.moment_matching(h, family=ej.families.logistic()),
            ej.iterated_ekf(h),
            ej.truncated_ekf(h),
            ej.custom_filter(own_terms, h),
        )
    ],
    "rivals": lambda h, X: [stepped(rival, X) for rival in (ej.ons(h), ej.ftal(h), ej.aioli(h))],
    "first order": lambda h, X: [stepped(it, X) for it in (ej.ogd(h), ej.from_optax(optax.sgd(h)))],
    "wrappers": lambda h, X: [
        stepped(ej.mixture([ej.averaged(ej.ekf(h)), ej.delayed(ej.ekf(h), 2)]), X),
        ej.run(OwnEKF(h), X, y),
    ],
    "sweep": lambda h, X: numbers_of(
        ej.sweep(
            {"it": lambda v: ej.ekf(v * h)},
            ej.streams.logistic(X[0]),
            {"v": [1.0, 2.0]},
            comparator=ej.comparator(radius=1.0),
            key=KEY,
            trials=2,
            steps=9,
        )
    ),
    "streams": lambda h, X: drawn(
        ej.streams.logistic(X[0], "gaussian", covariance=h * np.eye(DIM - 1), correlation=0.5),
        ej.streams.glm(X[:3], THREE),
        ej.streams.misspecified([THETA, THETA**2]),
        ej.streams.drifting(X[0], h),
        ej.streams.switching(X[:2], 2),
        ej.streams.replay(np.eye(DIM), y[:DIM]),
        ej.streams.constant(X[0]),
        ej.streams.alternating(X[0]),
        ej.streams.separable(X[0]),
    ),
    "adversary": lambda h, X: studied(ej.ekf(h), ej.streams.adaptive(DIM)),
    "policies": lambda h, X: [
        played(make(ej.ekf(h)), X)
        for make in (ej.bandits.greedy, ej.bandits.thompson, ej.bandits.ucb, ej.bandits.inverse_gap)
    ],
    "rival policies": lambda h, X: [
        played(it(h), X) for it in (ej.bandits.glb_omd, ej.bandits.ecolog)
    ],
}
# These compute in float64, in one dimension, or no product at all.
WITHOUT_PRODUCTS = r"""ej\.(bounds|plots|sklearn|drivers|executor)\.|.*\.[A-Z_]\w*$
|ej\.(save|load|paths_taken|bayes|streams\.turning|streams\.hazan_koren_levy)$"""


def products(module):
    """The precisions of a module's products in float32."""
    lines = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    return ["HIGHEST" if "HIGHEST" in line else line for line in lines if "f32" in line]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "name", [*CALLS, *(pytest.param(name, marks=pytest.mark.exhaustive) for name in FURTHER_CALLS)]
)
def test_a_call_and_its_gradient_lowered_for_cuda(name):
    def total(h, X):
        leaves = jax.tree.leaves((CALLS | FURTHER_CALLS)[name](h, X))
        return sum(jnp.sum(a) for a in leaves if jnp.issubdtype(jnp.result_type(a), jnp.floating))

    def both(h, X):
        return total(h, X), jax.value_and_grad(total, (0, 1))(h, X)

    module = jax.jit(both).trace(0.5, X).lower(lowering_platforms=("cuda",)).as_text()
    assert set(products(module)) == {"HIGHEST"}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("platform", ["tpu", "rocm"])
def test_other_accelerators_take_chunks_at_full_precision(platform):
    with ej.paths_taken() as paths:
        traced = jax.jit(lambda h: studied(ej.ekf(h))).trace(0.5)
        module = traced.lower(lowering_platforms=(platform,)).as_text()
    assert (paths[0].name, set(products(module))) == ("chunks", {"HIGHEST"})


@pytest.mark.parametrize(
    ("make", "cause"),
    [(ej.streams.misspecified, "known thetas"), (lambda X: ej.streams.replay(X, y), "outside jit")],
)
def test_the_streams_that_have_no_gradient_say_so(make, cause):
    with pytest.raises(ValueError, match=cause):
        jax.eval_shape(make, X)


@pytest.mark.slow
def test_all_that_tuning_a_covariance_compiles(tmp_path):
    """`tune` cannot be traced, so its programs are read from JAX's dump."""
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        with as_on_a_gpu(None):
            ej.tune(ej.ekf, {"prior_variance": np.eye(DIM)}, X, y, steps=1)
    finally:
        jax.config.update("jax_dump_ir_to", "")
    (descent,) = tmp_path.glob("*descend*compile.mlir")
    assert set(products(descent.read_text())) == {"HIGHEST"}


def test_every_public_call_is_tried():
    listed = re.findall(
        r"^\| `(ej\.[\w.]+)`", (ROOT / "docs/reference.md").read_text("utf-8"), re.M
    )
    tried = re.findall(r"ej\.[\w.]+", inspect.getsource(sys.modules[__name__]))
    untried = [name for name in listed if name not in tried]
    assert [name for name in untried if not re.match(WITHOUT_PRODUCTS, name, re.VERBOSE)] == []
