"""A study goes on from its checkpoint."""

import shlex
import signal
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ekf_jax as ej
from ekf_jax.cli import main
from ekf_jax.drivers.study import identity
from tests.support import (
    SIZE,
    STREAM,
    close,
    compilations,
    finish,
    interrupted_after,
    start_python,
    study,
)

# The command, with one step to a call and a checkpoint whenever it can afford one.
SLOWLY = """
import sys
from ekf_jax.cli import main
from ekf_jax.drivers.study import job, resume
job._SLICE = resume._INTERVAL = 0
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
@pytest.mark.default_jax
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_resuming_goes_on_to_the_identical_result(how, tmp_path):
    # A suite started in the background ignores Ctrl-C, and its children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    command = shlex.split("study --learners ogd --trials 1 --steps 2e5 --out")
    checkpoint = tmp_path / "checkpoint"
    resumable = [*command, str(tmp_path / "resumed"), "--checkpoint", str(checkpoint)]
    first = start_python("-c", SLOWLY, *resumable)
    while not (checkpoint.exists() and ej.load(checkpoint)["jobs"][0]["flying"]):
        assert first.poll() is None, first.communicate()[1]
        time.sleep(0.05)
    first.send_signal(how)
    assert "Traceback" not in first.communicate()[1]
    assert not (tmp_path / "resumed").exists()

    saved = ej.load(checkpoint)
    saved["jobs"][0]["outputs"]["regret"][0, 0] = 42  # A wave that began again would undo this.
    ej.save(checkpoint, saved)
    assert main(resumable) == main([*command, str(tmp_path / "whole")]) == 0
    resumed, whole = (
        ej.load(tmp_path / name / "result.npz").regret["ogd"][0] for name in ("resumed", "whole")
    )
    np.testing.assert_array_equal(resumed, [42, *whole[1:]])


def test_a_checkpoint_is_used_and_other_settings_are_refused(tmp_path):
    def study(variance=1.0, theta=(1, -1), key=0):
        stream = ej.streams.logistic(theta)
        return ej.study(
            {"ekf": ej.ekf(variance)}, stream, key=key, trials=2, steps=9, resume=tmp_path / "file"
        )

    study()
    saved = ej.load(tmp_path / "file")
    saved["jobs"][0]["outputs"]["regret"][:] = 42
    ej.save(tmp_path / "file", saved)
    assert (study().regret["ekf"] == 42).all()
    for changes, part in (
        ({"variance": 2.0}, "learners"),
        ({"theta": (1, 1)}, "stream"),
        ({"key": 1}, "key"),
    ):
        with pytest.raises(ValueError, match=f"other settings .*{part}"):
            study(**changes)


def marked(path, part=np.s_[:, -1]):
    """Write 42 into the first job's regret. It stays only if the trials are not run again."""
    saved = ej.load(path)
    saved["jobs"][0]["outputs"]["regret"][part] = 42
    ej.save(path, saved)


KNOBS = {"rate": 0.1, "table": np.ones(3), "from": 10**6}


@pytest.fixture(autouse=True)
def own_table(monkeypatch):
    """JAX remembers the dtype that it gave a global array, even in the other precision."""
    monkeypatch.setitem(KNOBS, "table", np.ones(3))


def helper(z):
    return jax.nn.sigmoid(z)


class Edited(NamedTuple):
    """What it computes depends on much that is not in its own fields."""

    def init(self, dim):
        return jnp.zeros(dim), jnp.int32(0)

    def predict(self, state, x):
        return state[0] @ x

    def update(self, state, x, y):
        rate = jnp.where(state[1] < KNOBS["from"], self._rate(), 0) * KNOBS["table"]
        return state[0] + rate * y * x * helper(-y * self.predict(state, x)), state[1] + 1

    def _rate(self):
        return KNOBS["rate"]


