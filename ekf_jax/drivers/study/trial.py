"""One trial of a study: draw a row, predict it, learn from it, and add up the regret.

In a bandit's round, the policy chooses the row among the arms.
"""

import dataclasses
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ekf_jax.core.keys import as_key, with_keys_as_words, with_keys_restored
from ekf_jax.core.pytree import added, node, static
from ekf_jax.drivers.comparator import Comparator
from ekf_jax.drivers.diagnostics import Diagnostics, Extremes, assumptions
from ekf_jax.drivers.study.metrics import PREFIX, Metrics, parts_at_a_checkpoint, parts_of_a_row
from ekf_jax.drivers.study.record import Recorder
from ekf_jax.learners.baselines.bayes import Bayes, has_one_loss
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.driver_hooks import State
from ekf_jax.learners.states import seeded
from ekf_jax.learners.wrappers.policy import Policy
from ekf_jax.numerics.arithmetic import Sum
from ekf_jax.numerics.family import observe
from ekf_jax.numerics.history import History
from ekf_jax.numerics.noise import Noise, derived_seed, pairs_for, uniform_pairs, unpair
from ekf_jax.streams.protocol import Row, StreamSource, StreamState

# Counters that no step uses, for the keys of a trial's other randomness.
_STREAM_KEY, _SAMPLE_KEY, _BAYES_KEY, _POLICY_KEY = (2**32 - n for n in (1, 2, 3, 4))
_SAMPLES = 1024


@node
class Setup:
    """The settings of a trial.

    Without a learner, the rows are kept, for `bayes` or for hindsight. Only a setup that makes the
    fit in hindsight has its `comparator`.
    """

    learner: Learner | None
    source: StreamSource
    diagnostics: Diagnostics | None
    hindsight: bool = static()
    bayes: Bayes | None = None
    recorder: Recorder | None = None
    metrics: Metrics | None = None
    comparator: Comparator | None = None

    @property
    def entry(self) -> Learner | Bayes | None:
        """What the user named in the study."""
        return self.bayes if self.learner is None else self.learner

    @property
    def draws(self) -> int:
        """The number of uniforms in a step.

        A policy's come after the arms' and the reward's, in whole pairs.

        So all policies meet the same arms and the same luck.
        """
        source = self.source
        if not isinstance(self.learner, Policy):
            return source.draws
        return 2 * pairs_for(source.draws + 1) + self.learner.draws(source.count, source.dim)

    @property
    def diagnostics_keep_rows(self) -> bool:
        return self.diagnostics is not None and self.diagnostics.all_pairs

    @property
    def keeps_rows(self) -> bool:
        """Whether this trial holds the rows, for a conclusion that is drawn from them."""
        return self.learner is None or (self.hindsight and self.source.is_adaptive)


@node
class Trial(Generic[StreamState, State]):
    """The carry of one trial.

    Attributes:
        state: The learner's, with its random keys as words: read it as `learner_state`.
        regret: It lacks the losses that are found only at the end: in hindsight, and of Bayes.
        loss: The learner's total, if `regret` is not that already.
        totals: The sums of users' metrics.
    """

    seed: Array
    next_uniforms: Array  # Drawn a step ahead, so that they are stored and not drawn for each use.
    stream: StreamState
    state: State
    regret: Sum
    expected: Sum | None
    history: History | None
    extremes: Extremes | None
    loss: Sum | None = added(default=None)
    totals: dict[str, Sum] | None = added(default=None)

    @property
    def dtype(self) -> np.dtype:
        return self.regret.value.dtype

    @property
    def learner_state(self) -> State:
        return with_keys_restored(self.state)

    def with_state(self, state: State) -> "Trial":
        return dataclasses.replace(self, state=with_keys_as_words(state))

    def with_added(self, terms: dict[str, Array]) -> "Trial":
        """Add to each sum that the trial keeps. `terms` names them by their fields and labels."""
        sums: dict[str, Any] = {
            name: total.add(terms[name])
            for name in ("regret", "expected", "loss")
            if (total := getattr(self, name)) is not None
        }
        if self.totals is not None:
            sums["totals"] = {label: a.add(terms[label]) for label, a in self.totals.items()}
        return dataclasses.replace(self, **sums)


def seed_for_bayes(seed: Array, checkpoint: Array) -> Array:
    return derived_seed(seed, _BAYES_KEY, checkpoint)


def _draw(
    source: StreamSource[StreamState], stream: StreamState, seed: Array, pairs: Array, t: Array
) -> tuple[StreamState, Row]:
    return source.draw(stream, Noise(unpair(pairs, source.draws), t, seed))


