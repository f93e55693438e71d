"""The file format: a zip of NumPy arrays and one JSON header, with no pickle.

`docs/formats.md` specifies it.
"""

import json
import zipfile
import zlib
from typing import Any

import jax
import numpy as np

from ekf_jax._version import __version__
from ekf_jax.numerics.pytree import is_number
from ekf_jax.storage import names
from ekf_jax.storage.atomic import PathLike, replacing

VERSION = 1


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
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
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


def _decode(item: Any, arrays: Any, like: Any) -> Any:
    if not isinstance(item, dict):
        return item
    if "array" in item:
        array = arrays[item["array"]]
        # Where JAX is in 32-bit mode, float64 stays in NumPy and keeps its digits.
        fits = item["jax"] and jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jax.device_put(array) if fits else array
    if "key" in item:
        return jax.random.wrap_key_data(arrays[item["key"]], impl=item["impl"])
    if "node" in item:
        layout = names.LAYOUTS[item["node"]]
        return layout.build(
            {
                name: _decode(part, arrays, getattr(like, layout.fields[name], None))
                for name, part in item["fields"].items()
            }
        )
    if "dict" in item:
        models = like if isinstance(like, dict) else {}
        keys = [_decode(key, arrays, None) for key, _ in item["dict"]]
        return {
            k: _decode(v, arrays, models.get(k))
            for k, (_, v) in zip(keys, item["dict"], strict=True)
        }
    if "foreign" in item:
        numbers = [_decode(number, arrays, None) for number in item["numbers"]]
        fits = [*map(np.shape, numbers)] == [*map(np.shape, filter(is_number, names.leaves(like)))]
        if type(like).__qualname__ != item["foreign"] or not fits:
            raise FormatError(
                f"it holds a {item['foreign']} from outside ekf_jax, and code is not saved: "
                "pass like=, a value that is built as the saved one was"
            )
        saved = iter(numbers)
        return names.map_leaves(lambda leaf: next(saved) if is_number(leaf) else leaf, like)
    ((name, items),) = item.items()
    likes = (
        like if isinstance(like, list | tuple) and len(like) == len(items) else [None] * len(items)
    )
    return {"list": list, "tuple": tuple}[name](map(_decode, items, [arrays] * len(items), likes))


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
                return _decode(header["value"], arrays, like)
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
