import os
from pathlib import Path

import pytest
from hypothesis import settings
from serving import Server, running

from l3proc.readers.gridded import read_field

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def far_from_nasa():
    """No test meets NASA's catalogue, nor so its login, and none has the user's secrets."""
    with running(Server(), poll_s=0.2) as empty, pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("EARTHDATA_")]:
            patch.delenv(name)
        patch.setenv("L3PROC_CMR_URL", empty.url)
        patch.setenv("NETRC", os.devnull)
        patch.setenv("no_proxy", "127.0.0.1,localhost")
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of real files, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real files are not at ../shared/data")
    return folder


@pytest.fixture(scope="session")
def hycom(real_data):
    return read_field(real_data / "fields" / "hycom_8day_20150516_025deg.nc")
