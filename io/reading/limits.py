"""How large input may be. Each limit is checked on shapes, before anything is allocated."""

from beamtrack.pipeline.errors import InputError

MAX_ENTRIES = 1 << 28  # in a snapshot or any other array; 16^4 beams by 3,300 subcarriers fit
MAX_ELEMENTS = 1024  # elements or beams on one axis; the largest arrays built have a few hundred
MAX_STATIONS = 1024  # a city's cells along one route are a few hundred
MAX_PORTS = 16_384  # ports or elements of any other array: a 128 x 128 surface
MAX_SNAPSHOTS = 20_000_000  # 200 times a large campaign; their poses alone take gigabytes
FORMAT_VERSION = 1  # of settings files, and of campaign files that the first release reads rightly
CAMPAIGN_VERSION = 2  # of campaign files with stations, an uplink or more than uniform arrays
ELEMENT_PATTERN_VERSION = 3  # of those with an element pattern, which version 2 would overlook


def check_limit(what: str, count: int, limit: int, cure: str) -> None:
    """Refuse `count` if it is past `limit`."""
    if count > limit:
        raise InputError(f"{what}: {count:,} is more than the limit of {limit:,}; {cure}")


def check_version(version: object, newest: int = FORMAT_VERSION) -> None:
    """Refuse a format version that this release does not know."""
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise InputError(f"format_version is {version!r}: it must be {FORMAT_VERSION}")
    if version > newest:
        raise InputError(
            f"format_version is {version:g}, but this beamtrack reads up to {newest}: "
            "upgrade beamtrack"
        )


def check_station_name(name: object) -> None:
    """Refuse a name that could not be that of an HDF5 group, or that patterns would misread."""
    if not isinstance(name, str) or not name.strip(". ") or set(name) & set("/*@\0"):
        raise InputError(f"a station is called {name!r}: give it a name without /, * and @")
