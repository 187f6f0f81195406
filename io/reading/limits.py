"""How large input may be. Each limit is checked on shapes, before anything is allocated."""

from beamtrack.pipeline.errors import InputError

MAX_ENTRIES = 1 << 28  # in a snapshot or any other array; 16^4 beams by 3,300 subcarriers fit
MAX_ELEMENTS = 1024  # elements or beams on one axis; the largest arrays built have a few hundred
MAX_SNAPSHOTS = 20_000_000  # 200 times a large campaign; their poses alone take gigabytes
FORMAT_VERSION = 1  # of campaign files and of settings files


def check_limit(what: str, count: int, limit: int, cure: str) -> None:
    """Refuse `count` if it is past `limit`."""
    if count > limit:
        raise InputError(f"{what}: {count:,} is more than the limit of {limit:,}; {cure}")


def check_version(version: object) -> None:
    """Refuse a format version that this release does not know."""
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise InputError(f"format_version is {version!r}: it must be {FORMAT_VERSION}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"format_version is {version:g}, but this beamtrack reads up to {FORMAT_VERSION}: "
            "upgrade beamtrack"
        )
