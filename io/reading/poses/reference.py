"""Any pose log as the trajectory that results are scored against."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beamtrack.pipeline.dtypes import IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.metrics.alignment import Reference

from ..config.layout import EndLayout, Layout
from ..csv.table import read_table
from .interpolation import GAP_STEPS, SAME_TIME, known_rows
from .pose_log import POSE_COLUMNS, named_columns, read_pose_log
from .trajectory_files import trajectory_header

# What a reference may call its position, in the order of preference.
POSITIONS = (
    *(tuple(prefix + axis for axis in "xyz") for prefix in ("true_", "", "pos_", "position_", "p")),
    ("latitude", "longitude", "altitude"),
    ("lat", "lon", "alt"),
    ("east", "north", "up"),
)
QUATERNION = ("qw", "qx", "qy", "qz")


class Logged(NamedTuple):
    """A reference, whether its times are s and not snapshot numbers, and if it lacks heights."""

    reference: Reference
    clocked: bool
    level: bool


def read_reference(path: Path, layout: Layout, snapshot: IntArray, notes: list[str]) -> Logged:
    """The mobile's trajectory in a pose log. A log without times needs the `snapshot` numbers."""
    layout = _with_usual_names(path, layout)
    mobile = layout.roles[1]
    level = len(layout.end(mobile).true_position or "xyz") == 2
    log = read_pose_log(path, layout, said := list[str]())
    notes += [note for note in said if not re.search("z is taken as 0|odometry_speed", note)]
    if "true_position" not in log.poses:
        raise InputError("it has no positions: name its columns x, y and z, or give a TOML file")
    position, rotation = log.poses["true_position"], log.poses.get(f"{mobile}_rotation")
    clocked = log.snapshot is None and log.time is not None and len(position) > 1
    if clocked or log.snapshot is not None:
        time = np.asarray(log.time if clocked else log.snapshot, float)
    elif len(position) == 1:
        time, position, rotation = 1.0 * snapshot, position.repeat(len(snapshot), 0), None
    elif len(position) <= snapshot.max():
        raise InputError(f"it has {len(position)} rows for more snapshots: {log.untimed}")
    else:
        time = np.arange(len(position), dtype=float)
    rows = np.flatnonzero(known_rows(position) & np.isfinite(time))
    if not len(rows := rows[np.unique(time[rows], return_index=True)[1]]):
        raise InputError("no row of it has a whole position: fill in x, y and z")
    # Trajectories of positions alone are saved with one quaternion throughout.
    turns = rotation is not None and np.ptp(rotation[rows], axis=0).max() > 0
    step = float(np.median(np.diff(time[rows]))) if clocked and len(rows) > 1 else 0.0
    reference = Reference(
        time=time[rows],
        position=position[rows],
        rotation=rotation[rows] if rotation is not None and turns else None,
        max_gap=((log.max_gap or GAP_STEPS * step) + SAME_TIME * step) * clocked,
        slack=SAME_TIME * step,
    )
    return Logged(reference, clocked, level)


def _with_usual_names(path: Path, layout: Layout) -> Layout:
    """The layout, with the table's own columns for the mobile unless the user named some."""
    mobile = layout.roles[1]
    if named_columns(layout) or trajectory_header(path, mobile, POSE_COLUMNS, []):
        return layout
    choices = (*POSITIONS, tuple(f"{mobile}_{axis}" for axis in "xyz"))
    table = read_table(path, ["time", "snapshot", *(name for each in choices for name in each)])
    names = next((each for each in choices if each[0] in table), choices[1])
    end = EndLayout(
        true_position=names if names[2] in table else names[:2],
        length_unit=layout.end(mobile).length_unit,
        angle_unit=layout.end(mobile).angle_unit,
    )
    if all(name in table for name in QUATERNION):
        end = replace(end, quaternion=QUATERNION, quaternion_order="wxyz")
    return replace(layout, tx=end) if mobile == "tx" else replace(layout, rx=end)
