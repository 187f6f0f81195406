import numpy as np
import pytest

from beamtrack.pipeline.paths.table import PathTable
from beamtrack.pipeline.sounder.parameters import SCALAR
from beamtrack.pipeline.statistics.moments import LinkPaths


def paths_of(value, count, std=None, *, rotation=None, direct=None, towards=None, **fields):
    """A link with these rows of a table. By default each snapshot's first path is direct."""
    value, count = np.asarray(value, float), np.asarray(count)
    fields = {"folded": False, "layout": SCALAR} | fields
    table = PathTable(
        count=count,
        status=np.where(count > 0, "ok", "no_paths"),
        value=value,
        std=np.broadcast_to(1e-9 * abs(value) + 1e-30 if std is None else std, value.shape),
        cosine=np.zeros((len(value), 4)),
        cosine_std=np.zeros((len(value), 4)),
        flags=np.zeros(len(value), np.uint8),
        **fields,
    )
    return LinkPaths(
        table=table,
        rotation=np.tile(np.eye(3), (2, len(count), 1, 1)) if rotation is None else rotation,
        direct=np.isin(range(len(value)), table.offset) if direct is None else direct,
        towards=np.full((2, len(value), 3), np.nan) if towards is None else towards,
    )


@pytest.fixture
def link():
    return paths_of
