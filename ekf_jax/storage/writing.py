"""Values as the items of a file's header, which `docs/formats.md` lists."""

from typing import Any

import jax
import numpy as np

from ekf_jax.core.packed import Packed
from ekf_jax.core.pytree import is_key, key_as_words
from ekf_jax.storage import names, objects

# Other subclasses of NumPy's array hold more than its entries, such as a mask or a unit.
_ARRAYS = (np.ndarray, np.memmap, np.matrix)


class Writer:
    """Turns values into the items of a header, and collects their arrays."""

    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}
        self._outer: list[int] = []

    def item(self, value: Any, place: str) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if id(value) in self._outer:
            raise _refusal(value, place, "it holds itself")
        self._outer.append(id(value))
        try:
            return self._compound(value, place)
        finally:
            self._outer.pop()

    def _compound(self, value: Any, place: str) -> dict[str, Any]:
        kind = type(value)
        if kind is np.ndarray and value.dtype == object:
            return {"objects": self.item(list(value.flat), place), "shape": value.shape}
        if kind in _ARRAYS or isinstance(value, np.generic | jax.Array):
            return self._array(value, place)
        if kind is bytes:
            return {"bytes": value.hex()}
        if kind in (list, tuple):
            return {kind.__name__: [self.item(v, f"{place}[{i}]") for i, v in enumerate(value)]}
        if kind is dict:
            pairs = value.items()
            return {"dict": [[self.item(side, f"{place}[{p[0]!r}]") for side in p] for p in pairs]}
        if kind is Packed:
            return {"packed": self.item(value.unpack(), place)}
        if (layout := names.layout_of(kind)) is not None:
            fields = {k: self.item(v, f"{place}.{k}") for k, v in layout.parts(value).items()}
            return {"node": layout.name, "fields": fields}
        if objects.is_code(value):
            return {"code": objects.name_of(value), "captured": objects.captured(value)}
        before = dict(self.arrays)
        try:
            return self._object(value, place)
        except TypeError:
            if jax.tree_util.all_leaves([value]):
                raise
        # A pytree says which of its parts are data. The rest are then taken as its code.
        self.arrays, (children, structure) = before, objects.children_of(value)
        parts = self.item(children, f"{place} ({kind.__name__})")
        return {"tree": kind.__qualname__, "parts": [parts, self.item(structure, place)]}

    def _object(self, value: object, place: str) -> dict[str, Any]:
        try:
            parts = objects.parts_of(value)
        except TypeError as error:
            raise _refusal(value, place, error) from None
        items = [self.item(part, f"{place} ({type(value).__name__})") for part in parts]
        return {"object": type(value).__qualname__, "parts": items}

    def _array(self, value: Any, place: str) -> dict[str, Any]:
        name = f"array{len(self.arrays)}"
        self.arrays[name] = np.asarray(key_as_words(value))
        if is_key(value):
            return {"key": name, "impl": str(jax.random.key_impl(value))}
        if self.arrays[name].dtype.kind in "OVT":
            raise _refusal(value, place, f"it has the dtype {value.dtype}")
        item = {"array": name, "jax": isinstance(value, jax.Array)}
        return item | {"scalar": True} if isinstance(value, np.generic) else item


def _refusal(value: object, place: str, cause: object) -> TypeError:
    return TypeError(
        f"the {type(value).__name__} at {place} cannot be saved ({cause}), so nothing was written. "
        "Leave it out, or store it as numbers, text or arrays"
    )
