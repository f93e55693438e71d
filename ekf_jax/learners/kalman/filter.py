"""What the Kalman filters share: a prior, a model of drift, and the order of a step."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ekf_jax import tracing
from ekf_jax.core.pytree import added, cast, node, select, static
from ekf_jax.inputs.clock import Gap
from ekf_jax.inputs.rows import are_gates
from ekf_jax.learners.contract import Learner
from ekf_jax.learners.kalman.drift import WaitingGaussian, forget, gate_over
from ekf_jax.learners.kalman.many_rows import learn_rows
from ekf_jax.learners.prior import Prior
from ekf_jax.learners.refit import FilterRefit, RefitRule
from ekf_jax.numerics.covariance import EXACT_FORMS, as_diagonal, check_size
from ekf_jax.numerics.families import Logistic, Multinomial
from ekf_jax.numerics.family import Family, Label, with_offset
from ekf_jax.numerics.gaussian import G, Gaussian
from ekf_jax.shortcuts import blocks, closed_form
from ekf_jax.shortcuts.rule import BlockRule


@node
class Filter(Learner[Gaussian]):
    """A learner whose state is (θ, P). Subclasses give the two terms of a row's update.

    Attributes:
        offset: That of one row, for which `with_offset` has made this learner.
    """

    prior: Prior
    family: Family
    forgetting: Array | None
    process_noise: Array | None
    gate: Array | None = added(default=None, kw_only=True)
    offset: Array | None = added(default=None, kw_only=True)

    @property
    def drifts(self) -> bool:
        return not (self.forgetting is None and self.process_noise is None and self.gate is None)

    @property
    def drifts_by_rows(self) -> bool:
        return self.drifts

    def start(self, dim: int, horizon: int | None, dtype: DTypeLike) -> Gaussian:
        state = self.prior.gaussian((*self.family.shape, dim))
        if self.process_noise is not None:
            check_size("process_noise", self.process_noise, *state.form.shape)
        if self.prior.until_first_use:
            return WaitingGaussian(state.mean, state.form, jnp.zeros(dim, bool))
        return state

    def drift(self, state: G, weight: Array) -> G:
        """The belief one step later, before its row is seen. A skipped row takes no time."""
        return select(weight == 0, state, self._after(state, None)) if self.drifts else state

    def elapse(self, state: Gaussian, gap: Gap) -> Gaussian:
        return self._after(state, gap.time)

    def without_drift(self) -> "Filter":
        return dataclasses.replace(self, forgetting=None, process_noise=None, gate=None)

    def bare(self) -> "Filter":
        """The filter without the settings that a row's two terms and prediction do not need."""
        return dataclasses.replace(self.without_drift(), prior=None)  # type: ignore[arg-type]

    @property
    def row_inputs(self) -> frozenset[str]:
        return frozenset({"gates", "offsets"})

    def with_offset(self, offset: Array) -> "Filter":
        return dataclasses.replace(self, offset=offset)

    def gated(self, state: G, gate: Array) -> G:
        state = state.gated(gate, self.prior.mean, self.prior.variance)
        if isinstance(state, WaitingGaussian):
            return dataclasses.replace(state, started=state.started & (gate != 0))
        return state

    def gate_before(self, weight: Array, gap: Gap | None) -> Array:
        """The gate that the setting `gate` amounts to, before one row or each of several."""
        if self.gate is None:
            return jnp.ones_like(weight)
        return (
            jnp.where(weight == 0, 1, self.gate) if gap is None else gate_over(self.gate, gap.time)
        )

    def _after(self, state: G, time: Array | None) -> G:
        """The belief after some drift.

        `time` is one number, or one for each feature. None stands for 1.
        """
        if self.gate is not None:  # Such a filter has no `coefficient_arrays`, and so one time.
            state = self.gated(state, self.gate if time is None else gate_over(self.gate, time))
        if isinstance(state, WaitingGaussian):
            time = state.started.astype(state.theta.dtype) * (1 if time is None else time)
        if time is not None and time.ndim and not self.prior.shared:
            time = jnp.broadcast_to(time, state.theta.shape).ravel()
        if self.forgetting is not None:
            variances = as_diagonal(self.prior.variance, *state.form.shape)
            state = forget(state, self.forgetting, time, variances)
        if (noise := self.process_noise) is None:
            return state
        form = state.form.widen(noise if time is None else noise * time)
        return dataclasses.replace(state, form=form)

    def terms(self, logit: Array, variance: Array, label: Label) -> tuple[Array, Array]:
        """The w and r of `Gaussian.absorb` for a weight of 1, from θᵀx and xᵀPx."""
        raise NotImplementedError

    def weighted_terms(self, logit: Array, variance: Array, label: Label) -> tuple[Array, Array]:
        w, r = self.terms(logit, variance, label)
        return label.weight * w, label.weight * r

    @property
    def is_linear(self) -> bool:
        """Whether blocks may take the terms for those of least squares: see `RankOneFilter`.

        One logit gains little by that, and a loop keeps the predictions before a bad row.
        """
        return False

    def predicted(self, logit: Array, variance: Array) -> Array:
        """The prediction, from θᵀx and xᵀPx."""
        return logit

    def counted(self, state: Gaussian, weights: Array) -> tuple[Gaussian, Array | None]:
        """The state with one row or several counted, and the `Label.earlier` of each."""
        return state, None

    def moments(self, state: Gaussian, x: Array) -> tuple[Array, Array]:
        """θᵀx plus any offset, and xᵀPx."""
        logit, variance = state.row_moments(x)
        return with_offset(logit, self.offset), variance

    def absorb(self, state: Gaussian, x: Array, label: Label) -> Gaussian:
        """The belief after the row, from the belief before it."""
        return state.absorb(x, *self.weighted_terms(*self.moments(state, x), label))

    def logit(self, state: Gaussian, x: Array) -> Array:
        state = state if self.gate is None else self.gated(state, self.gate)
        return self.predicted(*self.moments(state, x))

    def step(self, state: Gaussian, x: Array, target: Array, weight: Array) -> Gaussian:
        state, count = self.counted(self.drift(state, weight), weight)
        if isinstance(state, WaitingGaussian):
            state = dataclasses.replace(state, started=state.started | ((x != 0) & (weight != 0)))
        return self.absorb(state, x, Label(target, weight, count))

    @property
    def is_rank_one(self) -> bool:
        """Whether a step is only a gate, P ← P + Q and one rank-one update of a plain matrix."""
        plain_matrix = self.prior.form == "covariance" and not self.prior.compensated
        return plain_matrix and self.forgetting is None and self._has_one_row_of_P

    @property
    def _has_one_row_of_P(self) -> bool:
        """Whether P has one row for each feature."""
        return self.prior.shared or not self.family.shape

    def coefficient_arrays(self, state: Gaussian) -> list[Array] | None:
        # Forgetting looks at all the variances, to hold down the largest. A gate reads the prior.
        reads_more = self.forgetting is not None or self.gate is not None
        if reads_more or (arrays := state.coefficient_arrays) is None:
            return None
        # In a mixture, the state and the settings have a first axis of members.
        noise, members = self.process_noise, state.theta.ndim - 1 - len(self.family.shape)
        arrays += [state.started] if isinstance(state, WaitingGaussian) else []
        return arrays if noise is None or noise.ndim <= members else [*arrays, noise]

    def is_sound(self, state: Gaussian) -> Array:
        is_sound = super().is_sound(state) & (state.form.variances >= 0).all()
        return functools.reduce(jnp.logical_and, self._settings_in_range().values(), is_sound)

    def _settings_in_range(self) -> dict[str, Any]:
        """Check the settings again, since an optimiser may have moved them since they were made."""
        checked = {}
        if (gate := self.gate) is not None:
            checked["gate must be in [0, 1]"] = are_gates(gate).all()
        if (rate := self.forgetting) is not None:
            checked["forgetting must be in (0, 1]"] = ((rate > 0) & (rate <= 1)).all()
        if (noise := self.process_noise) is not None and noise.ndim < 2:
            checked["process_noise must not be negative"] = (noise >= 0).all()
        return checked

    def check_rows(self, labels: np.ndarray, weights: np.ndarray) -> None:
        for rule, holds in self._settings_in_range().items():
            if not holds:
                raise ValueError(f"{rule}. To learn a setting, keep it in range by a function")

    def with_features(self, state: Gaussian, dim: int) -> Gaussian:
        # Drift moves unused features off their prior, and classes interleave them in P.
        if self.drifts or not self._has_one_row_of_P:
            return super().with_features(state, dim)
        larger = state.extended_by(self.start(dim, None, state.theta.dtype))
        return dataclasses.replace(state, mean=larger.mean, form=larger.form)

    def block_rule(self, state: Gaussian) -> BlockRule | None:
        # A user's subclass may do more in a step than its two terms say.
        is_usual = type(self).step is Filter.step and type(self).logit is Filter.logit
        # A gate of 0 also clears the counts and flags that some states keep, which blocks do not.
        takes_gates = type(state) is Gaussian
        if not (self.is_rank_one and is_usual and (takes_gates or self.gate is None)):
            return None

        def for_shortcuts(dtype: DTypeLike) -> Filter:
            learner = cast(self, dtype)
            return Replayed.of(learner, dtype) if tracing.holds_code(learner) else learner

        return BlockRule(
            for_shortcuts,
            functools.partial(learn_rows, blocks.at_once),
            functools.partial(learn_rows, closed_form.row_by_row) if self.gate is None else None,
            takes=frozenset({"offsets", "queries", *["gates"] * takes_gates}),
            outputs=math.prod(self.family.shape),
            is_loop_free=self.is_linear,
        )

    def refit_rule(self, state: Gaussian) -> RefitRule | None:
        has_classes = isinstance(self.family, Logistic | Multinomial)
        is_exact = self.prior.form in EXACT_FORMS and not self.prior.shared
        if self.drifts or not (is_exact and has_classes):
            return None
        return FilterRefit


@node
class Replayed(Filter):
    """A filter with users' code, as that code is now.

    Blocks and derivatives ask for its scalars only when JAX compiles or differentiates them. By
    then the code may read other values, such as the last of a loop.
    """

    source: Filter
    terms_of: Callable[..., Any] = static()
    prediction_of: Callable[..., Any] = static()

    @classmethod
    def of(cls, learner: Filter, dtype: DTypeLike) -> "Replayed":
        source, one = learner.bare(), jnp.ones((), dtype)
        terms = tracing.replayed_method("weighted_terms", source, one, one, Label(one, one))
        prediction = tracing.replayed_method("predicted", source, one, one)
        shared = learner.prior, learner.family, learner.forgetting, learner.process_noise
        return cls(*shared, source, terms, prediction, gate=learner.gate)

    def weighted_terms(self, logit: Array, variance: Array, label: Label) -> tuple[Array, Array]:
        return self.terms_of(self.source, logit, variance, label)

    def predicted(self, logit: Array, variance: Array) -> Array:
        return self.prediction_of(self.source, logit, variance)
