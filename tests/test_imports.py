"""Imports point one way. One inside a function counts like any other, and so does one for typing."""

import ast
import graphlib
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = "mixedac_pl"

# From the top down. A file belongs to the longest name that it lies under, and may import from its own row and below.
LAYERS = (
    ("__main__", "cli"),
    ("studies", "callbacks.policy_value"),
    ("improvement",),
    ("evaluation",),
    ("results",),
    ("report",),
    ("findings",),
    ("modules.mixed_ac", "modules.value"),
    ("auto", "baselines"),
    ("risk",),
    ("modules", "callbacks"),
    ("datamodules", "metrics"),
    ("envs", "estimates"),
    ("policies",),
    ("logs",),
    ("functional", "ranks"),
    ("", "bins", "configs", "errors", "estimand", "files", "lazy", "seeding", "text", "validation", "workers"),
)


def sources():
    """Each module's text, by its name. A package's name ends with ``__init__``."""
    linked = ("callbacks", "configs", "datamodules")
    paths = [path for top in (PACKAGE, *linked) for path in (ROOT / top).rglob("*.py")]
    parts = {path: path.relative_to(ROOT).with_suffix("").parts for path in paths}
    return {".".join([PACKAGE, *one[one[0] == PACKAGE :]]): path.read_text("utf-8") for path, one in parts.items()}


def statements(node, *, typing=True):
    """The import statements, with or without those that only a type checker sees."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield node
    is_guard = isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING")
    for child in node.orelse if is_guard and not typing else ast.iter_child_nodes(node):
        yield from statements(child, typing=typing)


def import_graph(texts):
    """For each file, the files that it depends on."""
    trees = {name: ast.parse(text) for name, text in texts.items()}

    def targets(module, name=None):
        """The packages on the way, the module, and for a name that a package exports lazily, its home."""
        parts = [*module.split("."), *([name] if name else [])]
        for end in range(1, len(parts) + 1):
            yield from {".".join(parts[:end]), ".".join([*parts[:end], "__init__"])} & set(trees)
        if name and "lazy_exports(" in texts.get(f"{module}.__init__", ""):
            for node in statements(trees[f"{module}.__init__"]):
                if name in [one.name for one in node.names] and node.module != module:
                    yield from targets(node.module, name)

    graph = {}
    for importer, tree in trees.items():
        package, found = importer.rpartition(".")[0], set()
        # What a package exports lazily counts for whoever takes it.
        for node in statements(tree, typing="lazy_exports(" not in texts[importer]):
            for one in node.names:
                if isinstance(node, ast.Import):
                    found.update(targets(one.name))
                    continue
                module = resolve_name("." * node.level + (node.module or ""), package)
                # The packages above a file have begun to run before it, and matter only if it takes a name of theirs.
                above = {f"{package.rsplit('.', up)[0]}.__init__" for up in range(package.count(".") + 1)}
                is_file = {f"{module}.{one.name}", f"{module}.{one.name}.__init__"} & set(trees)
                found |= set(targets(module, one.name)) - (above - (set() if is_file else {f"{module}.__init__"}))
        graph[importer] = found - {importer}
    return graph


def cycles_in(graph):
    """Some cycles, which between them break into every knot of the graph."""
    graph = {name: set(imported) for name, imported in graph.items()}
    while True:
        try:
            graphlib.TopologicalSorter({name: sorted(graph[name]) for name in sorted(graph)}).prepare()
            return
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
        graph[cycle[0]].remove(cycle[1])
        yield " -> ".join(name.removeprefix(f"{PACKAGE}.") for name in cycle)


def depth_of(module):
    name = module.removeprefix(f"{PACKAGE}.").removesuffix("__init__").rstrip(".")
    rows = {part: depth for depth, row in enumerate(LAYERS) for part in row if f"{name}.".startswith(f"{part}.")}
    assert rows, f"Give {module} a place in LAYERS."
    return rows[max(rows, key=len)]


def upward_in(graph):
    return [f"{name} -> {other}" for name in graph for other in sorted(graph[name]) if depth_of(other) < depth_of(name)]


@pytest.fixture(scope="module")
def graph():
    return import_graph(sources())


def test_no_files_import_each_other(graph):
    cycles = list(cycles_in(graph))
    assert not cycles, "\n".join(cycles)


def test_no_file_imports_from_a_layer_above_it(graph):
    upward = upward_in(graph)
    assert not upward, "\n".join(upward)


@pytest.mark.parametrize(
    ("text", "counts"),
    [
        ("import mixedac_pl.cli.top", True),
        ("from mixedac_pl.cli import top", True),
        ("from ..cli.top import main", True),
        ("def late():\n    from mixedac_pl.cli.top import main", True),
        ("from mixedac_pl.cli import main", True),
        ("if TYPE_CHECKING:\n    from mixedac_pl.cli.top import main", True),
        ("import math", False),
    ],
)
def test_the_checks_see_every_import(text, counts):
    texts = {
        "mixedac_pl.cli.__init__": "if TYPE_CHECKING:\n    from mixedac_pl.cli.top import main\nlazy_exports(__name__)",
        "mixedac_pl.cli.top": "from mixedac_pl.logs.low import read",
        "mixedac_pl.logs.low": text,
    }
    assert bool(list(cycles_in(import_graph(texts)))) == bool(upward_in(import_graph(texts))) == counts


def test_a_prediction_and_a_refusal_do_without_the_slow_libraries(tmp_path):
    (tmp_path / "bad.csv").write_text("state,action,reward\n1,a,one\n2,b,2\n3,a,3\n")
    script = """if True:
        import sys
        from mixedac_pl.cli import main
        assert main(["evaluate", sys.argv[1], "--gamma=0.9", f"--out={sys.argv[1]}.run"]) == 2
        for model in ("run", "comparison/models/1.npz", "kernel_brm.npz"):
            assert main(["predict", model, "states.csv"]) == 0
        print({"lightning", "torchmetrics", "matplotlib", "gymnasium"} & set(sys.modules))
    """
    # The working folder holds the files, so the package is found by its path.
    command = [sys.executable, "-c", f"import sys; sys.path.insert(0, {str(ROOT)!r})\n{script}", tmp_path / "bad.csv"]
    ran = subprocess.run(command, cwd=ROOT / "tests/release/saved", capture_output=True, text=True, check=False)
    assert ran.stdout.endswith("set()\n"), ran.stdout[-100:] + ran.stderr
