"""What makes two studies the same, so that one may resume the other or be joined to it.

The library's learners and streams are known by their descriptions, which later releases keep.
Users' code is known by its trace. Only one installation's traces can be compared with each other.
"""

import functools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ekf_jax import executor
from ekf_jax.drivers.study.cells import Cells
from ekf_jax.drivers.study.options import Design
from ekf_jax.drivers.study.record import labelled
from ekf_jax.learners.bayes import Bayes
from ekf_jax.learners.contract import Learner
from ekf_jax.numerics.noise import Noise, as_key
from ekf_jax.numerics.pytree import cast
from ekf_jax.storage import names
from ekf_jax.storage.fingerprint import describe, digest, holds_code
from ekf_jax.streams.protocol import Source

Settings = dict[str, Any]


def _needs_a_trace(part: object) -> bool:
    """Inside the caller's transformations there are none, since the code may hold tracers."""
    return holds_code(part) and not executor.is_transformed()


def trace_of_entry(entry: Learner | Bayes, dim: int, design: Design) -> executor.Digest | None:
    if not _needs_a_trace(entry):
        return None

    def learn(entry: Learner | Bayes, x: Array, target: Array, weight: Array) -> object:
        entry = cast(entry, design.dtype)
        if isinstance(entry, Bayes):
            return entry.family.loss(target, target)
        first = entry.start(dim, design.steps, design.dtype)
        state = entry.step(first, x, target, weight)
        judged = entry.is_sound(state), getattr(state, "theta", None), entry.belief(state)
        return first, state, entry.logit(state, x), judged

    row = (jax.ShapeDtypeStruct(shape, design.dtype) for shape in ((dim,), entry.family.shape, ()))
    return executor.digest_of(learn, entry, *row)


def trace_of_stream(source: Source, dtype: DTypeLike) -> executor.Digest | None:
    if not _needs_a_trace(source.packed):
        return None

    def draw(source: Source, noise: Noise, logit: Array) -> object:
        source = cast(source, dtype)
        first = source.init(as_key(noise.seed), dtype)
        state, row = source.draw(first, noise)
        judged = source.comparator(state, dtype), source.family.loss(logit, logit)
        return first, state, source.respond(row, logit), judged

    of: Any = jax.ShapeDtypeStruct
    noise = Noise(of((source.draws,), dtype), of((), jnp.int32), of((2,), jnp.uint32))
    return executor.digest_of(draw, source, noise, of(source.family.shape, dtype))


@functools.cache
def _installation() -> str:
    """A trace holds JAX's and the library's own code too, and a checkout has no new version."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return f"jax {jax.__version__}, ekf_jax {digest(b''.join(map(Path.read_bytes, files)))}"


def _fingerprint(traces: Sequence[executor.Digest | None], numbers: object) -> Settings | None:
    if not (known := [trace for trace in traces if trace is not None]):
        return None
    # A group without users' code has no trace, so its description must be among the numbers.
    return {
        "numbers": digest(json.dumps(describe(numbers)).encode()),
        "trace": digest(repr([trace and trace.text for trace in traces]).encode()),
        "is_complete": all(trace.is_complete for trace in known),
        "installation": _installation(),
    }


def settings_of(learners: Mapping[str, list[Cells]], design: Design) -> Settings:
    """What is simulated, as JSON data. Options that are not in use leave no entry."""

    def one_or_all(parts: list[Any]) -> Any:
        return describe(parts[0] if len(parts) == 1 else parts)

    def numbers(part: object, trace: object) -> object:
        return part if trace is None else names.leaves(part)

    settings: Settings = {"key": describe(design.root), "checkpoints": design.checkpoints.tolist()}
    settings["learners"], code = {}, {}
    for name, groups in learners.items():
        setups = [cells.shared for cells in groups]
        settings["learners"][name] = one_or_all([[c.shared.entry, c.columns] for c in groups])
        code[f"learners: {name}"] = _fingerprint(
            [setup.entry_trace for setup in setups],
            [[numbers(c.shared.entry, c.shared.entry_trace), c.columns] for c in groups],
        )
        recorders = [setup.recorder for setup in setups if setup.recorder is not None]
        code[f"record: {name}"] = _fingerprint(
            [recorder.trace for recorder in recorders],
            [[(label, a.shape) for label, a in labelled(r.shapes).items()] for r in recorders],
        )
    # The first stream of each group. The numbers of the others are in the learners' columns.
    firsts = {cells.numbers[0]: cells.shared for groups in learners.values() for cells in groups}
    streams = [firsts[number] for number in sorted(firsts)]
    settings["stream"] = one_or_all([setup.source.packed.unpack() for setup in streams])
    code["stream"] = _fingerprint(
        [setup.stream_trace for setup in streams],
        [numbers(setup.source.packed, setup.stream_trace) for setup in streams],
    )
    code = {part: fingerprint for part, fingerprint in code.items() if fingerprint is not None}
    return settings | ({"code": code} if code else {})


class Comparison(NamedTuple):
    """The names of settings, with "learners: NAME" and "record: NAME" for each learner's.

    Attributes:
        different: Those that are known to differ.
        doubtful: Those with users' code that looks the same, but whose traces cannot be compared.
    """

    different: list[str]
    doubtful: list[str]


def compare(ours: Settings, theirs: Settings, ignored: Sequence[str] = ()) -> Comparison:
    def parts(settings: Settings) -> dict[str, str]:
        flat = {f"learners: {name}": part for name, part in settings["learners"].items()}
        flat |= {key: None for key in settings.get("code", {}) if key.startswith("record")}
        left_out = ("learners", "code", "versions", *ignored)
        flat |= {key: part for key, part in settings.items() if key not in left_out}
        return {key: json.dumps(part) for key, part in flat.items()}

    found, described = Comparison([], []), (parts(ours), parts(theirs))
    for key in described[0] | described[1]:
        one, other = (settings.get("code", {}).get(key) for settings in (ours, theirs))
        if one is None or other is None:
            differs, is_certain = described[0].get(key) != described[1].get(key), one == other
        else:
            is_same = one["trace"] == other["trace"]
            is_edited = not is_same and one["installation"] == other["installation"]
            differs = is_edited or one["numbers"] != other["numbers"]
            is_certain = is_same and one["is_complete"]
        if differs or not is_certain:
            (found.different if differs else found.doubtful).append(key)
    return found
