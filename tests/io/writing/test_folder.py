import errno
import os
import shutil
import subprocess
import sys

import pytest

from beamtrack.io.results.files import RESULT_FILES
from beamtrack.io.storage.atomic import replace_atomically
from beamtrack.io.storage.lock import lock_folder
from beamtrack.io.storage.ownership import check_writable, replace_own
from beamtrack.pipeline.errors import InputError


def write(path, text):
    with replace_own(path) as draft:
        draft.write_text(text)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt), replace_atomically(tmp_path / "file") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("file", "old")]


def test_a_full_disk_is_a_plain_message(tmp_path):
    with pytest.raises(InputError, match="No space left"), replace_own(tmp_path / "paths.csv"):
        raise OSError(errno.ENOSPC, "full")


def test_foreign_and_edited_files_are_refused(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match=r"report\.html exists"):
        check_writable(tmp_path, RESULT_FILES)
    write(tmp_path / "paths.csv", "1,2")
    (tmp_path / "paths.csv").write_text("1,3")
    os.utime(tmp_path / "paths.csv", (5, 5))
    with pytest.raises(InputError, match="changed since"):
        write(tmp_path / "paths.csv", "4,5")
    assert (tmp_path / "paths.csv").read_text() == "1,3"


def test_a_copied_folder_is_still_ours(tmp_path):
    write(tmp_path / "first" / "paths.csv", "old")
    shutil.copytree(tmp_path / "first", tmp_path / "copy", copy_function=shutil.copy)
    os.utime(tmp_path / "copy" / "paths.csv", (5, 5))
    write(tmp_path / "copy" / "paths.csv", "new")
    assert (tmp_path / "copy" / "paths.csv").read_text() == "new"


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "out").write_text("")
    with pytest.raises(InputError, match="cannot be written"):
        check_writable(tmp_path / "out", RESULT_FILES)


CRASH = """
import os, sys, pathlib
from beamtrack.io.storage.lock import lock_folder
from beamtrack.io.storage.ownership import replace_own
renames, replace = iter(range(int(sys.argv[2]))), os.replace
def dying(*paths):
    if next(renames, None) is None:
        os._exit(9)
    replace(*paths)
with lock_folder(pathlib.Path(sys.argv[1]), ["paths.csv"]):
    os.replace = dying
    for name in ("paths.csv", "tracks.csv"):
        with replace_own(pathlib.Path(sys.argv[1], name)) as draft:
            draft.write_text("newer " + sys.argv[2])
"""


def test_a_crash_before_any_rename_leaves_a_usable_folder(tmp_path):
    write(tmp_path / "paths.csv", "old")
    for renames in (1, 1, 0, 2, 3):
        crashed = subprocess.run([sys.executable, "-c", CRASH, tmp_path, str(renames)])
        assert crashed.returncode == 9
        check_writable(tmp_path, RESULT_FILES)
    with lock_folder(tmp_path, RESULT_FILES):
        assert sorted(path.name for path in tmp_path.iterdir()) == [".beamtrack", "paths.csv"]


def test_the_lock_refuses_a_second_run_until_the_first_is_killed(tmp_path):
    hold = "import pathlib, sys\nfrom beamtrack.io.storage.lock import lock_folder\n"
    hold += "with lock_folder(pathlib.Path(sys.argv[1]), []):\n print(flush=True)\n input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, tmp_path], **pipes) as first:
        first.stdout.readline()
        with pytest.raises(InputError, match="in use"), lock_folder(tmp_path, RESULT_FILES):
            pass
        first.kill()
    with (
        lock_folder(tmp_path, RESULT_FILES),
        pytest.raises(InputError, match="in use"),
        lock_folder(tmp_path, RESULT_FILES),
    ):
        pass
