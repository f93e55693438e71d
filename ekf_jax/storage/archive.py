"""The file format: a zip of NumPy arrays and one JSON header, with no pickle.

`docs/formats.md` specifies it.
"""

import json
import zipfile
import zlib
from typing import Any, NamedTuple

import jax
import numpy as np

from ekf_jax._version import __version__
from ekf_jax.numerics.pytree import is_key, is_number
from ekf_jax.storage import names, version1
from ekf_jax.storage.atomic import PathLike, replacing

VERSION = 2


class FormatError(ValueError):
    """A file is damaged, is not one of ours, or comes from a newer release."""


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    def each(values: Any) -> list[Any]:
        return [_encode(v, arrays) for v in values]

    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        name = f"array{len(arrays)}"
        if is_key(value):
            arrays[name] = np.asarray(jax.random.key_data(value))  # type: ignore[arg-type]
            return {"key": name, "impl": str(jax.random.key_impl(value))}  # type: ignore[arg-type]
        arrays[name] = np.asarray(value)
        if arrays[name].dtype.kind in "OV":
            raise TypeError(f"an array of dtype {value.dtype} cannot be saved")
        return {"array": name, "jax": isinstance(value, jax.Array)}
    if kind in (list, tuple):
        return {kind.__name__: each(value)}
    if kind is dict:
        return {"dict": [each(item) for item in value.items()]}
    if (layout := names.layout_of(kind)) is not None:
        fields = {name: _encode(part, arrays) for name, part in layout.parts(value).items()}
        return {"node": layout.name, "fields": fields}
    return {"foreign": kind.__qualname__, "numbers": each(filter(is_number, names.leaves(value)))}


class _Reader(NamedTuple):
    """Turns the items of one file's header into values."""

    arrays: Any
    version: int

    def value(self, item: Any, like: Any = None) -> Any:
        if not isinstance(item, dict):
            return item
        if "array" in item:
            array = self.arrays[item["array"]]
            # Where JAX is in 32-bit mode, float64 stays in NumPy and keeps its digits.
            fits = item["jax"] and jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
            return jax.device_put(array) if fits else array
        if "key" in item:
            return jax.random.wrap_key_data(self.arrays[item["key"]], impl=item["impl"])
        if "node" in item:
            return self._node(names.LAYOUTS[item["node"]], item["fields"], like)
        if "dict" in item:
            models = like if isinstance(like, dict) else {}
            pairs = ((self.value(key), part) for key, part in item["dict"])
            return {key: self.value(part, models.get(key)) for key, part in pairs}
        if "foreign" in item:
            return self._foreign(item["foreign"], [*map(self.value, item["numbers"])], like)
        ((name, items),) = item.items()
        fits = isinstance(like, list | tuple) and len(like) == len(items)
        likes = like if fits else [None] * len(items)
        return {"list": list, "tuple": tuple}[name](map(self.value, items, likes))

    def _node(self, layout: names.Layout, fields: dict[str, Any], like: Any) -> Any:
        value = layout.build(
            {
                name: self.value(part, getattr(like, layout.fields[name], None))
                for name, part in fields.items()
            }
        )
        return version1.upgraded(value) if self.version == 1 else value

    def _foreign(self, name: str, numbers: list[Any], like: Any) -> Any:
        if self.version == 1:
            like = version1.in_old_shapes(like)
        fits = [*map(np.shape, numbers)] == [*map(np.shape, filter(is_number, names.leaves(like)))]
        if type(like).__qualname__ != name or not fits:
            raise FormatError(
                f"it holds a {name} from outside ekf_jax, and code is not saved: "
                "pass like=, a value that is built as the saved one was"
            )
        saved = iter(numbers)
        value = names.map_leaves(lambda leaf: next(saved) if is_number(leaf) else leaf, like)
        return version1.upgraded_throughout(value) if self.version == 1 else value


def save(path: PathLike, value: Any) -> None:
    """Write learners, states, results, or tuples, lists and dicts of them. Atomic.

    Examples:
        >>> import tempfile, ekf_jax as ej
        >>> learner = ej.ekf()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ej.save(f"{folder}/model.npz", (learner, learner.init(2)))
        ...     learner, state = ej.load(f"{folder}/model.npz")
        >>> print(state.theta)
        [0. 0.]
    """
    arrays: dict[str, Any] = {}
    header = {
        "format": "ekf_jax",
        "version": VERSION,
        "writer": __version__,
        "value": _encode(value, arrays),
    }
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def load(path: PathLike, *, like: Any = None) -> Any:
    """Read what `save` wrote. No code in the file is ever run.

    Args:
        path: The file.
        like: Needed only if it holds code or classes from outside ekf_jax, such as an optax
            optimiser or your own learner: a value of the same build, to take those parts from.
    """
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                if header["format"] != "ekf_jax":
                    raise KeyError("format")
                if header["version"] > VERSION:
                    raise FormatError(
                        f"it has format version {header['version']}, newer than this release's "
                        f"{VERSION}: upgrade ekf_jax"
                    )
                return _Reader(arrays, header["version"]).value(header["value"], like)
        except FormatError as error:
            raise FormatError(f"cannot load {path}: {error}") from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            OSError,
            TypeError,
            ValueError,
        ) as error:
            raise FormatError(
                f"cannot load {path}: it is truncated, damaged, or not an ekf_jax file"
            ) from error
