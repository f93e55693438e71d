"""The emulator itself, on PTX that is written by hand. This needs no compiler."""

from fractions import Fraction

import numpy as np
import pytest

from tests.gpu.emulator import Kernel

THREADS = 32


def run(code, values, dtype=None):
    """Each thread has its value in %a, and stores %b."""
    values = np.resize(values, 2 * THREADS)
    bits = 8 * values.itemsize
    ptx = f"""
.visible .entry it(
    .param .u64 given,
    .param .u64 result
)
.reqntid {THREADS}, 1, 1
{{
    ld.param.b64 %from, [given]; ld.param.b64 %to, [result];
    mov.u32 %block, %ctaid.x; mov.u32 %thread, %tid.x;
    mad.lo.s32 %own, %block, {THREADS}, %thread;
    mul.wide.u32 %offset, %own, {values.itemsize};
    add.s64 %from, %from, %offset; add.s64 %to, %to, %offset;
    ld.global.b{bits} %a, [%from];
    {code}
    st.global.b{bits} [%to], %b;
    ret;
}}"""
    (result,) = Kernel(ptx, "it").launch(2, [values], [values.nbytes], [0, 1])
    return result.view(dtype or values.dtype)


def test_threads_that_part_ways_meet_again():
    halvings = """mov.b32 %b, 0;
    $again: setp.le.u32 %p, %a, 1; @%p bra $done;
    shr.u32 %a, %a, 1; add.s32 %b, %b, 1; bra.uni $again;
    $done:"""
    values = np.arange(1, 65, dtype="uint32")
    assert run(halvings, values).tolist() == [int(n).bit_length() - 1 for n in values]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_product_and_a_sum_are_rounded_once(dtype):
    a = 1 + np.finfo(dtype).eps * np.array([3001], dtype)
    kind = f"f{8 * a.itemsize}"
    code = f"mul.rn.{kind} %c, %a, %a; neg.{kind} %c, %c; fma.rn.{kind} %b, %a, %a, %c;"
    lost = Fraction(a.item()) ** 2 - Fraction((a * a).item())
    assert run(code, a)[0] == float(lost) != 0


def test_nan_signs_and_saturation():
    floats = np.float32([np.nan, -3e9, 3e9, -1.5])
    np.testing.assert_equal(run("max.f32 %b, %a, 0f3F800000;", floats)[:4], [1, 1, 3e9, 1])
    assert np.isnan(run("max.NaN.f32 %b, %a, 0f3F800000;", floats)[0])
    assert run("cvt.rzi.s32.f32 %b, %a;", floats, "i4")[:4].tolist() == [0, -(2**31), 2**31 - 1, -1]
    assert run("cvt.rn.f32.s32 %b, %a;", np.int32([-1]), "f4")[0] == -1
    assert run("cvt.rn.f32.u32 %b, %a;", np.int32([-1]), "f4")[0] == 2.0**32


@pytest.mark.parametrize(
    ("code", "error", "words"),
    [
        ("sin.approx.f32 %b, %a;", NotImplementedError, "does not cover sin.approx.f32"),
        ("add.rz.f32 %b, %a, %a;", NotImplementedError, "does not cover add.rz.f32"),
        ("add.f16 %b, %a, %a;", NotImplementedError, "does not cover add.f16"),
        ("ld.shared.b32 %b, [%from];", NotImplementedError, "does not cover ld.shared.b32"),
        ("ld.global.b32 %b, [%from+4];", MemoryError, "reads out of bounds"),
        ("ld.global.b32 %b, [%to];", MemoryError, "reads out of bounds"),
        ("st.global.b32 [%from], %a;", MemoryError, "writes out of bounds"),
        ("mov.b32 %b, %a; setp.eq.b32 %p, %own, 5; @%p ret;", MemoryError, "never written"),
    ],
)
def test_what_it_does_not_cover_and_what_no_kernel_may_do_raise(code, error, words):
    with pytest.raises(error, match=words):
        run(code, np.float32([1]))
