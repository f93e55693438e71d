"""The commands' cache of compiled programs."""

import os

import pytest

from ekf_jax.storage.file_cache import FileCache
from tests.support import finish, start_python


def stocked(tmp_path, files, capacity=100):
    cache, workplace = FileCache(tmp_path / "cache", "ab", capacity), tmp_path / "first"
    assert cache.is_private()
    workplace.mkdir()
    for age, (name, data) in enumerate(files.items()):
        (workplace / name).write_bytes(data)
        cache.add_from(workplace, [*files][:age])
        os.utime(next(cache.folder.glob(f"v1-*-{name}")), (age, age))
    return cache


def taken(cache, workplace):
    workplace.mkdir()
    return {name: (workplace / name).read_bytes() for name in cache.copy_to(workplace)}


def test_damaged_files_go_and_other_files_stay(tmp_path):
    cache = stocked(tmp_path, {"sound": b"abc", "flipped": b"abc", "cut": b"abc"})
    next(cache.folder.glob("*flipped")).write_bytes(b"abd")
    next(cache.folder.glob("*cut")).write_bytes(b"")
    (cache.folder / "notes.txt").write_bytes(bytes(1000))
    assert taken(FileCache(cache.folder, "cd", 100), tmp_path / "other machine") == {}
    assert taken(cache, tmp_path / "second") == {"sound": b"abc"}
    cache.add_from(tmp_path / "second", ["sound"])
    assert sorted(path.name[-5:] for path in cache.folder.iterdir()) == ["s.txt", "sound"]


def test_the_oldest_files_make_room(tmp_path):
    cache = stocked(tmp_path, dict.fromkeys("abcd", bytes(40)))
    assert set(taken(cache, tmp_path / "second")) == {"c", "d"}


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="it needs POSIX's permissions")
@pytest.mark.parametrize("mode", [0o777, 0o770])
def test_a_folder_that_others_can_write_to_is_not_used(mode, tmp_path):
    cache = stocked(tmp_path, {})
    cache.folder.chmod(mode)
    assert not cache.is_private()


COUNTING = """
import collections, sys, jax
from ekf_jax.cli import main
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
assert main(["fit", "t.csv", "--target", "y", "--learner", "ekf", "--json", *sys.argv[1:]]) == 0
assert not jax.config.jax_compilation_cache_dir
print(events["cache_misses"], events["cache_hits"])
"""


@pytest.fixture
def fit(tmp_path):
    """Runs the command in a new process, and gives its report, its cache misses and its hits."""
    (tmp_path / "t.csv").write_text("x,y\n0.5,1\n0.1,0\n0.7,1\n0.4,0\n")

    def run(*options, folder="cache", **variables):
        variables |= {"JAX_COMPILATION_CACHE_DIR": "", "EKF_JAX_CACHE_DIR": folder}
        out = finish(start_python("-c", COUNTING, *options, cwd=tmp_path, **variables))
        *report, counts = out.splitlines()
        return report, *map(int, counts.split())

    return run


def test_a_command_compiles_only_once(fit):
    report, misses, hits = fit()
    assert (misses > 0, hits) == (True, 0)
    assert fit() == (report, 0, misses)


@pytest.mark.slow
def test_a_command_does_without_a_cache_that_is_damaged_or_turned_off(fit, tmp_path):
    report, misses, _ = fit()
    next((tmp_path / "cache").iterdir()).write_bytes(b"damaged")
    assert fit() == (report, 1, misses - 1)
    assert fit("--no-cache") == fit(EKF_JAX_NO_CACHE="1") == fit(folder="t.csv/x") == (report, 0, 0)
