"""Operations that only move entries about, applied to arrays of the entries' numbers."""

from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jax.extend import core

from ekf_jax.executor.jaxpr.rewrite import aval, bind
from ekf_jax.executor.parallel.threads import in_fresh_thread

# For the moves that NumPy does not have: which of their arguments are indices.
_INDICES = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "pad": slice(0),
}


def move(
    eqn: core.JaxprEqn, arrays: list[np.ndarray], values: Callable[[np.ndarray], np.ndarray]
) -> list[np.ndarray] | None:
    """Apply an equation that only moves entries; or give None for any other.

    `values` tells what an array of indices holds.
    """
    name, params, shape = eqn.primitive.name, eqn.params, aval(eqn.outvars[0]).shape
    match name:
        case "copy" | "reshard" | "stop_gradient":
            return arrays
        case "squeeze":
            return [arrays[0].reshape(shape)]
        case "reshape":
            order = params["dimensions"] or range(arrays[0].ndim)
            return [arrays[0].transpose(order).reshape(shape)]
        case "transpose":
            return [arrays[0].transpose(params["permutation"])]
        case "broadcast_in_dim":
            new = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(arrays[0], tuple(new)), shape)]
        case "slice":
            strides = params["strides"] or [1] * len(shape)
            cuts = map(slice, params["start_indices"], params["limit_indices"], strides)
            return [arrays[0][*cuts]]
        case "rev":
            return [np.flip(arrays[0], params["dimensions"])]
        case "concatenate":
            return [np.concatenate(arrays, params["dimension"])]
        case "split":
            return np.split(arrays[0], np.cumsum(params["sizes"])[:-1], params["axis"])
        case "stack":
            return [np.stack(arrays, params["axis"])]
        case "unstack":
            return list(np.moveaxis(arrays[0], params["axis"], 0))
    # A gather may fill in a number of its own, which is no entry.
    if name not in _INDICES or params.get("fill_value") is not None:
        return None
    operands = list(arrays)
    operands[_INDICES[name]] = map(values, arrays[_INDICES[name]])
    moved = in_fresh_thread(lambda: _by_jax(eqn, [np.asarray(a, np.int32) for a in operands]))
    return [moved] if (moved >= 0).all() else None


def _by_jax(eqn: core.JaxprEqn, arrays: list[np.ndarray]) -> np.ndarray:
    if eqn.primitive.name == "scatter":  # Its equation holds a program for the original dtype.
        operand, indices, updates = arrays
        numbers, mode = eqn.params["dimension_numbers"], eqn.params["mode"]
        return np.asarray(lax.scatter(operand, indices, updates, numbers, mode=mode))
    return np.asarray(bind(eqn, *jax.device_put(arrays))[0])
