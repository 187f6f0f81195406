"""The small merge after positioning: one numbering of tracks, one map, and one note a cause."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from beamtrack.io.results.columns import ROUTE, Columns, joined
from beamtrack.io.results.map_columns import stored_surfaces, surface_columns, track_columns
from beamtrack.pipeline.dtypes import IntArray
from beamtrack.pipeline.notes import Note
from beamtrack.pipeline.positioning.surfaces import merge_surfaces

from ..execution.store import Store

CAMPAIGN_WIDE = ("seam_", "station_", "landmark", "surface")
CORRELATION = "correlation_"  # begins the name of a link's, in a stretch that has changed them


@dataclass(frozen=True, eq=False)
class Located:
    """The outcome of positioning. Its snapshots and paths stay on disk.

    Attributes:
        store: Where the stretches are.
        keys: Their names, in order.
        cores: The rows that each answers for.
        tracks: For each stretch, the tracks of its core, ascending, their final numbers, and
            those of its surfaces.
        columns: Tracks, stations and the map.
        notes: Of positioning.
    """

    store: Store
    keys: Sequence[str]
    cores: Sequence[range]
    tracks: Sequence[tuple[IntArray, IntArray, IntArray]]
    columns: Columns
    notes: Sequence[Note]

    def pieces(self) -> Iterator[Columns]:
        """The columns of snapshots and of paths, stretch by stretch."""
        for key, tracks in zip(self.keys, self.tracks, strict=True):
            yield final_piece(self.store.load(key), *tracks)

    def correlations(self, links: int) -> Iterator[Columns] | None:
        """Link by link, and stretch by stretch; None if they are still those of the estimates."""
        if not self.store.load(self.keys[0], CORRELATION):
            return None
        names = (f"{CORRELATION}{link}/" for link in range(links))
        return ({"correlation": self.store.load(k, n)[n]} for n in names for k in self.keys)


def final_piece(stretch: Columns, own: IntArray, final: IntArray, surfaces: IntArray) -> Columns:
    """A stored stretch's snapshots and paths, with their tracks' and surfaces' final numbers."""
    others = (*CAMPAIGN_WIDE, CORRELATION)
    piece = {name: values for name, values in stretch.items() if not name.startswith(others)}
    piece |= {name: np.r_[surfaces, -1].astype(np.int32)[piece[name]] for name in ROUTE}
    return piece | {"path_track": final[np.searchsorted(own, piece["path_track"])]}


def stitch(store: Store, keys: Sequence[str], cores: Sequence[range]) -> Located:
    """Join consecutive stretches. Stations are as the first stretch that heard them has them."""
    tracks, tallies, maps, planes, told = [], [], [], [], []
    stations: Columns = {}
    handed_on, born = np.zeros(0, np.int64), 0
    for key in keys:
        stretch = store.load(key, *CAMPAIGN_WIDE)
        tally = _under("seam_tally_", stretch)
        own = tally["track"]
        final = _renumbered(own, *continued_tracks(stretch["seam_before"], handed_on))
        new = np.flatnonzero(final < 0)
        final[new], born = born + np.arange(len(new)), born + len(new)
        handed_on = _renumbered(stretch["seam_after"], own, final)
        tracks.append((own, final))
        tallies.append(tally | {"track": final})
        maps.append(_landmarks(stretch, own, final, tally["sightings"], len(keys) > 1))
        planes.append({k: v for k, v in stretch.items() if k.startswith("surface")})
        told.append(json.loads(stretch["seam_notes"].item()))
        unheard = stations.get("station_status", "absent") == "absent"
        for name in (name for name in stretch if name.startswith("station_")):
            stations[name] = np.where(unheard, stretch[name], stations.get(name, stretch[name]))
    landmarks = maps[0] if len(maps) == 1 else _merged_landmarks(joined(maps))
    columns = track_columns(joined(tallies)) | stations | landmarks
    surfaces, heir = merge_surfaces(stored_surfaces(joined(planes)))
    heirs = np.split(heir, np.cumsum([len(each["surface"]) for each in planes]))
    numbers = [(*each, own) for each, own in zip(tracks, heirs, strict=False)]
    columns |= surface_columns(surfaces)
    return Located(store, keys, cores, numbers, columns, _merged_notes(told))


def continued_tracks(later: IntArray, earlier: IntArray) -> tuple[IntArray, IntArray]:
    """Which tracks are the same, given two stretches' tracks of the same paths; -1 is none.

    Returns:
        Ascending tracks of the later stretch, and the earlier one's with which each shares most.
    """
    pairs, shared = np.unique(np.c_[later, earlier][earlier >= 0], axis=0, return_counts=True)
    matches: dict[int, int] = {}
    for new, old in pairs[np.argsort(-shared, kind="stable")].tolist():
        if new not in matches and old not in matches.values():
            matches[new] = old
    found = np.array(sorted(matches.items()), np.int64).reshape(-1, 2)
    return found[:, 0], found[:, 1]


def _renumbered(tracks: IntArray, old: IntArray, new: IntArray) -> IntArray:
    """`tracks` with each of the ascending `old` as its `new`, and -1 for all others."""
    place = np.where(np.isin(tracks, old), np.searchsorted(old, tracks), len(old))
    return np.r_[new, -1].astype(np.int64)[place]


def _under(prefix: str, columns: Columns) -> Columns:
    return {k.removeprefix(prefix): v for k, v in columns.items() if k.startswith(prefix)}


def _landmarks(
    stretch: Columns, own: IntArray, final: IntArray, sightings: IntArray, overlaps: bool
) -> Columns:
    """A stretch's landmarks with final tracks. What its overlaps saw is left to its neighbours."""
    columns = {name: values for name, values in stretch.items() if name.startswith("landmark")}
    track = columns["landmark_track"]
    columns["landmark_track"] = _renumbered(track, own, final)
    if not overlaps:
        return columns
    in_core = _renumbered(track, own, sightings)
    columns["landmark_sightings"] = np.minimum(columns["landmark_sightings"], in_core)
    return {name: values[in_core > 0] for name, values in columns.items()}


def _merged_landmarks(columns: Columns) -> Columns:
    """For each track, the landmark of the stretch that knows it best."""
    spread = sum(columns[f"landmark_cov_{pair}"] for pair in ("xx", "yy", "zz"))
    order = np.lexsort((spread, columns["landmark_track"]))
    _, best, member = np.unique(columns["landmark_track"][order], True, True)
    sightings = np.bincount(member, columns["landmark_sightings"][order], len(best))
    merged = {name: values[order[best]] for name, values in columns.items()}
    return merged | {"landmark": np.arange(len(best)), "landmark_sightings": sightings.astype(int)}


def _merged_notes(told: Sequence[list[tuple[str, str]]]) -> list[Note]:
    """Each cause as the first stretch put it, with its snapshots, and how often it recurs."""
    causes: dict[str, list[str]] = {}
    for text, cause in (each for notes in told for each in notes):
        causes.setdefault(cause, []).append(text)
    merged = []
    for cause, (first, *others) in causes.items():
        more = f" Likewise in {len(others)} more of the campaign's {len(told)} stretches."
        merged.append(Note(first + more * any(each != first for each in others), cause))
    return merged
