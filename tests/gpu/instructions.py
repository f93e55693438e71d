"""What PTX's arithmetic computes, on an array with an entry for each thread.

The meanings are those of NVIDIA's "Parallel Thread Execution ISA". It is kinder than a GPU in two
ways: an `approx` or a `full` result is rounded correctly where hardware may miss by two units in
the last place, and a plain `mul` and `add` are not merged as the assembler may merge them.
"""

import ctypes
import ctypes.util
import operator

import numpy as np

TYPES = {
    f"{letter}{bits}": np.dtype(f"{kind}{bits // 8}")
    for letter, kind in {"b": "u", "u": "u", "s": "i", "f": "f"}.items()
    for bits in (32, 64)
} | {"b16": np.dtype("u2"), "pred": np.dtype(bool)}
U32, PREDICATE = TYPES["u32"], TYPES["pred"]

# NumPy has no product and sum with one rounding, and a logarithm's last digits depend on it.
_fma = ctypes.CDLL(ctypes.util.find_library("m")).fma
_fma.restype, _fma.argtypes = ctypes.c_double, [ctypes.c_double] * 3


def fused(a, b, c):
    if a.dtype == np.float32:
        return a.astype(float) * b + c
    return np.frompyfunc(_fma, 3, 1)(a, b, c).astype(float)


def rounded_down(wide):
    near = wide.astype(np.float32)
    return np.where(near > wide, np.nextafter(near, np.float32(-np.inf)), near)


def flushed(a):
    return np.where(abs(a) < np.finfo(a.dtype).tiny, np.copysign(0, a), a)


def rough_reciprocal(a):
    """In float64 it reads and writes only the upper word."""

    def upper(a):
        return (a.view("u8") >> 32 << 32).view("f8") if a.itemsize == 8 else a

    return upper(flushed(1 / flushed(upper(a))))


def extreme(pick):
    """-0 is less than +0. For anything but two zeros, `pick` decides."""

    def function(a, b):
        if a.dtype.kind != "f":
            return pick(a, b)
        zero = np.copysign(0, pick(np.copysign(1, a), np.copysign(1, b)))
        return np.where((a == 0) & (b == 0), zero, pick(a, b))

    return function


def shifted(shift):
    """A shift by more than the width is one by the width, as in NumPy."""
    return lambda a, by: shift(a, np.minimum(by, 8 * a.itemsize).astype(a.dtype))


def funnel_left(low, high, by):
    return ((high.astype("u8") << 32 | low) << (by & 31)) >> 32


def widened(a):
    return a.astype(f"{a.dtype.kind}8")


def upper_half_of_product(a, b):
    return a.astype(object) * b.astype(object) >> 8 * a.itemsize


def to_whole(round_off):
    """It saturates. NaN gives 0 from float32 to 32 bits, and otherwise the top bit alone."""

    def convert(a, dtype):
        if dtype.kind == "f":
            return round_off(a)
        limits, whole = np.iinfo(dtype), round_off(a.astype(float))
        result = np.where(whole >= limits.max + 1.0, limits.max, whole.astype(dtype))
        result = np.where(whole <= limits.min, limits.min, result)
        top_bit = dtype.type(8 in (a.itemsize, dtype.itemsize)) << limits.bits - 1
        return np.where(np.isnan(a), top_bit, result)

    return convert


