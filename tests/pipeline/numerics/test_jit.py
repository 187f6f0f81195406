"""The cache of machine code: never stale, never fatal, and indifferent to folders and times."""

import importlib
import sys

import numba
import numpy as np
import pytest

SOURCES = {
    "limits": "SCALE = 2.0\nOFFSET = 1.0\n",
    "inner": (
        "import limits\nfrom beamtrack.pipeline.numerics.jit import compiled\n"
        "from limits import SCALE\n"
        "@compiled\ndef scaled(x):\n    return SCALE * x + limits.OFFSET\n"
    ),
    "outer": (
        "from beamtrack.pipeline.numerics.jit import compiled\nfrom inner import scaled\n"
        "@compiled\ndef twice(x):\n    'Words.'\n    return scaled(scaled(x))\n"
    ),
}


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    numba.config.reload_config()
    yield tmp_path / "cache"
    monkeypatch.undo()
    numba.config.reload_config()


@pytest.fixture
def install(tmp_path_factory, monkeypatch):
    """Imports `twice` anew from a new folder, with one piece of the sources replaced."""

    def forget():
        for name in SOURCES:
            sys.modules.pop(name, None)

    def fresh(old="", new=""):
        folder = tmp_path_factory.mktemp("checkout")
        for name, text in SOURCES.items():
            (folder / f"{name}.py").write_text(text.replace(old, new))
        forget()
        monkeypatch.syspath_prepend(folder)
        return importlib.import_module("outer").twice

    yield fresh
    forget()


def outcome(function, x=1.0):
    """The value, and whether it had to be compiled."""
    return function(x), bool(function.stats.cache_misses)


def test_another_checkout_and_other_words_share_the_machine_code(cache, install):
    assert outcome(install()) == (7, True)
    assert outcome(install()) == (7, False)
    assert outcome(install("'Words.'", "# moved down\n    'Other words.'")) == (7, False)


@pytest.mark.parametrize(
    ("old", "new", "value"),
    [("SCALE = 2", "SCALE = 3", 13), ("OFFSET = 1", "OFFSET = 0", 4), ("x + lim", "x - lim", 1)],
)
def test_a_change_in_another_module_compiles_again(cache, install, old, new, value):
    assert outcome(install()) == (7, True)
    assert outcome(install(old, new)) == (value, True)


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-99], lambda b: b[:999] + bytes(99) + b[1098:]]
)
def test_damaged_files_are_compiled_again_and_replaced(cache, install, damage):
    install()(1.0)
    for file in cache.rglob("*.code"):
        file.write_bytes(damage(file.read_bytes()))
    assert outcome(install()) == (7, True)
    assert outcome(install()) == (7, False)


def test_a_cache_that_cannot_be_written_only_costs_time(cache, install):
    cache.write_text("a file, where a folder should be")
    assert outcome(install()) == (7, True)
    assert outcome(install()) == (7, True)


def test_saves_of_two_specializations_cannot_cross(cache, install):
    install()(1.0), install()(1j)
    first, second = cache.rglob("outer.twice-*.code")
    assert outcome(install(), 1j) == (3 + 4j, False)
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1]), second.write_bytes(contents[0])
    assert outcome(install(), 1j) == (3 + 4j, True)


def test_a_new_caller_works_beside_a_stored_callee(cache, install):
    install()(1.0)
    twice = install("scaled(scaled(x))", "scaled(scaled(x)) + 1")
    assert outcome(sys.modules["inner"].scaled) == (3, True)
    assert outcome(twice) == (8, True)


def test_a_users_own_numba_code_compiles_as_ever_afterwards(cache, install):
    twice = install()
    assert twice(1.0) == 7
    assert numba.njit(lambda x: np.full(3, twice(x)).sum())(1.0) == 21
