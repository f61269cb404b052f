import json

import pytest

from support.release import RELEASES, run_with, unpack


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    return unpack(RELEASES[request.param], tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session")
def stored(release, tmp_path_factory):
    """A project that the release has run on the embedded log, and what its API showed. Copy it."""
    folder = tmp_path_factory.mktemp("stored")
    return folder, json.loads(run_with(release, "store.py", folder, "{}"))["shown"]