def start(setup: Setup, root: Array, index: Array, horizon: int, dtype: DTypeLike) -> Trial:
    """Begin the trial number `index`. All of its randomness comes from `root` and that number."""
    source, zero = setup.source, jnp.zeros((), dtype)
    seed = derived_seed(root, 0, index)
    stream = source.init(as_key(derived_seed(seed, _STREAM_KEY, 0)), dtype)
    pairs = uniform_pairs(seed, jnp.int32(0), setup.draws, dtype)
    learner = setup.learner
    state = None if learner is None else seeded(learner, seed).start(source.dim, horizon, dtype)
    located = source.comparator(stream, dtype) is not None
    known = located and not source.is_bandit
    known = known and _draw(source, stream, seed, pairs, jnp.int32(0))[1].mean is not None
    watch, summed = setup.diagnostics, () if setup.metrics is None else setup.metrics.summed
    keeps_loss = learner is not None and not (setup.hindsight or source.is_bandit)
    return Trial(
        seed,
        pairs,
        stream,
        with_keys_as_words(state),
        Sum.of(zero),
        Sum.of(zero) if known and learner is not None else None,
        History.empty(source.dim, horizon, source.family, dtype) if setup.keeps_rows else None,
        None if watch is None else watch.start(state, source.dim, horizon, located=located),
        Sum.of(zero) if keeps_loss else None,
        {PREFIX + name: Sum.of(zero) for name, _ in summed} or None,
    )


def step(setup: Setup, trial: Trial, t: Array) -> tuple[Trial, None]:
    return play(setup, trial, t)[0], None


def play(setup: Setup, trial: Trial, t: Array) -> tuple[Trial, Row]:
    """The trial after one more row, and that row."""
    learner, source, family = setup.learner, setup.source, setup.source.family
    pairs, uniforms = (
        trial.next_uniforms,
        uniform_pairs(trial.seed, t + 1, setup.draws, trial.dtype),
    )
    trial = dataclasses.replace(trial, next_uniforms=uniforms)
    if isinstance(learner, Policy):
        return _round(setup, learner, trial, pairs, t)
    stream, row = _draw(source, trial.stream, trial.seed, pairs, t)
    trial, state = dataclasses.replace(trial, stream=stream), trial.learner_state
    if learner is not None:
        logit = learner.logit(state, row.x)
        row = source.respond(row, logit)
    target, weight = observe(family, row.y, jnp.ones_like(row.y))
    if trial.history is not None:
        trial = dataclasses.replace(trial, history=_with_row(trial.history, row.x, target, weight))
    if learner is None:
        if setup.bayes is not None:
            trial = _minus_comparators_loss(setup, trial, row.x, target, weight)
        return trial, row
    learnt = learner.step(state, row.x, target, weight)
    truth, extremes = source.comparator(stream, trial.dtype), trial.extremes
    if extremes is not None and setup.diagnostics is not None:
        extremes = setup.diagnostics.observe(extremes, state.theta, row.x, weight, truth)
    trial = trial.with_added(terms_of_a_row(setup, state, truth, t, row, logit, target, weight))
    return dataclasses.replace(trial.with_state(learnt), extremes=extremes), row


def _round(setup: Setup, policy: Policy, trial: Trial, pairs: Array, t: Array) -> tuple[Trial, Row]:
    """Play one round of a bandit. One uniform decides the reward, whichever arm is played."""
    source, state = setup.source, trial.learner_state
    shared = pairs_for(source.draws + 1)
    uniforms = unpair(pairs[:shared], source.draws + 1)
    stream, arms, logits = source.offer(trial.stream, Noise(uniforms[:-1], t, trial.seed))
    of_policy = unpair(pairs[shared:], policy.draws(*arms.shape))
    noise = Noise(of_policy, t, derived_seed(trial.seed, _POLICY_KEY, 0))
    choice, offer = policy.select_arm(state, arms, jnp.ones(len(arms), bool), noise)
    x, chance = offer.at(choice.arm, arms), source.family.mean(offer.at(choice.arm, logits))
    reward = (uniforms[-1] < chance).astype(x.dtype)
    learnt = policy.step(state, x, reward, weight := jnp.ones_like(reward))
    terms = {"regret": source.family.mean(logits.max()) - chance}
    if setup.metrics is not None:
        parts = parts_of_a_row(state, source.comparator(stream, trial.dtype), t, x, reward, None)
        terms |= setup.metrics.of_a_row(parts, weight)
    trial = trial.with_added(terms).with_state(learnt)
    return dataclasses.replace(trial, stream=stream), Row(x, reward, chance)


