"""The position bound over a floor, before anything is measured."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from beamtrack.io.campaign.scene_file import parse_scene
from beamtrack.io.reading.config.toml_file import read_toml
from beamtrack.io.reading.messages import naming
from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.metrics.scores import station_bounds
from beamtrack.pipeline.settings import require
from beamtrack.pipeline.simulation.image_method import trace_scene
from beamtrack.pipeline.simulation.recording import plan_campaign
from beamtrack.pipeline.simulation.scene import Scene

from .simulate import given_options

POINTS, MOST_POINTS = 900, 100_000  # of the grid: by default, and at most
ALL = "all stations"
ALL_ROUND = {"tx_elements": [4, 4], "rx_array": "ring"}  # no sector that favours a candidate
# What a bare floor plan stands for, as a scene. Later bounces add nothing to the bound.
BARE: dict[str, Any] = {"bounces": 1, "ground": {}, "sounder": {"power": 10, **ALL_ROUND}}
HAND_HELD = 1.5  # m: the mobile's height, if nothing gives one


def plan_site(
    source: str | os.PathLike[str],
    figure: str | os.PathLike[str] | None = None,
    *,
    stations: Sequence[Sequence[float]] = (),
    height: float | None = None,
    ceiling: float | None = None,
    step: float | None = None,
    **options: Any,
) -> xr.DataArray:
    """The Cramér-Rao bound on the position from one snapshot, for each candidate and for all.

    Args:
        source: A scene (.toml) or a floor plan; see docs/simulation.md.
        figure: A PNG, PDF or SVG file to draw it in.
        stations: Each candidate's x, y and z in m and heading in degrees, in place of the scene's.
        height: The mobile's z in m; by default that of the scene's route, or 1.5.
        ceiling: Its z in m, in place of the scene's.
        step: m between the grid's points; by default there are about 900.
        options: Any key of a scene's [sounder], such as `power` or `noise_figure`.

    Returns:
        The root mean square error in m, (station, y, x), NaN where no position is determined.
    """
    with naming(path := Path(source).expanduser()):
        scenic = path.suffix.lower() == ".toml"
        document: dict[str, Any] = read_toml(path) if scenic else BARE | {"floor_plan": path.name}
        given = {key.lower(): value for key, value in document.items()}
        if stations:
            given = {k: v for k, v in given.items() if k not in ("transmitter", "blockage")}
            given["station"] = [{"position": each[:3], "heading": each[3]} for each in stations]
        if ceiling is not None:
            given["ceiling"] = given.get("ceiling", {}) | {"height": ceiling}
        if not (routed := "mobile" in given or "receiver" in given):
            given["mobile"] = {"waypoints": [[0, 0, HAND_HELD]], "facing": "world"}
        scene, recorder = parse_scene(given, path.parent)
        recorder, route = replace(recorder, **given_options(options)), scene.receiver.waypoints
        x, y = _grid(scene, route if routed else (), step)
        level = float(np.mean(route, axis=0)[2]) if height is None else height
        require(bool(np.isfinite(level)), "height", level, "a finite number of metres")
        points = np.stack(np.broadcast_arrays(x, y[:, None], level), axis=-1).reshape(-1, 3)
        carrier, names = recorder.carrier_frequency, list(scene.stations)
        floor = {name: trace_scene(scene, carrier, name, points) for name in names}
        # The beams and the noise are those that a simulation of the scene's route would have.
        aimed = {name: trace_scene(scene, carrier, name) for name in names} if routed else floor
        truths = [
            replace(
                truth,
                drive=drive.reversed() if truth.uplink else drive,
                clock_bias=np.full(len(points), truth.clock_bias.max()),
                doppler=None,
            )
            for truth, drive in zip(plan_campaign(aimed, recorder), floor.values(), strict=True)
        ]
    names = [*names, ALL] if len(names) > 1 else names
    bound = xr.DataArray(
        station_bounds(truths)[: len(names)].reshape(-1, len(y), len(x)),
        {"station": names, "y": y, "x": x},
        name="position_bound",
        attrs={"units": "m"},
    )
    if figure is not None:
        from beamtrack.io.report.comparisons import plot_bounds, save_figure

        save_figure(plot_bounds(bound, scene), figure)
    return bound


def _grid(scene: Scene, route: Sequence[Sequence[float]], step: float | None) -> list[FloatArray]:
    """The centres of equal cells along x and y, over the walls, stations and route."""
    places = [point for wall in scene.wall for point in (wall.start, wall.end)]
    places += [each.position[:2] for each in scene.stations.values()]
    corners = np.array([*places, *(point[:2] for point in route)], float)
    size = np.maximum(np.ptp(corners, axis=0), max(np.ptp(corners, axis=0).max() / 4, 1))
    step = float(np.sqrt(size.prod() / POINTS)) if step is None else step
    least = np.sqrt(size.prod() / MOST_POINTS)
    require(least <= step <= size.min(), "step", step, f"from {least:.2g} to {size.min():.2g} m")
    counts, middle = np.rint(size / step), (corners.min(0) + corners.max(0)) / 2
    return [at + step * (np.arange(n) - (n - 1) / 2) for at, n in zip(middle, counts, strict=True)]
