"""The file format: a zip of NumPy arrays and one JSON header, with no pickle.

`docs/formats.md` specifies it.
"""

import dataclasses
import itertools
import json
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

import jax
import numpy as np

from ekf_jax._version import __version__
from ekf_jax.core.packed import Packed, pack
from ekf_jax.core.pytree import is_number
from ekf_jax.core.transfers import transfers_deliberately
from ekf_jax.storage import names, objects, version1, version2
from ekf_jax.storage.atomic import PathLike, replacing
from ekf_jax.storage.writing import Writer

VERSION = 4


class FormatError(ValueError):
    """A file is damaged, is not one of ours, or comes from a newer release."""


def _needs_a_model(name: str) -> FormatError:
    return FormatError(
        f"it holds a {name} from outside ekf_jax, and code is not saved: "
        "pass like=, a value that is built as the saved one was"
    )


def _then_none(models: Iterable[Any]) -> Iterator[Any]:
    return itertools.chain(models, itertools.repeat(None))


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
            return jax.device_put(array) if fits else array[()] if "scalar" in item else array
        if "objects" in item:
            entries = self.value(item["objects"], list(getattr(like, "flat", ())))
            return np.fromiter(entries, object, len(entries)).reshape(item["shape"])
        if "bytes" in item:
            return bytes.fromhex(item["bytes"])
        if "key" in item:
            return jax.random.wrap_key_data(self.arrays[item["key"]], impl=item["impl"])
        if "node" in item:
            return self._node(names.LAYOUTS[item["node"]], item["fields"], like)
        if "dict" in item:
            models = like if isinstance(like, dict) else {}
            other_keys = _then_none(models)
            pairs = ((self.value(key, next(other_keys)), part) for key, part in item["dict"])
            return {key: self.value(part, models.get(key)) for key, part in pairs}
        if "packed" in item:
            return pack(self.value(item["packed"], like.unpack() if type(like) is Packed else None))
        if "object" in item:
            return self._object(item["object"], item["parts"], like)
        if "tree" in item:
            if type(like).__qualname__ != item["tree"]:
                raise _needs_a_model(item["tree"])
            children, structure = map(self.value, item["parts"], objects.children_of(like))
            return jax.tree.unflatten(structure, children)
        if "code" in item:
            return _code(item["code"], item["captured"], like)
        if "foreign" in item:
            return self._foreign(item["foreign"], [*map(self.value, item["numbers"])], like)
        ((name, items),) = item.items()
        likes = _then_none(like if isinstance(like, list | tuple) else ())
        return {"list": list, "tuple": tuple}[name](map(self.value, items, likes))

    def _node(self, layout: names.Layout, fields: dict[str, Any], like: Any) -> Any:
        value = layout.build(
            {
                name: self.value(part, getattr(like, layout.fields[name], None))
                for name, part in fields.items()
            }
        )
        return version1.upgraded(value) if self.version == 1 else value

    def _object(self, name: str, items: list[Any], like: Any) -> Any:
        if type(like).__qualname__ != name:
            raise _needs_a_model(name)
        try:
            parts = objects.Parts(*map(self.value, items, objects.parts_of(like)))
            value = objects.built(like, parts)
        except TypeError as error:
            raise FormatError(f"its {name} does not fit that of like= ({error})") from error
        fields = dataclasses.fields(like) if dataclasses.is_dataclass(like) else ()
        new = [field.name for field in fields if hasattr(like, field.name)]
        if new := [field for field in new if not hasattr(value, field)]:
            raise FormatError(f"its {name} has no {new[0]}, which that of like= has")
        return value

    def _foreign(self, name: str, numbers: list[Any], like: Any) -> Any:
        """Read a user's object from before format 3, of which only floats and arrays were saved."""
        like = version2.in_old_shapes(like)
        if self.version == 1:
            like = version1.in_old_shapes(like)
        fits = [*map(np.shape, numbers)] == [*map(np.shape, filter(is_number, names.leaves(like)))]
        if type(like).__qualname__ != name or not fits:
            raise _needs_a_model(name)
        saved = iter(numbers)
        value = names.map_leaves(lambda leaf: next(saved) if is_number(leaf) else leaf, like)
        return version1.upgraded_throughout(value) if self.version == 1 else value


def _code(name: str, captured: dict[str, Any], like: Any) -> Any:
    """The function or class of `like`, with a warning if it differs from the saved one."""
    if not objects.is_code(like):
        raise _needs_a_model("function or class")
    saved, given = {"its name": name} | captured, objects.captured(like)
    given["its name"] = objects.name_of(like)
    for place in saved:
        if place in given and json.dumps(saved[place]) != json.dumps(given[place]):
            warnings.warn(
                f"code is not saved, so {name} is taken from like=. There, {place} is "
                f"{given[place]!r}, but it was {saved[place]!r} when the file was written",
                stacklevel=1,
            )
            break
    return like


@transfers_deliberately
def save(path: PathLike, value: Any) -> None:
    """Write learners, states, results, your own objects, or containers of them. Atomic.

    All their data are stored, and none of their code. For a part that cannot be stored, such as
    an open file, it raises a `TypeError` that names the part.

    Examples:
        >>> import tempfile, ekf_jax as ej
        >>> learner = ej.ekf()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ej.save(f"{folder}/model.npz", (learner, learner.init(2)))
        ...     learner, state = ej.load(f"{folder}/model.npz")
        >>> print(state.theta)
        [0. 0.]
    """
    writer = Writer()
    header = {
        "format": "ekf_jax",
        "version": VERSION,
        "writer": __version__,
        "value": writer.item(value, "value"),
    }
    with replacing(path) as temporary, temporary.open("wb") as file:
        text = np.frombuffer(json.dumps(header).encode(), np.uint8)
        np.savez(file, header=text, **writer.arrays)


def _check_checksums(file: IO[bytes]) -> None:
    """Read every entry to its end. NumPy stops where a damaged header tells it to."""
    try:
        with zipfile.ZipFile(file) as entries:
            damaged = entries.testzip()
    except Exception as error:  # A flipped bit can ask for a password, or for any decompressor.
        raise zipfile.BadZipFile(error) from error
    if damaged is not None:
        raise zipfile.BadZipFile(f"the checksum of {damaged} is wrong")
    file.seek(0)


def load(path: PathLike, *, like: Any = None) -> Any:
    """Read what `save` wrote. No code in the file is ever run.

    Args:
        path: The file.
        like: Needed only if it holds code or classes from outside ekf_jax, such as an optax
            optimiser or your own learner: a value of the same build, to take those parts from.
    """
    with open(path, "rb") as file:
        try:
            _check_checksums(file)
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
