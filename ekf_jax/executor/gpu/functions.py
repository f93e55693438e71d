"""The elementwise functions that a kernel can use.

Each is written in operations that both of Pallas' GPU back ends have, and that mean there what they
mean to XLA. The interpreter thus runs the very arithmetic that a GPU is given.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _where(flag: Array, yes: Any, no: Any) -> Array:
    """Select as `jnp.where` does.

    Mosaic GPU takes a chosen constant for unsigned, until a conversion tells it otherwise.
    """
    chosen = jnp.where(flag, yes, no)
    if chosen.dtype.kind != "i":
        return chosen
    return chosen.astype(f"u{chosen.dtype.itemsize}").astype(chosen.dtype)


def _bitcast(x: Array, dtype: np.dtype) -> Array:
    """Reinterpret the bits of x.

    Between whole numbers, Mosaic GPU's own cast keeps the old signedness.
    """
    is_whole = x.dtype.kind != "f" and dtype.kind != "f"
    return x.astype(dtype) if is_whole else lax.bitcast_convert_type(x, dtype)


def _polynomial(coefficients: Any, x: Array) -> Array:
    """Evaluate a polynomial by Horner's rule. The constant term comes first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + float(coefficient)
    return total


def _larger(a: Array, b: Array) -> Array:
    """The maximum, or NaN if either is.

    Triton's own maximum drops a NaN, which would hide a breakdown.
    """
    return _where((a > b) | (a != a), a, b)


def _smaller(a: Array, b: Array) -> Array:
    return _where((a < b) | (a != a), a, b)


def _negative(x: Array) -> Array:
    """Negate x. Triton's own negation subtracts from 0, which never gives -0."""
    return x * -1 if x.dtype.kind == "f" else 0 - x


def _sign(x: Array) -> Array:
    one = jnp.ones_like(x)
    return _where(x > 0, one, _where(x < 0, -one, x))


def _sqrt(x: Array) -> Array:
    inverse = lax.rsqrt(x)
    root = x * inverse
    return _where((x == 0) | (x == np.inf), x, root + (x - root * root) * (inverse / 2))


def _log1p(x: Array) -> Array:
    """Compute ln(1 + x). Near 0 it is 2 atanh(x / (2 + x)), by that function's series."""
    ratio, terms = x / (2 + x), 2 * x.dtype.itemsize - 2
    series = _polynomial([2 / (2 * k + 1) for k in range(terms)], ratio * ratio)
    return _where(abs(x) < 0.35, ratio * series, lax.log(1 + x))


def _expm1(x: Array) -> Array:
    half = lax.tanh(x / 2)
    return _where(abs(x) < 1, 2 * half / (1 - half), lax.exp(x) - 1)


def _floor(x: Array) -> Array:
    may_have_fraction = abs(x) < 1 / float(jnp.finfo(x.dtype).eps)
    whole = _where(may_have_fraction, x, 0).astype(f"i{x.dtype.itemsize}").astype(x.dtype)
    return _where(may_have_fraction & (x != 0), _where(whole > x, whole - 1, whole), x)


def _pow(base: Array, exponent: Array) -> Array:
    exponent = exponent.astype(base.dtype)
    size = lax.exp(exponent * lax.log(abs(base)))
    size = _where((exponent == 0) | (abs(base) == 1), 1, size)
    is_whole, is_even = _floor(exponent) == exponent, _floor(exponent / 2) * 2 == exponent
    has_minus_sign = _bitcast(base, np.dtype(f"i{base.dtype.itemsize}")) < 0  # So has -0.
    signed = _where(has_minus_sign & is_whole & ~is_even, _negative(size), size)
    return _where((base < 0) & (base > -np.inf) & ~is_whole, np.nan, signed)


@functools.cache
def _tail_polynomial(degree: int) -> np.ndarray:
    """A polynomial for (1 + 2x) exp(x²) erfc(x), which is smooth in u = (x - 4) / (x + 4)."""
    from scipy.special import erfcx

    def scaled(u: Any) -> Any:
        return erfcx(x := 4 * (1 + u) / (1 - u)) * (1 + 2 * x)

    chebyshev: Any = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, degree))


def _erfc(x: Array) -> Array:
    size = _smaller(abs(x), jnp.full_like(x, 30))
    scaled = _polynomial(_tail_polynomial(3 * x.dtype.itemsize), (size - 4) / (size + 4))
    tail = lax.exp(-size * size) * scaled / (1 + 2 * size)
    return _where(x < 0, 2 - tail, tail)


