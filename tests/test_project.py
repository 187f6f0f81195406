"""What holds for the project as a whole: its layers, its public names and its manual."""

import ast
import importlib
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from beamtrack.workflows import run_campaign
from beamtrack.workflows.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)
FORBIDDEN = {
    "pipeline": ("beamtrack.io", "beamtrack.workflows", "dask", "distributed", "h5py", "pathlib"),
    "io": ("beamtrack.workflows",),
}


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_a_layer_imports_only_from_below(layer):
    for path in (ROOT / layer).rglob("*.py"):
        if path.name == "jit.py":  # it keeps machine code in files
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or alias.name for alias in node.names]
                assert not any(name.startswith(FORBIDDEN[layer]) for name in names), path


def test_only_numerics_knows_numba():
    for layer in ("pipeline", "io", "workflows"):
        for path in (ROOT / layer).rglob("*.py"):
            imported = re.search(r"^(from|import) (numba|llvmlite)", path.read_text(), re.MULTILINE)
            assert not imported or path.parent.name == "numerics", path


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    layers = ("pipeline", "io", "workflows")
    folders = {path.parent for layer in layers for path in (ROOT / layer).rglob("*.py")}
    assert set(listed) == {".".join(("beamtrack", *f.relative_to(ROOT).parts)) for f in folders}


@pytest.mark.parametrize("layer", ["pipeline", "io", "workflows"])
def test_public_names_exist_and_are_in_the_manual(layer):
    package = importlib.import_module(f"beamtrack.{layer}")
    for name in package.__all__:
        assert getattr(package, name).__doc__
        assert f"`{name}`" in (ROOT / "docs" / "code.md").read_text()


def test_every_option_is_in_the_manual():
    for name in main.list_commands(None):
        for option in main.get_command(None, name).params:
            assert not option.opts[0].startswith("-") or any(
                flag in MANUAL for flag in option.opts
            ), option.opts


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    """A folder as `make demo` leaves it."""
    folder = tmp_path_factory.mktemp("desk")
    shutil.copytree(ROOT / "data_samples", folder / "data_samples")
    run_campaign(folder / "data_samples" / "demo.h5", folder / "demo", workers=1)
    return folder


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda page: page.name
)
def test_python_examples_run(page, desk, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(desk, tmp_path / "desk"))
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    assert len(names) > 1


def test_the_readmes_commands_run_on_the_demo(desk, tmp_path):
    folder = shutil.copytree(desk, tmp_path / "desk")
    commands = re.findall(r"^beamtrack (.*demo.*?)(?:#.*)?$", PAGES[0].read_text(), re.MULTILINE)
    assert len(commands) >= 3
    for command in commands:
        program = [sys.executable, "-c", "from beamtrack.workflows.cli import main; main()"]
        subprocess.run([*program, *shlex.split(command)], cwd=folder, check=True)
