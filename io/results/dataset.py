"""The outcome of a run as one labelled Dataset."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.geometry import Poses
from beamtrack.pipeline.links import Link, campaign_times
from beamtrack.pipeline.notes import Note, as_notes, gravest_first
from beamtrack.pipeline.paths.table import PathTable
from beamtrack.pipeline.positioning.results import Localization
from beamtrack.pipeline.settings import (
    EstimationSettings,
    LinkBudget,
    LocalizationSettings,
    Settings,
)
from beamtrack.pipeline.sounder.parameters import SCALAR
from beamtrack.pipeline.sounder.sounder import Sounder

from .columns import Columns, labelled
from .link_columns import (
    Format,
    format_fields,
    link_columns,
    link_formats,
    path_order,
    results_links,
    results_poses,
    results_rows,
    results_table,
    table_format,
)
from .map_columns import (
    landmark_columns,
    located_columns,
    path_tally,
    station_columns,
    track_columns,
)
from .timeline import Timeline, are_plain

__all__ = ["results_dataset", "results_links", "results_poses", "results_rows", "results_table"]

FORMAT_VERSION = 2  # results that version 1 describes in full keep that number
TITLE = "beamtrack results"
NOTE_ATTRIBUTES = ("localization_notes", "notes")


def results_dataset(
    table: PathTable | Sequence[PathTable],
    localization: Localization,
    poses: Poses | Sequence[Link],
    settings: Settings,
    *,
    snapshot: IntArray | None = None,
    sounder: Sounder | None = None,
    true_position: FloatArray | None = None,
    rate: FloatArray | None = None,
    delay_profile: tuple[IntArray, FloatArray, FloatArray] | None = None,
    notes: Iterable[str] = (),
    sources: Iterable[object] = (),
) -> xr.Dataset:
    """Results from the pipeline's types in memory; docs/results.md lists the variables.

    Args:
        table: The paths, or each link's.
        localization: Positions, tracks and the smoothed trajectory.
        poses: A row for each snapshot of `table`, or the links.
        settings: What the run was told.
        snapshot: The campaign's index of each row, (snapshot,); by default 0, 1, 2 and so on.
        sounder: The instrument, if it is known.
        true_position: m, (snapshot, 3).
        rate: bit/s/Hz, (snapshot,).
        delay_profile: Snapshot indices (m,), delays in s (d,) and measured power (m, d).
        notes: Sentences on what was assumed.
        sources: Names of the input files.
    """
    tables = [table] if isinstance(table, PathTable) else table
    links = [Link.from_poses(poses)] if isinstance(poses, Poses) else poses
    timeline = replace(Timeline.from_links(links), true_position=true_position)
    if snapshot is not None:
        timeline = replace(timeline, snapshot=np.asarray(snapshot, np.int64))
    columns = result_columns(timeline, tables, localization, np.arange(len(links)))
    columns |= track_columns(path_tally(columns))
    if rate is not None:
        columns["rate"] = np.asarray(rate, float)
    if delay_profile is not None:
        columns |= profile_columns(*delay_profile)
    if tables[0].correlation is not None:
        columns["correlation"] = np.concatenate([np.asarray(t.correlation) for t in tables])
    formats = [table_format(table) for table in tables]
    attributes = run_attributes(links, formats, settings, notes, localization.fixes.notes)
    return assemble(columns, attributes | source_attributes(sources, sounder))


def result_columns(
    timeline: Timeline, tables: Sequence[PathTable], localization: Localization, used: IntArray
) -> Columns:
    """Snapshots, paths, stations and landmarks, from the `localization` of the links `used`."""
    # Positioning numbers the snapshots of these links by itself.
    theirs, rows = (
        campaign_times([timeline.links[i] for i in used])[1],
        np.zeros(len(timeline), int),
    )
    for index, own in zip(used, theirs, strict=True):
        rows[timeline.rows[index]] = own
    return (
        link_columns(timeline, tables)
        | located_columns(localization, rows, path_order(timeline, tables))
        | station_columns(localization.stations, [link.name for link in timeline.links], used)
        | landmark_columns(localization.landmarks, used)
    )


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
    first = format_fields(formats[0])
    plain = are_plain(links) and first["layout"] == SCALAR and first["mirror"] is None
    said = gravest_first(localization_notes), gravest_first(as_notes(notes, "assumed"))
    return {
        "Conventions": "CF-1.11",
        "title": TITLE,
        "source": f"beamtrack {package_version()}",
        # Undated, so that the same results are the same bytes.
        "history": f"made by beamtrack {package_version()} from input_files with these settings",
        "beamtrack_version": package_version(),
        "format_version": 1 if plain else FORMAT_VERSION,
        "settings": _settings_text(settings),
        "links": json.dumps(link_formats(links, formats)),
        "folded": int(first["folded"]),
        "delay_period": float(first["delay_period"]),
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


def results_settings(dataset: xr.Dataset) -> Settings:
    """The settings that made `dataset`."""
    stored = json.loads(dataset.attrs["settings"])
    calibration = stored.get("calibration", {"calibrate": False})
    return Settings(
        estimation=EstimationSettings(**calibration | stored["estimation"]),
        localization=LocalizationSettings(**stored["localization"]),
        link=stored["link"] and LinkBudget(**stored["link"]),
        origin=stored["origin"] and tuple(stored["origin"]),
    )


def _settings_text(settings: Settings) -> str:
    """As JSON. `calibrate` has a group of its own, which readers of version 1 pass over."""
    stored = asdict(settings)
    stored["calibration"] = {"calibrate": stored["estimation"].pop("calibrate")}
    return json.dumps(stored, default=lambda value: value.tolist())


@cache
def package_version() -> str:
    """The version of beamtrack that is running."""
    return version("beamtrack")
