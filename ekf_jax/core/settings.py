"""Reading and changing JAX's settings by name, for one thread."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax


def setting(name: str) -> Any:
    """The value of one of JAX's settings in this thread."""
    return getattr(jax.config, f"jax_{name}")


def platform_asked_for() -> str | None:
    """The platform that the user has told JAX to prefer, by either of its settings for that."""
    by_its_old_name = jax.config.values.get("jax_platform_name")
    return by_its_old_name or (setting("platforms") or "").partition(",")[0] or None


@contextlib.contextmanager
def applied(settings: Mapping[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        yield
