"""The map's surfaces as a scene for Sionna RT: Mitsuba's XML, and a PLY file for each."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import xarray as xr

from beamtrack.pipeline.errors import InputError

from ..results.map_columns import stored_surfaces

# m beyond the part that was seen, which for a level drive is a mere line along a wall.
MARGIN = 1.0
SCENE = """<scene version="2.1.0">
  <bsdf type="itu-radio-material" id="wall">
    <string name="type" value="concrete"/>
    <float name="thickness" value="0.2"/>
  </bsdf>
{}</scene>
"""
SHAPE = """  <shape type="ply" id="mesh-surface_{0}">
    <string name="filename" value="surface_{0}.ply"/>
    <boolean name="face_normals" value="true"/>
    <ref id="wall" name="bsdf"/>
  </shape>
"""
RECTANGLE = """ply
format ascii 1.0
element vertex 4
property float x
property float y
property float z
element face 2
property list uchar int vertex_indices
end_header
{}3 0 1 2
3 0 2 3
"""


def scene_writers(results: xr.Dataset) -> dict[str, Callable[[Path], object]]:
    """A function for each file. A surface is a rectangle of concrete round the part seen."""
    if not results.sizes.get("surface"):
        raise InputError(
            "the results hold no surface to export as sionna-rt: the report says what was mapped. "
            "Results of an earlier release get their map from `beamtrack locate`"
        )
    seen = stored_surfaces(results.variables)
    corners = replace(seen, size=seen.size + 2 * MARGIN).corners
    numbers = results["surface"].values
    texts = {"scene.xml": SCENE.format("".join(map(SHAPE.format, numbers)))}
    for number, points in zip(numbers, corners, strict=True):
        lines = "".join("{:.5f} {:.5f} {:.5f}\n".format(*point) for point in points)
        texts[f"surface_{number}.ply"] = RECTANGLE.format(lines)
    return {name: partial(Path.write_bytes, data=text.encode()) for name, text in texts.items()}
