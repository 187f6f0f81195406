from dataclasses import replace

import numpy as np
import pytest

from beamtrack.io.results import dataset, link_columns, map_columns
from beamtrack.io.results.statistics import channel_statistics
from beamtrack.io.results.summary import warning_attributes
from beamtrack.io.results.timeline import Timeline
from beamtrack.pipeline import Link, PathTable, Poses


def assembled(tables, found, links, settings, *, snapshot=None, true_position=None, **extras):
    """Results from the pipeline's types, put together as a run does it."""
    tables = [tables] if isinstance(tables, PathTable) else tables
    links = [Link.from_poses(links)] if isinstance(links, Poses) else links
    timeline = replace(Timeline.from_links(links), true_position=true_position)
    timeline = timeline if snapshot is None else replace(timeline, snapshot=snapshot)
    formats = [link_columns.table_format(table) for table in tables]
    columns = dataset.result_columns(timeline, tables, found, np.arange(len(links)))
    columns |= map_columns.track_columns(map_columns.path_tally(columns))
    columns |= link_columns.pair_columns(columns["link_path_count"], formats)
    if extras.get("rate") is not None:
        columns["rate"] = extras["rate"]
    if extras.get("delay_profile") is not None:
        columns |= dataset.profile_columns(*extras["delay_profile"])
    if tables[0].correlation is not None:
        columns["correlation"] = np.concatenate([table.correlation for table in tables])
    notes = extras.get("notes", ()), found.fixes.notes
    attributes = dataset.run_attributes(links, formats, settings, *notes)
    attributes |= dataset.source_attributes(extras.get("sources", ()), extras.get("sounder"))
    results = channel_statistics(dataset.assemble(columns, attributes))
    return results.assign_attrs(warning_attributes(results))


@pytest.fixture(scope="session")
def results_dataset():
    return assembled