def _erf(x: Array) -> Array:
    """The error function: near 0 by its Taylor series, and elsewhere from erfc."""
    terms = [(-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(2 * x.dtype.itemsize + 3)]
    near = x * _polynomial(terms, x * x) * (2 / math.sqrt(math.pi))
    return _where(abs(x) < 1, near, 1 - _erfc(x))


def constant(value: Any, shape: tuple[int, ...]) -> Array:
    """An array full of one value. Triton cannot write down an unsigned number of 2⁶³ or more."""
    if value.dtype == np.uint64:
        return _bitcast(jnp.full(shape, value.view(np.int64)), value.dtype)
    return jnp.full(shape, value, value.dtype)


def _invert(x: Array) -> Array:
    return ~x if x.dtype == bool else 0 - x - 1


def _whole_division(a: Array, b: Array) -> tuple[Array, Array]:
    """The quotient towards 0, and the remainder. As in XLA, dividing by 0 gives -1 and a."""
    unsigned = np.dtype(f"u{a.dtype.itemsize}")
    top, bottom = (_bitcast(_where(n < 0, 0 - n, n), unsigned) for n in (a, _where(b == 0, 1, b)))
    size = _bitcast(lax.div(top, bottom), a.dtype)
    quotient = _where((a < 0) ^ (b < 0), 0 - size, size)
    return _where(b == 0, _invert(jnp.zeros_like(a)), quotient), a - quotient * b


def _shift(shift: Callable[[Array, Array], Array], a: Array, by: Array) -> Array:
    """Shift bits as XLA does. On a GPU, a shift by the whole width or more is undefined."""
    last = jnp.full_like(by, 8 * a.dtype.itemsize - 1)
    within = (by >= 0) & (by <= last)
    return _where(within, shift(a, _where(within, by, 0)), shift(shift(a, last), last))


def convert(x: Array, dtype: np.dtype) -> Array:
    if x.dtype == dtype:
        return x
    if x.dtype == bool:
        return _where(x, jnp.ones_like(x, dtype), jnp.zeros_like(x, dtype))
    if x.dtype.kind == "f" and dtype.kind in "iu":  # XLA makes 0 of NaN, and a GPU does not always.
        x = _where(x != x, 0, x)
    return x != 0 if dtype.kind == "b" else x.astype(dtype)


_AS_THEY_ARE = "abs add cos eq exp exp2 ge gt le log lt mul ne rsqrt sin sub tanh"
# These are also given the result's dtype.
CASTS: dict[str, Callable[..., Array]] = {
    "bitcast_convert_type": _bitcast,
    "convert_element_type": convert,
}
FUNCTIONS: dict[str, Callable[..., Array]] = {
    **CASTS,
    **{name: getattr(lax, name) for name in _AS_THEY_ARE.split()},
    **{name: getattr(lax, f"bitwise_{name}") for name in ("and", "or", "xor")},
    **{
        name: functools.partial(_shift, getattr(lax, name))
        for name in ("shift_left", "shift_right_arithmetic", "shift_right_logical")
    },
    "ceil": lambda x: _negative(_floor(_negative(x))),
    "clamp": lambda low, x, high: _smaller(_larger(x, low), high),
    "div": lambda a, b: a / b if a.dtype.kind == "f" else _whole_division(a, b)[0],
    "erf": _erf,
    "erfc": _erfc,
    "expm1": _expm1,
    "floor": _floor,
    "is_finite": lambda x: abs(x) < np.inf,
    "log1p": _log1p,
    "logistic": lambda x: 1 / (1 + lax.exp(-x)),
    "max": _larger,
    "min": _smaller,
    "neg": _negative,
    "not": _invert,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "pow": _pow,
    "rem": lambda a, b: _whole_division(a, b)[1],
    "select_n": lambda flag, no, yes: _where(flag, yes, no),
    "sign": _sign,
    "sqrt": _sqrt,
    "square": lambda x: x * x,
}
_ON_FLAGS = frozenset(
    {"and", "convert_element_type", "eq", "input", "ne", "not", "or", "select_n", "xor"}
)
_DTYPES = frozenset(map(np.dtype, ("bool", "i4", "u4", "f4", "i8", "u8", "f8")))


def covers(name: str, dtypes: list[Any]) -> bool:
    """Whether a function that is listed here can take and give these dtypes."""
    if not all(dtype is not None and dtype in _DTYPES for dtype in dtypes):
        return False
    kind = dtypes[0].kind
    return not ((kind == "b" and name not in _ON_FLAGS) or (kind == "f" and name == "rem"))
