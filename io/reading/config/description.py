"""What was understood of a recording, in lines for people."""

import numpy as np

from beamtrack.pipeline.dtypes import SPATIAL_AXES
from beamtrack.pipeline.sounder.manifold import ArrayManifold
from beamtrack.pipeline.sounder.pattern import FINE_GRID, PatternArray
from beamtrack.pipeline.sounder.sounder import ENDS, Sounder
from beamtrack.pipeline.sounder.spherical import ElementArray

from ..recording import Recording
from ..sounder.calibration import KINDS

COARSE = "usable, but a finer or less noisy one is better"


def understood(recording: Recording) -> list[str]:
    """The snapshots, the sounder and the poses."""
    sounder, part, link = recording.sounder, recording.parts[0], recording.link
    kind = "received symbols" if part.conversion.pilots else "channel"
    rows = {
        kind: " and ".join(f"'{name}'" for name in part.datasets) + f", read as {part.dtype}",
        "snapshots": f"{recording.snapshots}, from {link.time[0]:.12g} to {link.time[-1]:.12g} s",
        "mobile": "transmits (uplink)" if link.uplink else "receives (downlink)",
    } | _sounder_rows(sounder)
    if recording.noise_variance is not None:
        rows["noise"] = f"variance {recording.noise_variance:.4g} per entry"
    rows["base station"] = "at ({:.6g}, {:.6g}, {:.6g}) m".format(*link.poses.tx_position[0])
    for end, node in zip(link.ends, (link.station, link.mobile), strict=True):
        if node.rotation is not None:
            name = f"{ENDS[end]}_rotation"
            known = node.rotation[np.isfinite(node.rotation).all(axis=(1, 2))]
            rows[name] = f"for {len(known)} snapshots"
            if len(known):
                ahead = ", ".join(f"{value:g}" for value in known[0, :, 0].round(3) + 0.0)
                rows[name] += f"; the array first looks along ({ahead})"
    return aligned(rows)


def missing(recording: Recording) -> list[str]:
    """What a campaign may have and this one lacks, with the effect."""
    link, sounder = recording.link, recording.sounder
    nodes = dict(zip(link.ends, (link.station, link.mobile), strict=True))
    effects: list[tuple[str, object, str]] = [
        (f"{ENDS[end]}_rotation", node.rotation, "paths only, no positions")
        for end, node in sorted(nodes.items())
        if sounder.ports[end] > 1
    ]
    effects += [
        ("carrier", sounder.carrier_frequency, "half-wavelength spacing, no beam squint"),
        ("noise_variance", recording.noise_variance, "optional; it is estimated"),
        ("true_position", recording.true_position, "optional; the report shows no errors"),
    ]
    return aligned({name: effect for name, value, effect in effects if value is None})


def aligned(rows: dict[str, str]) -> list[str]:
    """Two columns."""
    return [f"{name:<16}  {text}" for name, text in rows.items()]


def array_rows(name: str, array: ArrayManifold) -> dict[str, str]:
    """What an array is, and for a pattern whether its grid is fine enough."""
    text = "one antenna" if array.elements == 1 else f"{array.elements} elements at given positions"
    if isinstance(array, PatternArray):
        text = f"a pattern of {array.elements} ports"
        text += ", two polarizations" if array.polarizations > 1 else ""
    own = array.pattern if isinstance(array, ElementArray) else array
    if isinstance(array, ElementArray) and own is not None:
        text += ", with one pattern" + ("" if array.rotations is None else ", each turned")
    if array.beams is not None:
        text += f", and a codebook of {array.ports} beams"
    if array.ports > 1:
        normal = ", ".join(f"{value:g}" for value in array.mirror.round(2) + 0.0)
        text += f"; the plane across ({normal}) mirrors it" if array.mirror.any() else "; no mirror"
    rows = {name: text}
    if not isinstance(own, PatternArray):
        return rows
    for axis, share in zip(("azimuth", "zenith"), own.aliasing, strict=True):
        angles = np.degrees(getattr(own, axis)).round(3) + 0.0
        verdict = "fine enough" if share <= FINE_GRID else COARSE
        rows[f"{name} {axis}"] = f"a single cut at {angles[0]:g} degrees"
        if len(angles) > 1:
            rows[f"{name} {axis}"] = (
                f"{angles[0]:g} to {angles[-1]:g} degrees in steps of {np.diff(angles).max():.3g}: "
                f"the grid is {verdict} ({share:.1g} of the energy is near its Nyquist limit)"
            )
    return rows


def _sounder_rows(sounder: Sounder) -> dict[str, str]:
    rows = {}
    for axis, matrix in zip(SPATIAL_AXES, sounder.beams, strict=False):
        bare = np.array_equal(matrix, np.eye(len(matrix)))
        rows[axis] = f"elements: {len(matrix)}" + ("" if bare else f", beams: {matrix.shape[1]}")
    if sounder.uniform:
        steps = [f"{scale / (2 * np.pi):.4g}" for scale in sounder.omega_scale[:4]]
        steps = steps[: next(n for n in (1, 2, 4) if steps == steps[:n] * (4 // n))]
        rows["spacing"] = " by ".join(steps) + " wavelengths"
    else:
        for name, array in zip(ENDS, sounder.arrays, strict=True):
            rows |= array_rows(name, array)
    rows["subcarriers"] = (
        f"{sounder.shape[-1]} on a grid of {sounder.grid_size}, "
        f"{sounder.subcarrier_spacing / 1e3:.9g} kHz apart; delays repeat after "
        f"{1e9 / sounder.subcarrier_spacing:.6g} ns"
    )
    if sounder.carrier_frequency is not None:
        rows["carrier"] = f"{sounder.carrier_frequency / 1e9:.9g} GHz"
    if sounder.curved:
        cells = 2 * sounder.squint_phase / np.pi
        rows["wavefronts"] = f"exact, since the arrays span {cells:.2g} delay cells"
    if sounder.port_time is not None:
        rows["sweep"] = f"{1e3 * np.ptp(sounder.port_time):.4g} ms; Doppler shifts are estimated"
    if sounder.incoherent is not None:
        rows["incoherent"] = sounder.incoherent
    fields = [f"{kind}_{end}" for kind in KINDS for end in ENDS] + ["calibration_subcarrier"]
    values = {name.removeprefix("calibration_"): getattr(sounder, name) for name in fields}
    if given := [name for name, value in values.items() if value is not None and len(value)]:
        rows["calibration"] = ", ".join(given)
    return rows
