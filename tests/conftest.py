import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data and of the independent checks."""
    folder = os.environ.get("BEAMTRACK_SHARED")
    if not folder or not Path(folder).is_dir():
        pytest.skip("BEAMTRACK_SHARED does not name a folder")
    return Path(folder).resolve()