def _with_row(history: History, x: Array, target: Array, weight: Array) -> History:
    # A row without a label keeps its place, so that checkpoints count the same rows.
    weight = jnp.maximum(weight, jnp.finfo(x.dtype).tiny)
    # Sums up to a checkpoint mask the later rows' weights, so only there may a bad row show.
    is_finite = jnp.isfinite(x).all()
    return history.append(jnp.where(is_finite, x, 0), target, jnp.where(is_finite, weight, jnp.nan))


def _minus_comparators_loss(
    setup: Setup, trial: Trial, x: Array, target: Array, weight: Array
) -> Trial:
    family, truth = setup.source.family, setup.source.comparator(trial.stream, trial.dtype)
    if setup.hindsight or truth is None:
        return trial
    lost = weight * family.loss(truth @ x, target)
    return dataclasses.replace(trial, regret=trial.regret.add(-lost))


def terms_of_a_row(
    setup: Setup,
    state: object,
    truth: Array | None,
    t: Array,
    row: Row,
    logit: Array,
    target: Array,
    weight: Array,
) -> dict[str, Array]:
    """What the row after t others adds to each of a trial's sums. `truth` is θ*, if it is known."""
    family = setup.source.family
    terms = dict.fromkeys(("loss", "regret"), weight * family.loss(logit, target))
    if truth is not None:
        true_logit = truth @ row.x
        if not setup.hindsight:
            terms["regret"] = weight * family.excess(logit, true_logit, target)
        if row.mean is not None:
            terms["expected"] = weight * family.excess(logit, true_logit, row.mean)
    if setup.metrics is not None:
        parts = parts_of_a_row(state, truth, t, row.x, row.y, logit)
        terms |= setup.metrics.of_a_row(parts, weight)
    return terms


def _fresh_features(source: StreamSource, trial: Trial, t: Array, count: int) -> Array:
    """Draws from the law of the next row, given the past."""

    def one(index: Array) -> Array:
        seed = derived_seed(trial.seed, _SAMPLE_KEY, index)
        return _draw(
            source, trial.stream, seed, uniform_pairs(seed, t, source.draws, trial.dtype), t
        )[1].x

    return jax.vmap(one)(jnp.arange(count))


def snapshot(setup: Setup, trial: Trial, t: Array) -> dict[str, Array]:
    """What is kept at a checkpoint, after t rows."""
    if setup.entry is None:
        return {}
    assert trial.regret.error is not None
    kept = {"regret": trial.regret.value, "rounding": trial.regret.error}
    kept["ok"] = jnp.isfinite(trial.regret.value)
    truth, state = setup.source.comparator(trial.stream, trial.dtype), trial.learner_state
    if setup.learner is None:
        assert setup.bayes is not None
        if setup.metrics is not None and truth is not None:  # They are found at the end.
            kept["true_theta"] = truth
        kept["ok"] &= has_one_loss(setup.bayes.family, setup.source.family)
        return kept
    kept["ok"] &= setup.learner.is_sound(state)
    if setup.recorder is not None:
        kept |= setup.recorder(state)
    if setup.metrics is not None:
        kept |= {label: total.value for label, total in (trial.totals or {}).items()}
        kept |= setup.metrics.of_a_checkpoint(parts_at_a_checkpoint(state, truth, t), trial.dtype)
    if trial.loss is not None:
        kept["loss"] = trial.loss.value
    if trial.expected is not None:
        kept["expected_regret"] = trial.expected.value
    if setup.source.is_bandit:  # Its regret is an expectation already.
        kept["expected_regret"] = trial.regret.value
    if truth is not None and (theta := getattr(state, "theta", None)) is not None:
        theta, truth = jnp.squeeze(theta), jnp.squeeze(truth)
        if theta.shape == truth.shape:  # A user's learner may make other features of the rows.
            kept["squared_error"] = ((theta - truth) ** 2).sum()
    if setup.diagnostics is not None and trial.extremes is not None:
        kept |= trial.extremes.report()
        samples = _SAMPLES if setup.diagnostics.samples is None else setup.diagnostics.samples
        belief = setup.learner.belief(state)
        if samples and belief is not None and setup.source.length is None:
            X = _fresh_features(setup.source, trial, t, samples)
            kept |= assumptions(belief, setup.learner.family, X, (t + 1).astype(X.dtype))
    return kept
