"""What a stream is, and the adaptor that fills in the parts that it leaves out."""

from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ekf_jax.core import checks
from ekf_jax.core.packed import Packed, pack
from ekf_jax.core.pytree import cast, node
from ekf_jax.numerics.families import LOGISTIC, REWARDS, Logistic, resolve
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.noise import Noise, default_draws

StreamState = TypeVar("StreamState")


class Row(NamedTuple):
    """The row that a stream draws at one step.

    Attributes:
        x: The features, of shape (dim,).
        y: The label.
        mean: P(y = +1 | x), or the expected label in other families, if the law is known.
    """

    x: Array
    y: Array
    mean: Array | None = None


class Stream(Protocol[StreamState]):
    """The two members that every stream has. `docs/extending.md` describes the optional ones."""

    @property
    def dim(self) -> int: ...

    def draw(self, state: StreamState, noise: Noise, /) -> tuple[StreamState, Row]: ...


@node
class StreamSource(Generic[StreamState]):
    """A stream as the drivers see it, with defaults for the optional parts that it leaves out."""

    packed: Packed

    def _part(self, name: str, default: Any = None) -> Any:
        return getattr(self.packed.unpack(), name, default)

    @property
    def dim(self) -> int:
        return checks.count("the stream's dim", self._part("dim"))

    @property
    def count(self) -> int:
        return checks.count("the arms' count", self._part("count"))

    @property
    def draws(self) -> int:
        return self._part("draws", 0)

    @property
    def length(self) -> int | None:
        return self._part("length")

    @property
    def family(self) -> Family:
        family = resolve(self._part("family", LOGISTIC))
        if self.is_bandit:
            if not isinstance(family, Logistic):
                raise ValueError(
                    f"these arms declare the {type(family).__name__.lower()} family, but a "
                    "bandit's rewards are 0 or 1, by the logits that it offers: only the logistic "
                    "family is supported"
                )
            return REWARDS
        if () not in family.label_shapes:
            raise ValueError(
                "a stream draws one label for each row, so its family cannot have outputs=: "
                "use ej.run, or study one output"
            )
        return family

    @property
    def is_bandit(self) -> bool:
        """Whether the stream offers arms, and draws no rows."""
        return self._part("draw") is None

    @property
    def is_adaptive(self) -> bool:
        """Whether the stream's rows depend on the learner."""
        return self.is_bandit or self._part("respond") is not None

    @default_draws()
    def init(self, key: Array, dtype: DTypeLike) -> StreamState:
        return cast(self._part("init", lambda _: None)(key), dtype)

    @default_draws()
    def draw(self, state: StreamState, noise: Noise) -> tuple[StreamState, Row]:
        dtype = noise.uniform.dtype
        state, row = self._part("draw")(state, noise)
        parts: list[Any] = [None if part is None else jnp.asarray(part, dtype) for part in row]
        row = Row(*parts)
        if row.x.shape != (self.dim,) or row.y.shape != ():
            raise ValueError(
                f"the stream must draw x of shape ({self.dim},) and one label; "
                f"got shapes {row.x.shape} and {row.y.shape}"
            )
        return cast(state, dtype), row

    @default_draws()
    def offer(self, state: StreamState, noise: Noise) -> tuple[StreamState, Array, Array]:
        """The next state, and for each arm its features and the logit of its chance of a reward."""
        dtype, count = noise.uniform.dtype, self.count
        state, *parts = self._part("offer")(state, noise)
        parts = [jnp.asarray(part, dtype) for part in parts]
        if [part.shape for part in parts] != [(count, self.dim), (count,)]:
            raise ValueError(
                f"offer must give the state, arms of shape ({count}, {self.dim}) and their logits; "
                f"got shapes {[part.shape for part in parts]} after the state"
            )
        return cast(state, dtype), parts[0], parts[1]

    @default_draws()
    def respond(self, row: Row, logit: Array) -> Row:
        if not self.is_adaptive:
            return row
        return row._replace(y=jnp.asarray(self._part("respond")(row, logit), row.x.dtype))

    @default_draws()
    def comparator(self, state: StreamState, dtype: DTypeLike) -> Array | None:
        theta = self._part("comparator", lambda _: None)(state)
        return None if theta is None else jnp.asarray(theta, dtype)


def as_source(stream: Stream[StreamState]) -> StreamSource[StreamState]:
    has_steps = hasattr(stream, "draw") or hasattr(stream, "offer")
    if isinstance(stream, type) or not (hasattr(stream, "dim") and has_steps):
        raise TypeError(
            f"{stream!r} is not a stream: it needs dim and draw(state, noise), or for a bandit "
            "offer(state, noise). See ej.streams and ej.bandits.arms"
        )
    return StreamSource(pack(stream))
