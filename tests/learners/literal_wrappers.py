"""What each wrapper is documented to do, as Python loops around the plain learners' own steps."""

import copy

import jax
import numpy as np
from scipy.special import log_softmax, logsumexp

from ekf_jax.inputs.clock import Gap
from ekf_jax.learners.wrappers.adaptor import as_learner

_logit = jax.jit(lambda learner, state, x: learner.logit(state, x))
_step = jax.jit(lambda learner, state, *row: learner.step(state, *row))
_elapse = jax.jit(lambda learner, state, gap: learner.elapse(state, gap))
_theta = jax.jit(lambda state: state.theta)
_offset = jax.jit(lambda state: getattr(state, "intercept", getattr(state, "bias", 0.0)))


class Alone:
    def __init__(self, learner, dim, horizon, *, is_timed):
        self.learner = as_learner(learner)
        self.stepping = self.learner.without_drift() if is_timed else self.learner
        self.state = self.learner.init(dim, horizon=horizon)

    def __deepcopy__(self, _):
        return copy.copy(self)

    def wait(self, gap):
        if self.learner.drifts:
            self.state = _elapse(self.learner, self.state, Gap(*gap))

    def logit(self, x):
        return np.asarray(_logit(self.stepping, self.state, x))

    def learn(self, x, target, weight):
        self.state = _step(self.stepping, self.state, x, target, weight)

    def line(self):
        """θ and the intercept."""
        return np.asarray(_theta(self.state)), np.asarray(_offset(self.state))


class Averaged:
    def __init__(self, inner):
        self.inner, self.lines = inner, [inner.line()]

    def wait(self, gap):
        self.inner.wait(gap)

    def logit(self, x):
        theta, intercept = self.line()
        return theta @ x + intercept

    def learn(self, *row):
        self.inner.learn(*row)
        self.lines.append(self.inner.line())

    def line(self):
        return tuple(np.mean(part, 0) for part in zip(*self.lines, strict=True))


class Delayed:
    def __init__(self, inner, delay):
        self.inner, self.delay, self.queue, self.since = inner, delay, [], np.zeros(2)

    def wait(self, gap):
        self.since = self.since + gap

    def logit(self, x):
        now, behind = copy.deepcopy(self.inner), self.since + sum(gap for gap, _ in self.queue)
        if behind.any():
            now.wait(behind)
        return now.logit(x)

    def learn(self, *row):
        self.queue.append((self.since, row))
        self.since = np.zeros(2)
        if len(self.queue) > self.delay:
            gap, row = self.queue.pop(0)
            if gap.any():
                self.inner.wait(gap)
            self.inner.learn(*row)

    def line(self):
        return self.inner.line()


class Batched:
    def __init__(self, inner, batch):
        self.inner, self.ahead, self.batch, self.count = inner, copy.deepcopy(inner), batch, 0

    def wait(self, gap):
        self.inner.wait(gap)
        self.ahead.wait(gap)

    def logit(self, x):
        return self.inner.logit(x)

    def learn(self, *row):
        self.ahead.learn(*row)
        self.count += 1
        if self.count % self.batch == 0:
            self.inner = copy.deepcopy(self.ahead)

    def line(self):
        return self.inner.line()


class Mixed:
    def __init__(self, *members):
        self.members, self.scores = members, np.zeros(len(members))

    def wait(self, gap):
        for member in self.members:
            member.wait(gap)

    def _log_chances(self, x):
        logits = np.array([member.logit(x) for member in self.members])
        return log_softmax(logits if logits.ndim == 2 else np.c_[0 * logits, logits], 1)

    def logit(self, x):
        logs = logsumexp(log_softmax(self.scores)[:, None] + self._log_chances(x), 0)
        return logs[1] - logs[0] if len(logs) == 2 else logs

    def learn(self, x, target, weight):
        by_class = target if np.ndim(target) else [1 - target, target]
        self.scores = self.scores + weight * self._log_chances(x) @ by_class
        for member in self.members:
            member.learn(x, target, weight)

    def line(self):
        shares, lines = np.exp(log_softmax(self.scores)), [it.line() for it in self.members]
        return tuple(sum(map(np.multiply, shares, part)) for part in zip(*lines, strict=True))


def run(model, X, y, weights, classes=2, times=None):
    """Each row's logit. A row without a label or a weight is only predicted."""
    logits = []
    for t, (x, label, weight) in enumerate(zip(X, y, weights, strict=True)):
        if times is not None and t:
            gap = times[t] - times[t - 1]
            model.wait(np.array([gap, gap * t / (times[t] - times[0])]))
        logits.append(model.logit(x))
        if weight and not np.isnan(label):
            model.learn(x, label if classes == 2 else np.eye(classes)[int(label)], weight)
    return np.array(logits)
