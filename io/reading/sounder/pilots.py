"""The pilots that turn received symbols into channel estimates."""

from math import prod

import numpy as np

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.pilots import PilotSolver, pilot_solver

from ..config.layout import Layout
from ..containers.named_arrays import Entry, Store, join_parts
from ..limits import MAX_ENTRIES, check_limit
from .axes import PAIR, PILOT_AXES, SYMBOL, arrange, usual_axes
from .measurements import Measurements, ports_as_axes
from .subcarriers import Subcarriers

WHITE_SPREAD = 1.1  # noise levels within 0.4 dB of each other change a deviation by under 5 %


def read_pilots(
    store: Store,
    entry: Entry,
    stored: Measurements,
    layout: Layout,
    subcarriers: Subcarriers,
    notes: list[str],
) -> tuple[PilotSolver, dict[str, int]]:
    """The least-squares step, and the lengths of the transmit axes in the pilots' order."""
    given, symbols = layout.channel, stored.arrangement.sizes.get(SYMBOL, 1)
    paired = not entry.is_complex and len(entry.shape) > 3 and entry.shape[-1] == 2
    usual = usual_axes(entry, PILOT_AXES[: max(len(entry.shape) - paired, 3)], paired=paired)
    axes = ports_as_axes(store, layout, given.pilot_axes or usual)
    arrangement = arrange(entry, axes, PILOT_AXES, stored.known, stated=True, store=store)
    if arrangement.shape[2] != symbols or arrangement.shape[3] not in (1, subcarriers.stored):
        raise InputError(
            f"dataset '{entry.name}' has shape {entry.shape} as ({', '.join(map(str, axes))}), but "
            f"'{stored.names[0]}' has {symbols} symbols and {subcarriers.stored} subcarriers: "
            "they must agree; channel.pilot_axes names other axes"
        )
    check_limit(f"entries of '{entry.name}'", prod(arrangement.shape), MAX_ENTRIES, "store fewer")
    pilots = arrangement.read(entry)
    if PAIR in arrangement.sizes:
        pilots = join_parts(pilots[..., 0], pilots[..., 1])
    if pilots.shape[3] > 1:
        pilots = pilots[..., subcarriers.place]
    solver = pilot_solver(pilots.conj() if given.conjugate else pilots)
    if solver.noise_spread > WHITE_SPREAD:
        notes.append(
            f"The pilots in '{entry.name}' are not orthogonal and equally strong, so the noise of "
            "the channel estimates is coloured: its level spans "
            f"{10 * np.log10(solver.noise_spread):.1f} dB over transmit beams and subcarriers. "
            "Its mean is carried on, so deviations are approximate and weak paths may be noise."
        )
    return solver, {axis: n for axis, n in arrangement.sizes.items() if axis.startswith("tx")}
