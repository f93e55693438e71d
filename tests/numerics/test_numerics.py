import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import ekf_jax as ej
from ekf_jax.numerics.families import LOGISTIC
from ekf_jax.numerics.noise import normal, threefry, uniform_pairs, unpair
from tests.support import close, finish, start_python


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("z", "expected"),
    [
        (0, [np.log(2), -0.5, 0.25]),
        (-1000, [1000, -1, 0]),
        (1000, [0, 0, 0]),
        (30, np.exp(-30) * np.array([1, -1, 1])),
    ],
)
def test_the_loss_and_its_derivatives(z, expected, dtype):
    def loss(z):
        return LOGISTIC.loss(z, jnp.ones((), dtype))

    z = jnp.asarray(z, dtype)
    np.testing.assert_allclose(
        [loss(z), jax.grad(loss)(z), jax.hessian(loss)(z)], expected, rtol=1e-6
    )
    np.testing.assert_allclose(LOGISTIC.curvature(z), expected[2], rtol=1e-6)


def test_threefry_equals_jaxs():
    key, counters = (
        jnp.asarray(np.random.default_rng(n).integers(2**32, size=n, dtype="uint32"))
        for n in (2, 64)
    )
    np.testing.assert_array_equal(
        np.concatenate(threefry(key, *jnp.split(counters, 2))), threefry_2x32(key, counters)
    )


def test_uniforms_are_uniform_independent_and_shared_by_the_dtypes():
    def draws(dtype):
        return jax.vmap(lambda t: unpair(uniform_pairs(jnp.uint32([1, 2]), t, 7, dtype), 7))(
            jnp.arange(20_000)
        )

    U = draws(jnp.float64)
    assert stats.kstest(U.ravel(), "uniform").pvalue > 0.01
    assert stats.kstest(normal(U).ravel(), "norm").pvalue > 0.01
    close(np.corrcoef(np.hstack([U[1:], U[:-1]]).T), np.eye(14), 0.03)
    close(draws(jnp.float32), U, 3e-7)


def test_import_is_light_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import ekf_jax
assert before == {name: jax.config.values[name] for name in before}
jax.config.update("jax_num_cpu_devices", 3)  # Raises if the back end has started.
print(sorted({"matplotlib", "optax", "pyarrow", "rich", "sklearn", "pandas"} & set(sys.modules)))
"""
    assert finish(start_python("-c", script)).strip() == "[]"


def test_learners_of_different_kinds_never_share_a_structure():
    learners = [ej.ekf(), ej.ekf(family="poisson"), ej.moment_matching(), ej.ons(), ej.aioli()]
    structures = [jax.tree.structure(learner) for learner in learners]
    assert [structures.count(structure) for structure in structures] == [1] * 5
