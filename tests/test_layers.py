"""The package's folders import each other in one direction only."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torchgsr

# Each may import only those before it. No two share a place, so there can be no cycle.
ORDER = (
    "_safe_loading _identity ops _settings _kept_plan _sample _interrupts _solvers _presets "
    "_recording _backends _noise _inputs _core _measure _tiles _inverse operators _denoise "
    "_inpaint _blind _deblur _patterns _explain _torch _api _modules _loss metrics _files io "
    "transforms proximal _explorer plot _cli __main__"
)


def imports_in(root):
    """For each folder or file of a package, the others that it imports, however it does so."""
    graph = {}
    for file in set(root.rglob("*.py")) - {root / "__init__.py"}:
        parts, names = file.relative_to(root.parent).with_suffix("").parts, []
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                names += [f"{source}.{alias.name}" for alias in node.names]
        own = {name.split(".")[1] for name in names if name.startswith(f"{root.name}.")}
        homes = {torchgsr._HOMES.get(name, name).split(".")[0] for name in own}
        graph.setdefault(parts[1], set()).update(homes - {parts[1], "__version__"})
    return graph


def test_imports_point_down_the_layers():
    graph, order = imports_in(Path(torchgsr.__file__).parent), ORDER.split()
    TopologicalSorter(graph).prepare()
    assert set(graph) == set(order)
    for name, imported in graph.items():
        assert imported <= set(order[: order.index(name)]), name


@pytest.mark.parametrize(
    "line",
    [
        "from .._api.denoise import denoise",
        "from .. import _api",
        "from .. import denoise",
        "import package._api.denoise",
        "def late():\n    from package._api import denoise",
    ],
)
def test_a_cycle_is_seen(line, tmp_path):
    for folder, text in ("_api", "from .._tiles import tiler"), ("_tiles", line):
        (tmp_path / "package" / folder).mkdir(parents=True)
        (tmp_path / "package" / folder / "file.py").write_text(text)
    with pytest.raises(CycleError):
        TopologicalSorter(imports_in(tmp_path / "package")).prepare()
