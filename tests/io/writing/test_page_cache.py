"""Long files are handed back to the system as they pass, and stay what they are."""

import os
import shutil

import pytest

from beamtrack.io.storage import page_cache
from beamtrack.io.storage.folder import check_writable, stream_own
from beamtrack.pipeline import InputError


@pytest.fixture
def given_back(monkeypatch):
    paths = []
    monkeypatch.setattr(page_cache, "KEPT_BYTES", 100)
    monkeypatch.setattr(page_cache, "_give_back", paths.append)
    return paths


def test_only_a_long_stream_is_given_back_and_only_until_it_is_closed(given_back):
    passage = page_cache.Passage()
    passage.passed("short", 60)
    assert given_back == []
    passage.passed("long", 60)
    passage.passed("next", 1)
    assert sorted(given_back) == ["long", "long", "next"]
    passage.close()
    passage.passed("later", 1000)
    assert "later" not in given_back


def test_a_streamed_file_is_whole_and_is_known_by_its_contents(tmp_path, monkeypatch):
    monkeypatch.setattr(page_cache, "KEPT_BYTES", 100)
    pieces = [os.urandom(size) for size in (5000, 0, 70_000, 3)]
    with stream_own(tmp_path / "first" / "paths.csv") as append:
        for piece in pieces:
            append(piece)
    copy = shutil.copytree(tmp_path / "first", tmp_path / "copy") / "paths.csv"
    assert copy.read_bytes() == b"".join(pieces)
    os.utime(copy, (1, 1))
    check_writable(copy.parent)
    copy.write_bytes(b"".join(pieces[::-1]))
    with pytest.raises(InputError, match="has been changed"):
        check_writable(copy.parent)
