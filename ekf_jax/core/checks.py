"""Checks of arguments. Shapes are always checked; values only when they are not traced."""

import numbers
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ekf_jax.core import limits
from ekf_jax.core.pytree import is_traced
from ekf_jax.core.transfers import transfers_deliberately


class BreakdownWarning(RuntimeWarning):
    """The arithmetic broke down, or a solver did not converge."""


class TooLargeError(ValueError, MemoryError):
    """A request needs more memory or time than it can be given."""


def unmasked(value: Any) -> Any:
    """A NumPy masked array with NaN for what it hides. Any other value stays as it is."""
    # Looking up `np.ma` imports it, which a plain array should not cost.
    if type(value) is np.ndarray or not isinstance(value, np.ndarray) or not np.ma.is_masked(value):
        return value
    dtype = {"f": value.dtype, "U": object, "O": object}.get(value.dtype.kind, float)
    return np.ma.filled(value.astype(dtype), np.nan)


def as_array(name: str, value: Any) -> Any:
    """Convert a value to a numeric array.

    It is JAX's if it is one or holds tracers, and else NumPy's, which loses no digits.

    NumPy's 64-bit integers become floats, since JAX would silently cut them to 32 bits. What a
    masked array hides becomes NaN.
    """
    if not isinstance(value, np.ndarray):
        if isinstance(value, jax.Array):
            return value
        if hasattr(type(value), "todense"):
            raise ValueError(f"{name} must be dense; got a {type(value).__name__}")
        if is_traced(value):
            return jnp.asarray(value)
    try:
        array = np.asarray(unmasked(value))
        kind = array.dtype.kind
        is_kept = kind in "bfV" or (kind in "iu" and array.itemsize < 8)
        return array.view() if is_kept else array.astype(float)  # See `with_new_views`.
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


@transfers_deliberately
def finite(name: str, value: Any, *, ndim: int | None = None) -> Any:
    """Check that a setting is finite, and return it as a floating array of at most `ndim` axes."""
    array = as_array(name, value)
    if ndim is not None and array.ndim > ndim:
        wanted = ("a number", "a number or a vector", "a number, a vector or a matrix")[ndim]
        raise ValueError(f"{name} must be {wanted}; got shape {array.shape}")
    if is_traced(array):
        return array * 1.0
    array = np.asarray(array, float)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite; it holds {array[~np.isfinite(array)][0]}")
    return array


def within(name: str, value: Any, interval: str) -> Any:
    """Check that a number is in an interval, written as in mathematics, such as "(0, 1]"."""
    number = finite(name, value, ndim=0)
    if not is_traced(number):
        low, high = map(float, interval[1:-1].split(","))
        above = number >= low if interval[0] == "[" else number > low
        below = number <= high if interval[-1] == "]" else number < high
        if not (above and below):
            raise ValueError(f"{name} must be in {interval}; got {number}")
    return number


def positive(name: str, value: Any) -> Any:
    return within(name, value, "(0, inf)")


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Check that a value is a whole number, and return it as an int. 1e6 is accepted."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not is_traced(value):
        value = value.item()
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}; got {value!r}")
    return int(value)


def choice(name: str, value: str, options: Collection[str]) -> str:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def known_options(options: Collection[str], declared: type) -> None:
    if unknown := set(options) - set(declared.__annotations__):
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")


def shares(name: str, value: Any, number: int) -> Any:
    """Check `number` positive weights, equal by default, and scale them to sum to 1."""
    odds = covariance(name, np.ones(number) if value is None else value)
    if odds.shape != (number,):
        raise ValueError(f"{name} must have shape ({number},); got {odds.shape}")
    return odds / odds.sum()


def covariance(name: str, value: Any, *, zeros: bool = False, singular: bool = False) -> Any:
    """Check that a scalar, a diagonal or a matrix is positive definite, and return it.

    With `zeros`, some variances may be 0. If `singular`, it need only be semi-definite.
    """
    array = finite(name, value, ndim=2)
    if array.ndim == 2 and array.shape[0] != array.shape[1]:
        raise ValueError(f"{name} must be a square matrix; got shape {array.shape}")
    diagonal = array.diagonal() if array.ndim == 2 else array
    is_refused = (diagonal < 0 if singular or zeros else diagonal <= 0).any()
    if is_traced(array):  # Nothing can be raised, so NaN clears `ok`.
        return (array + array.T) / 2 + jnp.where(is_refused, jnp.nan, 0)
    kind = "positive semi-definite" if singular else "positive definite"
    if is_refused:
        raise ValueError(f"{name} must be {kind}; it has a variance of {diagonal.min():g}")
    if array.ndim < 2:
        return array
    # Judge the correlations, so that the verdict does not depend on units.
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    correlation = array / np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max() > 1e-5:
        raise ValueError(f"{name} must be symmetric and {kind}; it is not symmetric")
    if array[diagonal == 0].any():
        raise ValueError(f"{name} must be {kind}; a variable of variance 0 has a covariance")
    correlation += np.diag(diagonal == 0)
    rounding = len(array) * np.finfo(float).eps
    if np.linalg.eigvalsh(correlation)[0] < (-8 * rounding if singular else rounding):
        smallest = np.linalg.eigvalsh(array)[0]
        raise ValueError(f"{name} must be {kind}; its smallest eigenvalue is {smallest:.3g}")
    return (array + array.T) / 2


@transfers_deliberately
def finite_features(X: Any, mask: Any = None) -> None:
    """Raise if a row that is not masked holds a NaN or an infinity."""
    if np.count_nonzero(is_finite := np.isfinite(X)) == X.size:  # Far quicker than `all` on a row.
        return
    bad = ~is_finite
    if mask is not None:
        bad &= np.asarray(mask, bool)[..., None]
    if bad.any():
        where = np.unravel_index(bad.argmax(), bad.shape)
        raise not_finite(where, np.asarray(X)[where])


def place_of(where: Sequence[Any], last: str = "column") -> str:
    """Describe an index in words, as in "row 3, column 1 (from 0)".

    `last` is what the last of the indices counts: a "column" or a "row".
    """
    names = ("trial", "row", "column")[: 2 + (last == "column")]
    pairs = zip(reversed(names), reversed(where), strict=False)
    return ", ".join(f"{name} {index}" for name, index in reversed([*pairs])) + " (from 0)"


def not_finite(where: Sequence[Any], value: Any) -> ValueError:
    return ValueError(
        f"features must be finite, but {place_of(where)} is {value}: "
        "fill it in, or skip the row with mask="
    )


def float_dtype(dtype: DTypeLike | None = None, *, strict: bool = False) -> np.dtype:
    """The dtype to compute in: float32 or float64, and JAX's default for anything not floating.

    If `strict`, the caller asked for this dtype by name, and must get it.
    """
    if strict and dtype is not None:
        choice("dtype", np.dtype(dtype).name, ("float32", "float64"))
        if jax.dtypes.canonicalize_dtype(dtype) != dtype:
            raise ValueError("float64 needs JAX's 64-bit mode: use `with jax.enable_x64(True):`")
    if dtype is None or not jnp.issubdtype(dtype, jnp.floating):
        dtype = float
    return np.dtype(
        jax.dtypes.canonicalize_dtype(float if np.dtype(dtype).itemsize > 4 else np.float32)
    )


def fits_in_memory(what: str, needed: float, remedy: str, limit: float | None = None) -> None:
    """Refuse a request for more bytes than the limit, which is by default the machine's memory."""
    if needed > (available := limit or limits.memory()):
        raise TooLargeError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, "
            f"and there are {available / 1e9:,.1f} GB: {remedy}"
        )
