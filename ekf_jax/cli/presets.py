"""What `ekf-jax study` knows by name. Each is a function of the axes that can be swept."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

import ekf_jax as ej
from ekf_jax.core import checks
from ekf_jax.streams import WS1, WS2


def _adam(learning_rate: float = 0.01) -> ej.Learner:
    import optax

    return ej.from_optax(optax.adam, learning_rate=learning_rate)


LEARNERS: dict[str, Callable[..., object]] = {
    "ekf": ej.ekf,
    "sos": ej.sos,
    "fast-sos": functools.partial(ej.sos, tolerance=0.1),
    "auto": ej.auto,
    "ftl": ej.ftl,
    "lazy-ftl": ej.lazy_ftl,
    "moment-matching": ej.moment_matching,
    "iterated": ej.iterated_ekf,
    "truncated": ej.truncated_ekf,
    "ons": ej.ons,
    "ftal": ej.ftal,
    "aioli": ej.aioli,
    "ogd": ej.ogd,
    "adam": _adam,
    "bayes": ej.bayes,
}


def _on_a_filter(policy: Callable[..., object]) -> Callable[..., object]:
    return lambda prior_variance=50.0: policy(ej.moment_matching(prior_variance))


def _bounded(policy: Callable[..., object]) -> Callable[..., object]:
    return functools.partial(policy, parameter_bound=10.0)


POLICIES: dict[str, Callable[..., object]] = {
    "thompson": _on_a_filter(ej.bandits.thompson),
    "greedy": _on_a_filter(ej.bandits.greedy),
    "ucb": _on_a_filter(ej.bandits.ucb),
    "inverse-gap": _on_a_filter(ej.bandits.inverse_gap),
    "glb-omd": _bounded(ej.bandits.glb_omd),
    "ecolog": _bounded(ej.bandits.ecolog),
}


def late(make: Callable[..., object], delay: int, batch: int) -> Callable[..., object]:
    """Wrap a learner's factory in `ej.delayed`, whose two arguments become further axes."""
    parameters = [p for p in inspect.signature(make).parameters.values() if p.kind != p.VAR_KEYWORD]
    if clash := {"delay", "batch"} & {parameter.name for parameter in parameters}:
        raise ValueError(f"a learner with its own {min(clash)} cannot also get late labels")

    def delayed(*, delay: int = delay, batch: int = batch, **settings: Any) -> object:
        return ej.delayed(make(**settings), delay, batch=batch)

    added = [*inspect.signature(delayed).parameters.values()][:2]
    delayed.__signature__ = inspect.Signature([*parameters, *added])  # type: ignore[attr-defined]
    return delayed


_DIM = len(WS2)


def _theta(published: np.ndarray, dim: int, norm: float | None = None) -> np.ndarray:
    """A published θ*, cut short or repeated to this dimension, and scaled to a norm if given."""
    theta = np.resize(published, checks.count("dim", dim))
    return theta if norm is None else theta * norm / np.linalg.norm(theta)


def _well_specified(theta: np.ndarray, norm: float | None = None, dim: int = _DIM) -> Any:
    return ej.streams.logistic(_theta(theta, dim, norm))


STREAMS: dict[str, Callable[..., Any]] = {
    "ws2": functools.partial(_well_specified, WS2),
    "ws1": functools.partial(_well_specified, WS1),
    "misspecified": lambda: ej.streams.misspecified(),
    "constant": lambda: ej.streams.constant(),
    "alternating": lambda: ej.streams.alternating(),
    "turning": ej.streams.turning,
    "separable": lambda margin=0.0, dim=_DIM: ej.streams.separable(_theta(WS2, dim), margin),
    "adaptive": lambda dim=_DIM: ej.streams.adaptive(dim),
    "drifting": lambda variance=1e-4, dim=_DIM: ej.streams.drifting(_theta(WS2, dim), variance),
}


def _arms(changing: bool, norm: float = 9.0, dim: int = 2, count: int = 20) -> Any:
    return ej.bandits.arms(_theta(np.ones(1), dim, norm), count, changing=changing)


BANDITS: dict[str, Callable[..., Any]] = {
    "arms": functools.partial(_arms, True),
    "fixed-arms": functools.partial(_arms, False),
}

_NUMBER_AXES = """prior_variance prior_mean forgetting process_noise gate tolerance slack radius
    feature_bound learning_rate decay exponent norm margin variance parameter_bound
    regularisation gamma curvature floor"""
# How each axis's values are read.
AXES: dict[str, Callable[[str], Any]] = dict.fromkeys(_NUMBER_AXES.split(), float)
AXES |= dict.fromkeys(("dim", "rank", "count", "delay", "batch"), int) | {"form": str.strip}
