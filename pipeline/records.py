"""Copies of frozen dataclasses, for the code that runs on every snapshot."""

from typing import Any, TypeVar

Record = TypeVar("Record")


def changed(record: Record, **fields: Any) -> Record:
    """`dataclasses.replace` in a fifth of the time, for a class without `__post_init__`."""
    copy, own = object.__new__(type(record)), vars(record)
    names = type(record).__dataclass_fields__  # type: ignore[attr-defined]
    # What a cached property has added would be stale.
    vars(copy).update(own if len(own) == len(names) else {n: own[n] for n in names}, **fields)
    if len(vars(copy)) != len(names):
        raise TypeError(f"{type(record).__name__} lacks one of the fields {list(fields)}")
    return copy
