"""The wording that every reader's errors share."""

import difflib
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any
from zipfile import BadZipFile

from beamtrack.pipeline.errors import InputError

PARSER_FAULTS = (
    ArithmeticError, AttributeError, EOFError, LookupError, NotImplementedError, OSError,
    SyntaxError, TypeError, ValueError, BadZipFile, zlib.error,
)  # fmt: skip


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put `source` in front of any InputError raised inside, unless it stands there already."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{source}: "):
            raise
        raise InputError(f"{source}: {error}") from None


@contextmanager
def malformed(message: str, *others: type[Exception]) -> Iterator[None]:
    """Turn what a library raises on a bad file into an InputError, with the cause at the {}."""
    faults = PARSER_FAULTS + others
    try:
        yield
    except InputError:
        raise
    except faults as error:
        raise InputError(message.format(error)) from None


def optional_library(module: str, extra: str, purpose: str) -> Any:
    """A module of one of our optional extras, or else the way to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f'reading {purpose} needs a library that is missing: pip install "beamtrack[{extra}]"'
        ) from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """' (did you mean ...?)' if one of `known` is close to `word`, and otherwise nothing."""
    lowered = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), lowered, n=1, cutoff=0.7)
    return f" (did you mean '{lowered[close[0]]}'?)" if close else ""


def listing(names: Iterable[str], most: int = 12) -> str:
    """The first few of `names`, for a message."""
    every = list(names)
    return ", ".join(every[:most]) + (", ..." if len(every) > most else "") or "nothing"
