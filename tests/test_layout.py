"""The rules of the layout that docs/contributing.md describes."""

import ast
import functools
import graphlib
import re

from tests.support import ROOT

PACKAGE = ROOT / "ekf_jax"
# Each may import only from its own layer and from those before it.
LAYERS = [
    {"_moved", "_version", "core"},
    {"numerics"},
    {"inputs"},
    {"storage"},
    {"tracing"},
    {"executor"},
    {"shortcuts"},
    {"learners"},
    {"bandits", "bounds", "families", "streams", "uncertainty"},
    {"drivers"},
    {"tables"},
    {"fitting"},
    {"__init__", "plots", "sklearn"},
    {"checkup"},
    {"__main__", "cli"},
]
SOURCES = {
    path.relative_to(PACKAGE).with_suffix("").parts: path.read_text("utf-8")
    for path in PACKAGE.rglob("*.py")
}


@functools.cache
def nodes(kind):
    return [
        (place, node)
        for place, text in SOURCES.items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, kind)
    ]


def imports():
    return [
        (place, [*node.module.split("."), alias.name][1:])
        for place, node in nodes(ast.ImportFrom)
        for alias in node.names
        if node.module.startswith("ekf_jax")
    ]


def test_imports_point_one_way():
    layer = {name: index for index, names in enumerate(LAYERS) for name in names}
    assert len(imports()) > 300
    assert [pair for pair in imports() if layer[pair[1][0]] > layer[pair[0][0]]] == []


def test_no_imports_go_in_a_circle():
    """Those inside functions, for type checkers and by `importlib` count too."""

    def module(names):
        return next(tuple(names[:n]) for n in range(len(names), -1, -1) if is_module(names[:n]))

    def is_module(names):
        return tuple(names) in SOURCES or (*names, "__init__") in SOURCES

    named = [
        (place, name.split("."))
        for place, text in SOURCES.items()
        for name in re.findall(r'import_module\("ekf_jax\.([\w.]+)"', text)
    ]
    assert named
    graph = graphlib.TopologicalSorter()
    for place, names in imports() + named:
        graph.add(place[:-1] if place[-1] == "__init__" else place, module(names))
    graph.prepare()  # It raises at a circle, and names it.


def test_only_the_executor_knows_of_xla_and_of_its_own_insides():
    words = re.compile(r"XLA|xla_|jax\.(experimental|extend|interpreters)|shard_map|ThreadPool")
    assert {place[0] for place, text in SOURCES.items() if words.search(text)} == {"executor"}
    inside = {place[0] for place, names in imports() if names[0] == "executor" and len(names) > 2}
    assert inside == {"executor"}


def test_no_private_name_is_used_from_outside_its_class_or_module():
    def is_private(name):
        return name.startswith("_") and not name.startswith(("__", "_moved", "_version"))

    assert [pair for pair in imports() if is_private(pair[1][-1])] == []
    strays = [
        (place, node.attr)
        for place, node in nodes(ast.Attribute)
        if is_private(node.attr)
        and node.attr not in ("_asdict", "_exit", "_fields", "_make", "_replace")
        and not re.search(rf"(def |self\.){node.attr}\b", SOURCES[place])
    ]
    assert strays == []


def test_the_executor_knows_no_learner_and_tables_only_read():
    def imported_by(folder):
        return {names[0] for place, names in imports() if place[0] == folder}

    assert not imported_by("executor") & {"learners", "shortcuts", "bandits", "streams"}
    assert imported_by("tables") <= {"tables", "core", "inputs", "storage"}


def test_drivers_do_not_test_for_an_algorithms_class():
    """A study tells apart only the three contracts that its entries may have."""
    from_learners = {names[-1] for place, names in imports() if names[0] == "learners"}
    tested = {
        name.id
        for place, call in nodes(ast.Call)
        if place[0] == "drivers" and ast.unparse(call.func) == "isinstance"
        for name in ast.walk(call.args[1])
        if isinstance(name, ast.Name)
    }
    assert tested & from_learners == {"Bayes", "Policy"}


def test_every_test_function_has_a_case_that_ci_runs(marks_of_each_case):
    def is_run(marks):
        return "exhaustive" not in marks and not {"gpu_compiler", "optimised"} <= marks

    assert marks_of_each_case
    assert [name for name, cases in marks_of_each_case.items() if not any(map(is_run, cases))] == []
