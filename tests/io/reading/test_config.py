import re
import tomllib
from pathlib import Path

import pytest

from beamtrack.io.reading.config.toml_file import Config, known_keys, parse_config, read_config
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.settings import LinkBudget

DOCS = Path(__file__).parents[3] / "docs"
TEXT = """source = "données.h5"
origin = [48.1, 11.5, 520]

[estimation]
method = "esprit"
paths = 3

[localization]
clock = "unknown"
height = 2

[link]
symbol_energy = 1
noise_density = 1e-3

[frequency]
unit = "MHz"
"""


def test_settings_layout_and_source(write, tmp_path):
    config = read_config(write("run.toml", TEXT))
    assert config.source == tmp_path / "données.h5"
    assert config.settings.origin == (48.1, 11.5, 520.0)
    assert (config.settings.estimation.method, config.settings.estimation.paths) == ("esprit", 3)
    assert (config.settings.localization.clock, config.settings.localization.height) == (
        "unknown",
        2,
    )
    assert config.settings.link == LinkBudget(symbol_energy=1, noise_density=1e-3)
    assert config.layout.frequency.unit == "MHz"
    assert read_config(write("empty.toml", "")) == Config()


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_line_ends_and_letter_case(write, encoding):
    typed = TEXT.replace("\n", "\r\n\r\n").replace("[link]", "[Link]").replace("paths", "PATHS")
    typed = typed.replace('"esprit"', '"ESPRIT"').replace("MHz", "mhz")
    assert read_config(write("a.toml", typed, encoding)) == read_config(write("b.toml", TEXT))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[estimation]\nmethd = 'ml'", "'estimation.methd' .did you mean 'method'"),
        ("[localisation]", "did you mean 'localization'"),
        ("clock = 'unknown'", r"did you mean it under \[localization\]"),
        ("[time]\norigin = [1, 2, 3]", "above every table"),
        ("[estimation]\nmethod = 'espirit'", "did you mean 'esprit'"),
        ("[estimation]\npaths = 2.5", "estimation.paths is 2.5: it must be a whole number"),
        ("[estimation]\npaths = true", "whole number"),
        ("[estimation]\npaths = 101", "from 1 to 100"),
        ("[estimation]\npaths = 1\nPaths = 2", "twice"),
        ("[localization]\nheight = nan", "a number"),
        ("[localization]\nheight = 1,5", "line 2.*decimal point"),
        ("[localization]\nplanar = True", "lower case"),
        ("origin = [1; 2; 3]", "commas"),
        ("origin = [1, 2]", "a list of 3"),
        ('source = "C:\\Users\\me.h5"', "single quotes"),
        ("source = \u201ca.h5\u201d", "straight quotes"),
        ("source = a.h5", "in quotes"),
        ("My campaign\nsource = 'a.h5'", "line 1.*titles"),
        ("channel = 'H'", "must be a table"),
        ("[link]\nsymbol_energy = 1", "link.noise_density is missing"),
        ("[rx]\neuler = [5, 0, 0]", "angle_unit"),
        ("[rx]\nquaternion = 'q'", "quaternion_order"),
        ("[frequency]\ndataset = 'f'\nspacing = 1e3", "exclude each other"),
        ("[channel]\naxes = ['?', 'subcarrier']", "fill it in"),
        ("format_version = 2\nnew_key = 1", "upgrade beamtrack"),
    ],
)
def test_mistakes_are_named(write, text, cause):
    with pytest.raises(InputError, match=rf"run\.toml: .*{cause}"):
        read_config(write("run.toml", text))


def test_the_manual_lists_every_key_and_no_other():
    documented = set()
    for section in (DOCS / "settings.md").read_text(encoding="utf-8").split("\n## ")[1:]:
        tables = re.findall(r"`\[([\w.]+)\]`", section.split("\n")[0])
        for cell in re.findall(r"^\| (`.*?) \|", section, re.MULTILINE):
            for key in re.findall(r"`(\w+)`", cell):
                documented |= {f"{table}.{key}" for table in tables} or {key}
    assert documented == set(known_keys())


@pytest.mark.parametrize("page", ["settings.md", "your-data.md"])
def test_the_manual_s_files_are_valid(page):
    blocks = re.findall(r"```toml\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)
    assert blocks
    for block in blocks:
        assert parse_config(tomllib.loads(block), DOCS) != Config()
