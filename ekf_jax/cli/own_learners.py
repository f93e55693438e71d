"""Users' own learners for `ekf-jax study`, which names one as MODULE:NAME or FILE.py:NAME."""

import importlib
import inspect
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from ekf_jax.drivers.study.grid import is_factory
from ekf_jax.learners.baselines.bayes import Bayes
from ekf_jax.learners.wrappers.adaptor import as_learner_or_policy


def _module(place: str) -> Any:
    """Import a module from the working directory or Python's path, or a file from its folder."""
    path = Path(place).resolve(strict=True) if place.endswith(".py") else None
    # As for a script, the folder stays on the path: the module may import its neighbours later.
    if (folder := str(Path.cwd() if path is None else path.parent)) not in sys.path:
        sys.path.insert(0, folder)
    importlib.invalidate_caches()
    module = importlib.import_module(place if path is None else path.stem)
    if path is not None and Path(getattr(module, "__file__", None) or "").resolve() != path:
        raise ImportError(f"another module is named {path.stem}, so rename the file")
    return module


def _parameters(make: Callable[..., object]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(make).parameters.items()
    return {name: p for name, p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}


def load(address: str, axes: Collection[str]) -> Callable[..., object]:
    """A function of some of these axes that makes the learner at an address.

    What lies there may be a learner, or a class or a function that makes one.
    """
    place, _, name = address.rpartition(":")
    try:
        found = _module(place)
        for part in name.split("."):
            found = getattr(found, part)
    except Exception as error:
        raise ValueError(f"cannot load {address}: {type(error).__name__}: {error}") from error
    make = found if is_factory(found) else lambda: found
    for parameter in _parameters(make).values():
        if parameter.default is parameter.empty and parameter.name not in axes:
            raise ValueError(
                f"{address} needs {parameter.name}: give it a default, or values by "
                f"--sweep {parameter.name}=1,2"
            )

    def checked(**settings: Any) -> object:
        learner = make(**settings)
        try:
            if not isinstance(learner, Bayes):
                as_learner_or_policy(learner)
        except TypeError as error:
            raise ValueError(f"{address}: {error}") from None
        return learner

    checked.__signature__ = inspect.signature(make)  # type: ignore[attr-defined]
    return checked


def _flag(text: str) -> bool:
    if (word := text.strip().lower()) not in ("true", "false"):
        raise ValueError(text)
    return word == "true"


def _number_or_text(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text.strip()


def axis_readers(make: Callable[..., object]) -> dict[str, Callable[[str], Any]]:
    """How to read the values of each parameter: by its annotation, or else by its default.

    A number is whole only if the annotation says so, or if it and the default are both whole.
    """

    def like_a_whole_default(text: str) -> int | float:
        return int(text) if text.strip().lstrip("+-").isdigit() else float(text)

    def reader(parameter: inspect.Parameter) -> Callable[[str], Any]:
        hint = parameter.annotation
        named = getattr(hint, "__forward_arg__", None) or getattr(hint, "__name__", str(hint))
        by_hint: dict[str, Any] = {"int": int, "float": float, "bool": _flag, "str": str.strip}
        by_default: dict[type, Any] = {int: like_a_whole_default, bool: _flag, str: str.strip}
        fallback = by_default.get(type(parameter.default), _number_or_text)
        return by_hint.get(named.removesuffix(" | None"), fallback)

    return {name: reader(parameter) for name, parameter in _parameters(make).items()}
