"""Lanes and rewriting, each against the plain program or NumPy."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import ekf_jax as ej
from ekf_jax.executor import program
from ekf_jax.executor.cpu.lanes import in_lanes
from ekf_jax.executor.cpu.linalg import MAX_SMALL, small_in_line
from ekf_jax.executor.cpu.workarounds import one_matrix_at_a_time, summed_in_any_order
from ekf_jax.executor.jaxpr.operations import is_arithmetic
from ekf_jax.executor.jaxpr.rewrite import all_equations, call_rewritten
from ekf_jax.executor.jaxpr.traced import Traced
from tests.support import close, data, finish, start_python


@pytest.mark.parametrize(
    ("function", "arithmetic"),
    [
        (
            lambda A, v: (
                jnp.einsum("ij,kj,k->ik", A, A, v).T.max(0) + jnp.concatenate([v[1:], v[:1]])
            ),
            True,
        ),
        (lambda A, v: jnp.where(v > 0, jnp.exp(A).reshape(9)[::3], A.sum((0, 1))), True),
        (
            lambda A, v: jax.lax.cond(
                v[0] > 0, lambda: jnp.linalg.solve(A, v), lambda: jnp.sort(v)
            ),
            False,
        ),
        (lambda A, v: jax.lax.cond(v[0] > 0, lambda: A @ v, lambda: -v), True),
        (lambda A, v: jax.lax.cond(A.sum() > 0, lambda: A @ v, lambda: A.sum(0)), True),
    ],
)
def test_lanes_equal_vmap(function, arithmetic):
    rng = np.random.default_rng(0)
    A, v = jnp.asarray(rng.normal(size=(3, 3, 5))), jnp.asarray(rng.normal(size=(3, 5)))
    one = A[..., 0], v[..., 0]
    assert is_arithmetic(jax.make_jaxpr(function)(*one)) == arithmetic
    close(in_lanes(Traced.of(function, *one), True, 5)(A, v), jax.vmap(function, -1, -1)(A, v))
    shared = in_lanes(Traced.of(function, *one), (False, True), 5)(one[0], v)
    close(shared, jax.vmap(function, (None, -1), -1)(one[0], v))


def test_a_repeated_call_is_made_once():
    scaled = jax.jit(lambda a, b: (a * b, a + b))

    def function(a, b):
        return (
            scaled(a, b),
            scaled(b, a),
            scaled(scaled(a, b)[1], b),
            scaled(a, 2.0),
            scaled(a, 3.0),
        )

    arguments = jnp.arange(3.0), jnp.ones(3) / 2
    traced = Traced.of(function, *arguments)
    assert [eqn.primitive.name for eqn in traced.closed.eqns] == ["jit"] * 5
    close(traced(*arguments), function(*arguments))


def lapack_ranks(program, *args):
    """The rank of the first result of each call to LAPACK, in the program for the CPU."""
    text = program.trace(*args).lower(lowering_platforms=("cpu",)).as_text()
    shapes = re.findall(r"custom_call @lapack_.* -> \(?tensor<([\dx]*)", text)
    return {shape.count("x") for shape in shapes}


def positive_definite(*shape):
    root = np.random.default_rng(0).normal(size=(*shape, shape[-1] + 2))
    return root @ root.swapaxes(-1, -2)


def test_batches_of_factorisations_become_loops():
    def function(A):
        def step(A, _):
            parts = jnp.linalg.eigvalsh(A), jnp.linalg.inv(A), abs(jnp.linalg.qr(A)[0])
            return 2 * A, (*parts, jax.lax.cond(A.sum() > 0, jnp.linalg.cholesky, abs, A))

        return jax.lax.scan(step, A, length=2)

    A = positive_definite(2, 3, 4)
    plain = jax.jit(function)
    looped = jax.jit(Traced.of(function, A).rewritten(one_matrix_at_a_time))
    assert (lapack_ranks(plain, A), lapack_ranks(looped, A)) == ({4}, {2})
    close(looped(A), plain(A))


def precisions(trace):
    products = (e for e in all_equations(trace) if e.primitive.name == "dot_general")
    return [e.params["precision"] is not None for e in products]


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-6), ("float64", 1e-14)])
def test_only_products_with_a_vector_drop_the_highest_precision(dtype, tolerance):
    def products(xp, A):
        return A @ A[0], A[:, 0] @ A, xp.einsum("ij,ij->i", A, A), A @ A.T

    A = np.random.default_rng(0).random((3, 256)).astype(dtype)
    loose = functools.partial(call_rewritten, summed_in_any_order, functools.partial(products, jnp))
    with jax.default_matmul_precision("highest"):
        assert precisions(jax.make_jaxpr(loose)(A)) == [False, False, False, True]
        close(loose(A), products(np, A.astype(float)), tolerance)


def test_a_cpu_gets_such_products_in_a_direct_call_and_in_the_callers_jit(monkeypatch, first_use):
    traces, (X, y) = [], data(8, 3)
    monkeypatch.setattr(program, "_with_cpu_options", lambda code, t: traces.append(t) or code)
    ej.run(ej.sos(), X, y)
    assert {flag for trace in traces for flag in precisions(trace)} == {False}
    text = jax.jit(lambda X: ej.run(ej.sos(), X, y).logits).lower(X).as_text()
    assert "dot_general" in text
    assert "HIGHEST" not in text


@pytest.mark.slow
def test_factorisations_on_every_core_do_not_deadlock():
    script = """
import numpy as np, ekf_jax as ej
from ekf_jax.core.limits import cores
stream, trials = ej.streams.logistic(ej.streams.WS2), 64 * min(cores(), 8)
for fast in (True, False):
    result = ej.study({"ftal": ej.ftal()}, stream, key=0, trials=trials, steps=200, fast=fast)
    print(result.ok["ftal"].all())
X = np.random.default_rng(0).normal(size=(trials, 500, 11))
print(ej.run(ej.ftal(), X, X[..., 0] > 0).ok.all())
"""
    assert finish(start_python("-c", script)).split() == ["True"] * 3


@pytest.mark.parametrize("side", [1, 5, MAX_SMALL])
def test_small_linear_algebra_in_line(side):
    A, B = positive_definite(side), np.random.default_rng(1).normal(size=(side, 3))

    def function(xp, linalg, A, B):
        cases = [{"lower": lower, "trans": trans} for lower in (True, False) for trans in (0, 1)]
        # The triangle that a solve is not told of holds other numbers.
        solved = [linalg.solve_triangular(A, B, **case) for case in cases]
        products = A @ B, xp.inner(B, B), xp.tensordot(B, A, (0, 0))
        return xp.linalg.cholesky(A), solved, products, B.sum(0), B.max(1)

    ours = functools.partial(function, jnp, jax.scipy.linalg)
    program = jax.jit(Traced.of(ours, A, B).rewritten(small_in_line))
    assert lapack_ranks(program, A, B) == set()
    close(program(A, B), function(np, scipy.linalg, A, B))
    assert np.isnan(program(-A, B)[0]).any()