class EditedStream(NamedTuple):
    dim, draws = 3, 4

    def draw(self, state, noise):
        return state, ej.streams.Row(noise.uniform[1:], noise.uniform[0] < 5 * KNOBS["rate"])

    def comparator(self, state):
        return jnp.zeros(3)


EDITS = {
    "a global dict": lambda patch: patch.setitem(KNOBS, "rate", 0.2),
    "an array in it": lambda patch: patch.setitem(KNOBS, "table", np.array([1, 1, 2.0])),
    "a private method": lambda patch: patch.setattr(Edited, "_rate", lambda self: 0.2),
    "a helper": lambda patch: patch.setitem(globals(), "helper", lambda z: jnp.tanh(z) + 1),
    "only late steps": lambda patch: patch.setitem(KNOBS, "from", 55),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_learner_is_refused_and_computed_anew(edit, tmp_path, monkeypatch):
    before = study(learner=Edited(), resume=tmp_path / "file")
    EDITS[edit](monkeypatch)
    with pytest.raises(ValueError, match="differ in: learners: it"):
        study(learner=Edited(), resume=tmp_path / "file")
    after = study(learner=Edited(), first_trial=5)
    with pytest.raises(ValueError, match="differ in: learners: it"):
        before.join(after)
    assert not np.allclose(study(learner=Edited()).regret["it"], before.regret["it"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "options"),
    [
        ("stream", {"stream": EditedStream()}),
        ("record: it", {"record": lambda state: KNOBS["rate"] * state.theta}),
        ("learners: it", {"learner": ej.mixture([ej.ogd(), Edited()])}),
        ("learners: it", {"learner": ej.from_optax(optax.sgd(lambda _: KNOBS["rate"]))}),
    ],
)
def test_code_is_followed_wherever_it_lies(part, options, tmp_path, monkeypatch):
    study(resume=tmp_path / "file", **options)
    marked(tmp_path / "file")
    assert (study(resume=tmp_path / "file", **options).regret["it"][:, -1] == 42).all()
    monkeypatch.setitem(KNOBS, "rate", 0.2)
    with pytest.raises(ValueError, match=f"differ in: {part}"):
        study(resume=tmp_path / "file", **options)


def test_an_edit_that_changes_no_number_is_accepted(tmp_path, monkeypatch):
    class Renamed(Edited):
        """With another name, and an unused method."""

        def report(self):
            return "nothing"

    def reworded(logit):
        probability = jax.nn.sigmoid(logit)
        return probability

    study(learner=Edited(), resume=tmp_path / "file")
    marked(tmp_path / "file")
    monkeypatch.setitem(globals(), "helper", reworded)
    assert (study(learner=Renamed(), resume=tmp_path / "file").regret["it"][:, -1] == 42).all()


def test_a_learner_may_hold_jitted_functions_and_itself(tmp_path):
    class Holder:
        init, predict, update, _rate = Edited.init, Edited.predict, Edited.update, Edited._rate

    learner = Holder()
    learner.parts = {"link": jax.nn.sigmoid, "owners": [learner] * 9}
    learner.parts["parts"] = learner.parts
    study(learner=learner, resume=tmp_path / "file")
    marked(tmp_path / "file")
    assert (study(learner=learner, resume=tmp_path / "file").regret["it"][:, -1] == 42).all()


def test_unedited_code_is_not_compiled_again():
    study(EditedStream(), Edited(), record=lambda state: state[0])
    with compilations() as seen:
        study(EditedStream(), Edited(), record=lambda state: state[0])
    assert seen == []


TRACES = """
import jax, ekf_jax as ej
from ekf_jax.tracing import pin

def everything(x, key):
    mixed = ej.mixture([ej.sos(), ej.ftl(), ej.ons(), ej.auto()])
    mixed = jax.tree.map(jax.numpy.asarray, mixed)
    state = mixed.step(mixed.start(3, 9, x.dtype), x, x[0], x[1])
    return state, jax.random.poisson(key, 2.0), jax.checkpoint(jax.nn.relu)(x), x[x.argsort()]

digest = pin(jax.numpy.ones(3), everything, jax.random.key(0)).digest
print(digest.text, f"is_complete={digest.is_complete}")
"""


@pytest.mark.slow
@pytest.mark.default_jax
def test_a_trace_has_one_digest_in_every_process():
    processes = [start_python("-c", TRACES, PYTHONHASHSEED=seed) for seed in "12"]
    first, second = map(finish, processes)
    assert first == second
    assert "is_complete=True" in first


@pytest.mark.slow
def test_after_an_upgrade_some_trials_are_repeated_as_a_check(tmp_path, monkeypatch):
    size = {"learner": Edited(), "steps": 300, "checkpoints": [280]}
    before = study(**size, resume=tmp_path / "file")
    marked(tmp_path / "file")
    monkeypatch.setattr(identity, "_installation", lambda: "another JAX")
    monkeypatch.setitem(KNOBS, "rate", 0.101)
    with pytest.raises(ValueError, match="what is computed by learners: it"):
        study(**size, resume=tmp_path / "file")
    monkeypatch.setitem(KNOBS, "rate", 0.1)
    monkeypatch.setitem(globals(), "helper", lambda z: 1 / (1 + jnp.exp(-z)))  # Another trace.
    assert (study(**size, resume=tmp_path / "file").regret["it"][:, -1] == 42).all()
    with pytest.warns(UserWarning, match="cannot be checked .*learners: it"):
        assert before.join(study(**size, first_trial=5)).settings["trials"] == 10


@pytest.mark.slow
def test_an_edit_behind_a_callback_is_found_by_repeating_trials(tmp_path, monkeypatch):
    def rate(self):
        return jax.pure_callback(lambda: np.float32(KNOBS["rate"]), jnp.float32(0))

    monkeypatch.setattr(Edited, "_rate", rate)
    first, again = (study(learner=Edited(), resume=tmp_path / "file") for _ in range(2))
    close(first.regret, again.regret, 0)
    monkeypatch.setitem(KNOBS, "rate", 0.2)
    with pytest.raises(ValueError, match="what is computed by"):
        study(learner=Edited(), resume=tmp_path / "file")


@pytest.mark.slow
def test_a_sweep_of_structures_resumes_with_its_records_and_its_fit_in_hindsight(tmp_path):
    def sweep(**options):
        grid = {"form": ["covariance", "square_root"]}
        options |= {"record": lambda state: state.theta, "comparator": "hindsight"}
        return ej.sweep({"it": ej.ekf}, STREAM, grid, **SIZE | {"steps": 300}, **options)

    with interrupted_after(100):
        sweep(resume=tmp_path / "file")
    assert ej.load(tmp_path / "file")["jobs"][0]["flying"]
    resumed, whole = sweep(resume=tmp_path / "file"), sweep()
    close((resumed.regret, resumed.recorded), (whole.regret, whole.recorded), 0)


def by_form(square_root):
    return lambda v: ej.ekf(form="square_root" if v == square_root else "covariance")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("one", "other"),
    [
        (lambda v: ej.ogd(v, decay=0.5), lambda v: ej.ogd(0.5, decay=v)),
        (by_form(0.1), by_form(1.0)),
    ],
)
def test_a_sweep_is_known_by_which_setting_varies_and_where(one, other, tmp_path):
    def sweep(make, **options):
        return ej.sweep({"it": make}, STREAM, {"v": [0.5, 0.1, 1.0]}, **SIZE, **options)

    first = sweep(one, resume=tmp_path / "file")
    with pytest.raises(ValueError, match="differ in: grid: it"):
        sweep(other, resume=tmp_path / "file")
    with pytest.raises(ValueError, match="differ in: grid: it"):
        first.join(sweep(other, first_trial=5))
    assert first.join(sweep(one, first_trial=5)).settings["trials"] == 10
