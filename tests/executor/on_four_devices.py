"""A script for a process with four devices: sharded input gives the unsharded numbers."""

import functools
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import ekf_jax as ej
from ekf_jax.executor.path import forcing
from tests.support import close, data, literal, with_path

X, y = data(8, 4, (32,))
LEARNER, STREAM = ej.ekf(process_noise=0.01), ej.streams.logistic([1.0, -1.0])


def logits(X, y, **options):
    return ej.run(LEARNER, X, y, **options).logits


def resumed(X, y, state):
    return logits(X, y, state=state)


def loss(X, y):
    return ej.run(LEARNER, X, y).losses.sum()


def regret(key):
    return ej.study({"it": ej.ekf()}, STREAM, key=key, trials=13, steps=5).regret["it"]


def check(values, expected, mesh, spec):
    close(values, expected)
    assert values.sharding.is_equivalent_to(NamedSharding(mesh, spec), values.ndim), values.sharding


def a_layer_in_a_shard_map():
    """A gated layer with a trial that fails, whose results are masked."""
    mesh = jax.make_mesh((4,), ("a",), axis_types=(AxisType.Auto,))
    family, keys = ej.families.gaussian(outputs=4), X[:8].copy()
    keys[5, 2] = 1e300

    def loss(numbers, keys, values):
        learner = ej.ekf(numbers[0], family=family, gate=numbers[1])
        given = {"queries": values, "gates": jax.nn.sigmoid(values[..., 0]), "offsets": values / 2}
        fit = ej.run(learner, keys, values, **given)
        return jax.numpy.where(fit.ok[:, None, None], fit.answers, 0).sum((1, 2))

    def slopes(function, *rows):
        return jax.jit(jax.grad(lambda *a: function(*a).sum()))(np.array([2, 0.9]), *rows)

    mapped = jax.shard_map(loss, mesh=mesh, in_specs=(P(), P("a"), P("a")), out_specs=P("a"))
    sound = np.arange(8) != 5
    with forcing("blocks"):
        found = slopes(mapped, keys, X[8:16])
    close(found, slopes(loss, keys[sound], X[8:16][sound]))


def in_checked_shard_maps():
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(AxisType.Auto,) * 2)

    def mapped(function):
        return jax.shard_map(function, mesh=mesh, in_specs=(P(), P("a"), P("a")), out_specs=P("a"))

    def losses(make, prior, X, y):
        return ej.run(make(prior), X, y).losses

    def slopes(function, X):
        return jax.jit(jax.grad(lambda *own: function(*own, y).sum(), (0, 1)))(1.5, X)

    of_ekf = functools.partial(losses, ej.ekf)
    values, taken = with_path(jax.jit(mapped(of_ekf)), 1.5, X, y)
    assert taken.name == "lanes", taken
    close(values, of_ekf(1.5, X, y))
    close(mapped(of_ekf)(1.5, X, y), values)
    for rows in X, np.tile(X, 4):  # The wider rows' derivatives have a closed form.
        close(slopes(mapped(of_ekf), rows), slopes(of_ekf, rows))
    for make in ej.ftl, lambda _: ej.auto():
        jax.eval_shape(functools.partial(slopes, mapped(functools.partial(losses, make))), X)


def once():
    mesh = jax.make_mesh((4,), ("a",))
    rows = jax.device_put((X, y), NamedSharding(mesh, P("a")))
    expected = literal(X[31], y[31], np.zeros(4), np.eye(4))[0]
    found = ej.run(ej.ekf(), *rows).logits
    close(np.asarray(found)[31], expected)
    assert found.sharding.is_equivalent_to(rows[1].sharding, 2), found.sharding


def in_every_way():
    key = jax.random.key(0)
    whole, slope, regrets = ej.run(LEARNER, X, y, fast=False), jax.grad(loss)(X, y), regret(key)
    best, path = ej.hindsight(X, y).theta, ej.smooth(LEARNER, X, y).theta
    again = logits(X, y, state=whole.state, fast=False)
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind,) * 2)

        def put(a, *spec, mesh=mesh):
            return jax.device_put(a, NamedSharding(mesh, P(*spec)))

        rows = put(X, "a"), put(y, "a")
        fit, taken = with_path(ej.run, LEARNER, *rows)
        assert taken.name == "lanes", taken
        check(fit.state.theta, whole.state.theta, mesh, P("a"))
        check(fit.logits, whole.logits, mesh, P("a"))
        check(logits(rows[0], y, fast=False), whole.logits, mesh, P("a"))
        check(logits(put(X, ("a", "b")), y), whole.logits, mesh, P(("a", "b")))
        check(logits(put(X, "a", "b"), y), whole.logits, mesh, P("a", "b"))
        check(logits(put(X[0], "b", "a"), y[0]), whole.logits[0], mesh, P("b"))
        close(resumed(*rows, fit.state), again)
        check(jax.jit(logits)(*rows), whole.logits, mesh, P("a"))
        check(jax.jit(jax.vmap(logits))(*rows), whole.logits, mesh, P("a"))
        check(jax.jit(jax.grad(loss))(*rows), slope, mesh, P("a"))
        own = jax.shard_map(logits, mesh=mesh, in_specs=P("a"), out_specs=P("a"), check_vma=False)
        check(jax.jit(own)(*rows), whole.logits, mesh, P("a"))
        checked = jax.shard_map(resumed, mesh=mesh, in_specs=P("a"), out_specs=P("a"))
        close(jax.jit(checked)(*rows, fit.state), again)
        check(ej.hindsight(*rows).theta, best, mesh, P("a"))
        check(ej.smooth(LEARNER, *rows).theta, path, mesh, P("a"))
        with jax.set_mesh(mesh):
            close(logits(X, y), whole.logits)
            close(regret(jax.random.key(0)), regrets)
            close(jax.jit(regret)(jax.random.key(0)), regrets)
    in_checked_shard_maps()
    last = jax.devices()[-1]
    many = [np.tile(a, (200, *[1] * (a.ndim - 1))) for a in (X, y)]  # Enough for threads.
    assert logits(jax.device_put(many[0], last), many[1]).devices() == {last}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]]()
