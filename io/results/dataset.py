"""The outcome of a run as one labelled Dataset."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.links import Link, campaign_times
from beamtrack.pipeline.notes import Note, as_notes, gravest_first
from beamtrack.pipeline.paths.table import PathTable
from beamtrack.pipeline.positioning.results import Localization
from beamtrack.pipeline.settings import (
    EstimationSettings,
    LinkBudget,
    LocalizationSettings,
    Settings,
    StatisticsSettings,
)
from beamtrack.pipeline.sounder.sounder import Sounder

from .columns import Columns, labelled
from .link_columns import Format, link_columns, link_formats, path_order
from .map_columns import located_columns, map_columns
from .timeline import Timeline

FORMAT_VERSION, VERSION = 3, version("beamtrack")
TITLE = "beamtrack results"
NOTE_ATTRIBUTES = ("localization_notes", "notes")


def result_columns(
    timeline: Timeline, tables: Sequence[PathTable], localization: Localization, used: IntArray
) -> Columns:
    """Snapshots, paths, stations and the map, from the `localization` of the links `used`."""
    # Positioning numbers the snapshots of these links by itself.
    rows, heard = np.zeros(len(timeline), int), [timeline.links[index] for index in used]
    for index, own in zip(used, campaign_times(heard)[1], strict=True):
        rows[timeline.rows[index]] = own
    columns = located_columns(localization, rows, path_order(timeline, tables))
    columns |= map_columns(localization, [link.name for link in timeline.links], used)
    return link_columns(timeline, tables) | columns


def profile_columns(snapshot: IntArray, delay: FloatArray, power: FloatArray) -> Columns:
    """The measured power-delay profile (snapshot, delay) with its axes."""
    return {
        "profile_snapshot": np.asarray(snapshot, np.int64),
        "profile_delay": np.asarray(delay, float),
        "delay_profile": np.asarray(power, np.float32),
    }


def assemble(columns: Columns, attributes: Mapping[str, Any]) -> xr.Dataset:
    """The labelled results. Nothing is copied."""
    variables = labelled(columns)
    time = variables.pop("time")
    return xr.Dataset(variables, {"time": time}, attributes)


def run_attributes(
    links: Sequence[Link],
    formats: Sequence[Format],
    settings: Settings,
    notes: Iterable[str],
    localization_notes: Iterable[str],
) -> dict[str, Any]:
    """What made the results, how their tables are laid out, and the stages' notes."""
    said = gravest_first(localization_notes), gravest_first(as_notes(notes, "assumed"))
    return {
        "Conventions": "CF-1.11",
        "title": TITLE,
        "source": f"beamtrack {VERSION}",
        # Undated, so that the same results are the same bytes.
        "history": f"made by beamtrack {VERSION} from input_files with these settings",
        "beamtrack_version": VERSION,
        "format_version": FORMAT_VERSION,
        "settings": settings_text(settings),
        "links": json.dumps(link_formats(links, formats)),
        **{name: "\n".join(own) for name, own in zip(NOTE_ATTRIBUTES, said, strict=True)},
        "note_causes": json.dumps({note: note.cause for own in said for note in own}),
    }


def source_attributes(sources: Iterable[object], sounder: Sounder | None) -> dict[str, Any]:
    """The input files' names, and the instrument if it is known."""
    attributes: dict[str, Any] = {"input_files": "\n".join(map(str, sources))}
    if sounder is not None:
        if sounder.uniform:
            attributes["elements"] = np.array(sounder.elements)
            attributes["beams"] = np.array(sounder.shape[:-1])
        spacing = sounder.element_spacing
        attributes |= {
            "ports": np.array(sounder.ports),
            "subcarriers": sounder.shape[-1],
            "subcarrier_spacing": sounder.subcarrier_spacing,
            "lowest_frequency": float(sounder.frequency[0]),
            "carrier_frequency": sounder.carrier_frequency,
            "element_spacing": np.array(spacing) if isinstance(spacing, tuple) else spacing,
        }
    return {name: value for name, value in attributes.items() if value is not None}


def results_notes(dataset: xr.Dataset, attribute: str) -> list[Note]:
    """The notes in one of the `NOTE_ATTRIBUTES`."""
    causes = json.loads(dataset.attrs.get("note_causes", "{}"))
    usual = "assumed" if attribute == "notes" else "other"
    lines = dataset.attrs.get(attribute, "").splitlines()
    return [Note(line, causes.get(line, usual)) for line in lines]


def results_links(dataset: xr.Dataset) -> list[Format]:
    """What `link_formats` stored of each station."""
    return json.loads(dataset.attrs["links"])


def results_settings(dataset: xr.Dataset) -> Settings:
    """The settings that made `dataset`."""
    stored = json.loads(dataset.attrs["settings"])
    calibration = stored.get("calibration", {"calibrate": False})  # as versions 1 and 2 had it
    return Settings(
        estimation=EstimationSettings(**calibration | stored["estimation"]),
        localization=LocalizationSettings(**stored["localization"]),
        statistics=StatisticsSettings(**stored.get("statistics", {})),
        link=stored["link"] and LinkBudget(**stored["link"]),
        origin=stored["origin"] and tuple(stored["origin"]),
    )


def settings_text(settings: Settings) -> str:
    """What `results_settings` reads."""
    return json.dumps(asdict(settings), default=lambda value: value.tolist())
