"""Lets `flax.serialization` take our pytrees apart, which it does only for classes that it knows.

Flax is slow to import, and optional. So the classes wait here until something else imports it.
"""

import dataclasses
import functools
import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MODULE = "flax.serialization"
_waiting: list[tuple[type, Sequence[str], Sequence[str]]] = []


def register(cls: type, fields: Sequence[str], optional: Sequence[str]) -> None:
    """Tell Flax of a dataclass whose arrays are in these fields, now or once it is imported."""
    _waiting.append((cls, fields, optional))
    if hasattr(flax := sys.modules.get(_MODULE), "register_serialization_state"):
        _introduce(flax)
    elif _Finder not in sys.meta_path and _is_installed():
        sys.meta_path.insert(0, _Finder)


@functools.cache
def _is_installed() -> bool:
    return "flax" in sys.modules or importlib.util.find_spec("flax") is not None


def _introduce(flax: Any) -> None:
    while _waiting:
        cls, *names = _waiting.pop()
        functions = (functools.partial(convert, flax, *names) for convert in (_to_dict, _from_dict))
        flax.register_serialization_state(cls, *functions, override=True)


def _in_use(fields: Sequence[str], optional: Sequence[str], value: object) -> list[str]:
    return [*fields, *(name for name in optional if name in vars(value))]


def _to_dict(flax: Any, fields: Sequence[str], optional: Sequence[str], value: object) -> Any:
    names = _in_use(fields, optional, value)
    return {name: flax.to_state_dict(getattr(value, name)) for name in names}


def _from_dict(
    flax: Any, fields: Sequence[str], optional: Sequence[str], like: Any, saved: Any
) -> Any:
    names = _in_use(fields, optional, like)
    if not (isinstance(saved, dict) and set(fields) <= set(saved) <= set(names)):
        raise ValueError(
            f"what was saved at {flax.current_path()} is no {type(like).__name__}: restore it "
            "into the state of a learner with the same settings"
        )
    parts = {name: flax.from_state_dict(getattr(like, name), saved[name], name) for name in saved}
    return dataclasses.replace(like, **dict.fromkeys(optional) | parts)


class _Finder:
    """An import hook that leaves the finding to the others, and acts once the module has run."""

    # Another hook of this kind, such as an earlier import's copy of this one, asks it again.
    # Python asks its hooks under a lock, so one flag serves all threads.
    is_asking = False

    @classmethod
    def find_spec(
        cls, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != _MODULE or cls.is_asking:
            return None
        cls.is_asking = True
        try:
            finders = (finder for finder in sys.meta_path if hasattr(finder, "find_spec"))
            spec: Any = next(filter(None, (f.find_spec(name, path, target) for f in finders)), None)
        finally:
            cls.is_asking = False
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_introduce(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == _MODULE:  # One loader may serve a whole archive.
                    _introduce(module)

            spec.loader.exec_module = execute_and_introduce
        return spec
