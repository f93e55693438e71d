"""The functions that kernels spell out for themselves, against NumPy and SciPy."""

import numpy as np
import pytest
from jax import lax
from scipy import special

from ekf_jax.executor.gpu.functions import FUNCTIONS

SIZES = np.concatenate([np.logspace(-30, 30, 121), np.linspace(0, 8, 801), [np.inf, np.nan]])
POINTS = np.concatenate([SIZES, -SIZES])
OF_ONE = {
    **{name: getattr(np, name) for name in "ceil expm1 floor log1p sign sqrt square".split()},  # noqa: SIM905
    "erf": special.erf,
    "erfc": special.erfc,
    "is_finite": np.isfinite,
    "logistic": special.expit,
    "neg": np.negative,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
}


def check(name, reference, dtype, arguments, units):
    """To this many units in the last place."""
    arguments, info = [np.asarray(a, dtype) for a in arguments], np.finfo(dtype)
    with np.errstate(all="ignore"):
        exact = reference(*(a.astype(float) for a in arguments)).astype(dtype)
    ours = np.asarray(
        FUNCTIONS[name](*map(lax.convert_element_type, arguments, [dtype] * 3)), dtype
    )
    np.testing.assert_allclose(ours, exact, rtol=units * info.eps, atol=info.tiny, err_msg=name)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_real_functions(dtype):
    for name, reference in OF_ONE.items():
        # erfc rounds an exponent of up to a hundred before it takes the exponential.
        check(name, reference, dtype, [POINTS], 100 if name == "erfc" else 8)
    few = [-np.inf, -3, -1, -0.5, 0, 0.3, 1, 2, 7, np.inf, np.nan]
    for name, reference in {"max": np.maximum, "min": np.minimum}.items():
        check(name, reference, dtype, np.meshgrid(few, few), 0)
    check("clamp", lambda low, x, high: np.clip(x, low, high), dtype, np.meshgrid(few, few, few), 0)
    check("pow", np.power, dtype, np.meshgrid([-0.0, *few], few), 16)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("dtype", ["int32", "uint32", "int64"])
def test_whole_numbers_behave_as_in_xla(dtype):
    info = np.iinfo(dtype)
    values = np.array([info.min, info.max], dtype), np.array([-65, -7, -1, 0, 1, 2, 7, 31, 32, 64])
    pairs = np.meshgrid(*[np.concatenate([a.astype(dtype) for a in values])] * 2)
    a, b = (lax.convert_element_type(own, dtype) for own in pairs)
    for name in "div", "rem", "shift_left", "shift_right_logical", "shift_right_arithmetic":
        np.testing.assert_array_equal(FUNCTIONS[name](a, b), getattr(lax, name)(a, b), name)
    for name in "neg", "sign":
        np.testing.assert_array_equal(FUNCTIONS[name](a), getattr(lax, name)(a), name)