# By an instruction's name without its type: the kinds of type that it takes, and its function.
# Its operands and its result all have that type.
PLAIN = {
    "abs": ("if", np.abs),
    "add": ("iuf", operator.add),
    "add.rn": ("f", operator.add),
    "and": ("ub", operator.and_),
    "copysign": ("f", lambda sign, size: np.copysign(size, sign)),
    "cvta.to.global": ("u", lambda address: address),
    "div": ("u", operator.floordiv),
    "div.full": ("f", operator.truediv),
    "div.rn": ("f", operator.truediv),
    "ex2.approx": ("f", lambda a: np.exp2(a.astype(float))),
    "ex2.approx.ftz": ("f", lambda a: flushed(np.exp2(a.astype(float)).astype(a.dtype))),
    "fma.rm": ("f", lambda *own: rounded_down(fused(*own))),
    "fma.rn": ("f", fused),
    "mad.lo": ("i", lambda a, b, c: a * b + c),
    "max": ("iuf", extreme(np.fmax)),  # It drops a NaN.
    "max.NaN": ("f", extreme(np.maximum)),
    "min": ("iuf", extreme(np.fmin)),
    "min.NaN": ("f", extreme(np.minimum)),
    "mov": ("ub", lambda a: a),
    "mul": ("f", operator.mul),
    "mul.hi": ("iu", upper_half_of_product),
    "mul.lo": ("iu", operator.mul),
    "mul.rn": ("f", operator.mul),
    "neg": ("if", operator.neg),
    "not": ("ub", operator.invert),
    "or": ("ub", operator.or_),
    "rcp.approx": ("f", np.reciprocal),
    "rcp.approx.ftz": ("f", rough_reciprocal),
    "rcp.rn": ("f", np.reciprocal),
    "rsqrt.approx": ("f", lambda a: 1 / np.sqrt(a.astype(float))),
    "sub": ("if", operator.sub),
    "sub.rn": ("f", operator.sub),
    "xor": ("ub", operator.xor),
}
CONVERSIONS = {
    "cvt": np.astype,
    "cvt.rn": np.astype,
    "cvt.rni": to_whole(np.rint),
    "cvt.rzi": to_whole(np.trunc),
    "cvt.sat": lambda a, _: np.fmin(np.fmax(a, 0), 1),
}
# With a NaN these are false, and true if their name ends in "u".
COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ge", "gt", "le", "lt")}
COMPARISONS["ne"] = lambda a, b: (a < b) | (a > b)
COMPARISONS["nan"] = lambda a, b: np.isnan(a) | np.isnan(b)
COMPARISONS["num"] = lambda a, b: ~COMPARISONS["nan"](a, b)
COMPARISONS |= {
    f"{name}u": lambda a, b, ordered=ordered: ordered(a, b) | COMPARISONS["nan"](a, b)
    for name, ordered in COMPARISONS.items()
}


def meaning(instruction):
    """Its function, its operands' dtypes and its result's. Raises if it is not covered."""
    name, _, suffix = instruction.rpartition(".")
    own = TYPES.get(suffix)
    match name.split(".") if own is not None else None:
        case _ if own is not None and name in PLAIN and own.kind in PLAIN[name][0]:
            return PLAIN[name][1], [own] * 3, own
        case ["cvt", *mode, to] if (convert := CONVERSIONS.get(".".join(["cvt", *mode]))) and (
            to in TYPES
        ):
            return lambda a: convert(a, TYPES[to]), [own], TYPES[to]
        case ["setp", test] if test in COMPARISONS:
            return COMPARISONS[test], [own, own], PREDICATE
        case ["setp", test, "and" | "or" | "xor" as logic] if test in COMPARISONS:
            compare, combine = COMPARISONS[test], PLAIN[logic][1]
            return lambda a, b, c: combine(compare(a, b), c), [own, own, PREDICATE], PREDICATE
        case ["selp"]:
            return lambda yes, no, flag: np.where(flag, yes, no), [own, own, PREDICATE], own
        case ["shl"]:
            return shifted(operator.lshift), [own, U32], own
        case ["shr"]:
            return shifted(operator.rshift), [own, U32], own
        case ["shf", "l", "wrap"]:
            return funnel_left, [U32] * 3, U32
        case ["mul", "wide"]:
            return lambda a, b: widened(a) * b, [own, own], np.dtype(f"{own.kind}8")
    raise NotImplementedError(f"the emulator does not cover {instruction}")
