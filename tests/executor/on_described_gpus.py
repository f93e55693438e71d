"""A script for `experiments.gpu.compiler.in_new_process`. Its argument names the GPU."""

import inspect
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import ekf_jax as ej
from ekf_jax.drivers.study import programs, trial
from ekf_jax.executor import Destination, Outlook, capability, program, sharding
from ekf_jax.executor.fast.gpu import back_ends, functions
from ekf_jax.numerics.pytree import repeated
from ekf_jax.streams.protocol import as_source
from experiments.gpu.compiler import compiled_for, described_mesh

WHOLE = ["and", "or", "xor", "not", "rem", *(n for n in functions.FUNCTIONS if "shift" in n)]
EITHER = "abs add clamp div eq ge gt le lt max min mul ne neg sign square sub".split()  # noqa: SIM905


def every_function(start, stop, rows):
    def total(a, b, c):
        is_float = a.dtype.kind == "f"
        others = {*WHOLE, *functions.CASTS, "select_n"}
        results = []
        for name in sorted(functions.FUNCTIONS.keys() - others if is_float else WHOLE + EITHER):
            if name != "abs" or a.dtype.kind != "u":
                function = functions.FUNCTIONS[name]
                needed = [
                    p
                    for p in inspect.signature(function).parameters.values()
                    if p.default is p.empty
                ]
                results.append(function(*[a, b, c][: len(needed)]))
        flags = (a < b) & (b < c) | ~(a == c) ^ ((a < c) == (b < c)) ^ ((a > c) != (b > c))
        results += [
            functions.FUNCTIONS["select_n"](a > b, flags, b > c),
            functions.convert(a, np.dtype(bool)),
        ]
        results += [functions.convert(a, np.dtype(other)) for other in DTYPES]
        results.append(functions.constant(np.array(-1).astype(a.dtype), a.shape))
        results += [functions.FUNCTIONS["select_n"](a < b, b, jnp.ones_like(a))]
        results += [
            functions.CASTS["bitcast_convert_type"](a, np.dtype(f"{kind}{a.dtype.itemsize}"))
            for kind in "iuf"
        ]
        return sum(functions.convert(carried(own), a.dtype) for own in results)

    def carried(value):
        """Mosaic GPU refuses a loop whose carry changes its signedness."""
        if value.dtype == bool:
            return value
        value = back_ends.one_for_each_thread(capability.back_end(), value)
        return lax.fori_loop(start, stop, lambda *_: value, rows[DTYPES.index(value.dtype)][0])

    return [[total(*own), *own[1:]] for own in rows]


DTYPES = ["float32", "float64", "int32", "uint32", "int64", "uint64"]


def launch_every_function(a):
    tables, t = [a.astype(dtype) for dtype in DTYPES], np.int32(0)
    return back_ends.launch(capability.back_end(), every_function, t, t, tables)


class Odd(NamedTuple):
    """Its state has a flag, a constant and a number that only the step's number decides."""

    dim = 1

    def init(self, key):
        return False, 1.0, jnp.int32(0)

    def draw(self, state, noise):
        x = jax.random.normal(noise.key, (1,)) * state[1] + state[2]
        return (~state[0], 2.0, noise.step), ej.streams.Row(x, state[0])

    def comparator(self, state):
        return jnp.ones(1)


def wave_on_two_gpus(gpu):
    """The program that a study runs outside `jit`, where no abstract mesh is set."""
    mesh = described_mesh(gpu, 2)
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        destination = Destination.of("gpu", sharding.Split(mesh, jax.P("device")), fast=True)
    setup, root = trial.Setup(ej.ekf(), as_source(Odd()), None, False), np.zeros(2, "uint32")
    static = (False,) * len(jax.tree.leaves(setup)), Outlook()
    trials = jax.eval_shape(lambda s: repeated(trial.start(s, root, 0, 9, "float32"), 300), setup)
    trials = jax.tree.map(
        lambda a: a.update(sharding=jax.NamedSharding(mesh, jax.P("device"))), trials
    )
    wave = program.Program(programs.advance, static, destination)
    shared = setup, np.arange(3, dtype="int32"), np.int32(2)
    return jax.jit(wave.trace).lower(shared, ([], trials), None).compile().as_text()


def study_in_shard_map(gpu):
    mesh = described_mesh(gpu, 2)

    def study(words):
        key = jax.random.wrap_key_data(words[0])
        return ej.study({"it": ej.ogd()}, Odd(), key=key, trials=9, steps=9).regret["it"]

    each = jax.P("device")
    divided = jax.shard_map(study, mesh=mesh, in_specs=each, out_specs=each, check_vma=False)
    keys = jax.ShapeDtypeStruct((2, 2), "uint32", sharding=jax.NamedSharding(mesh, each))
    return jax.jit(divided).lower(keys).compile().as_text()


if __name__ == "__main__":
    assert "take_steps" in study_in_shard_map(sys.argv[1])
    assert "take_steps" in wave_on_two_gpus(sys.argv[1])
    with jax.enable_x64(True):
        table = jax.ShapeDtypeStruct((3, back_ends.THREADS), "float32")
        assert "take_steps" in compiled_for(sys.argv[1], launch_every_function, table)
    print('"compiled"')
