"""The quick copy of a frozen dataclass does what `dataclasses.replace` does."""

from dataclasses import dataclass, replace
from functools import cached_property

import pytest

from beamtrack.pipeline.records import changed


@dataclass(frozen=True)
class Pair:
    first: int
    second: int = 2

    @cached_property
    def total(self):
        return self.first + self.second


def test_a_changed_copy_forgets_what_was_cached_and_leaves_the_original():
    pair = Pair(1)
    assert pair.total == 3
    copy = changed(pair, second=5)
    assert copy == replace(pair, second=5)
    assert (copy.total, pair.total, pair.second) == (6, 3, 2)


def test_an_unknown_field_is_refused():
    with pytest.raises(TypeError, match="third"):
        changed(Pair(1), third=3)
