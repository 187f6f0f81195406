"""The modules of io/ and workflows/ import each other in one direction only."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[3]


def test_there_is_no_import_circle():
    imports = {}
    for path in (path for layer in ("io", "workflows") for path in (ROOT / layer).rglob("*.py")):
        *package, name = "beamtrack", *path.relative_to(ROOT).with_suffix("").parts
        own = imports[".".join(package if name == "__init__" else [*package, name])] = set()
        body = ast.parse(path.read_text()).body
        run = [each for each in body if not ast.unparse(each).startswith("if TYPE_CHECKING")]
        for node in (node for statement in run for node in ast.walk(statement)):
            if isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), ".".join(package))
                own |= {module, *(f"{module}.{alias.name}" for alias in node.names)}
    order = list(TopologicalSorter(imports).static_order())  # which raises at a circle
    assert order.index("beamtrack.workflows.run") < order.index("beamtrack.workflows.locate")
