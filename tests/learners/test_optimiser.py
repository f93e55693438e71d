import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import expit

import ekf_jax as ej
from tests.support import close, data

X, y = data(24)


def linear(params, x):
    return x[..., :2] @ params["a"] + x[..., 2] * params["b"]


def train(optimiser, X, y, model=linear, params=None, loss=optax.sigmoid_binary_cross_entropy):
    def step(carry, row):
        (params, state), (x, label) = carry, row
        grads = jax.grad(lambda p: loss(model(p, x), label).mean())(params)
        update, state = optimiser.update(
            grads, state, params, logit_fn=lambda p: model(p, x), unknown=1
        )
        return (optax.apply_updates(params, update), state), None

    params = {"a": jnp.zeros(2), "b": jnp.zeros(())} if params is None else params
    return jax.lax.scan(step, (params, optimiser.init(params)), (X, y))[0][0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"form": "square_root", "forgetting": 0.9},
        {"form": "diagonal"},
        {"form": "low_rank", "rank": 1},
    ],
)
def test_equals_the_ekf_on_a_linear_model(options):
    params = train(ej.ekf_optimiser(2.0, **options), X, (y + 1) / 2)
    close(np.append(params["a"], params["b"]), ej.run(ej.ekf(2.0, **options), X, y).state.theta)


def test_in_a_chain_with_injected_hyperparameters():
    injected = optax.inject_hyperparams(ej.ekf_optimiser)(prior_variance=2.0, process_noise=0.01)
    params = train(optax.chain(optax.clip_by_global_norm(100.0), injected), X, (y + 1) / 2)
    close(params["a"], ej.run(ej.ekf(2.0, process_noise=0.01), X, y).state.theta[:2])


def test_minibatches_take_a_newton_step():
    batches, theta, precision = (
        (X.reshape(4, 6, 3), (y.reshape(4, 6) + 1) / 2),
        np.zeros(3),
        np.eye(3),
    )
    for rows, labels in zip(*batches, strict=True):
        p = expit(rows @ theta)
        precision += rows.T * (p * (1 - p)) @ rows
        theta += np.linalg.solve(precision, rows.T @ (labels - p))
    close(train(ej.ekf_optimiser(), *batches)["a"], theta[:2])


def test_several_classes():
    family, labels = ej.families.multinomial(3), np.arange(24) % 3
    loss = optax.softmax_cross_entropy_with_integer_labels
    theta = train(ej.ekf_optimiser(family=family), X, labels, jnp.dot, jnp.zeros((3, 3)), loss)
    close(theta, ej.run(ej.ekf(family=family), X, labels).state.theta)


def test_a_network_learns_exclusive_or():
    rng = np.random.default_rng(0)
    rows, params = rng.normal(size=(200, 8, 2)), (rng.normal(size=(2, 8)), rng.normal(size=8) / 3)
    labels = rows.prod(-1) > 0

    def network(params, x):
        return jax.nn.relu(x @ params[0]) @ params[1]

    trained = train(ej.ekf_optimiser(process_noise=1e-4), rows, labels * 1.0, network, params)
    assert ((network(trained, rows) > 0) == labels).mean() > 0.93
