import json
import os

import pytest

from tests.compose.stack import Stack, engine


@pytest.fixture(scope="session")
def image():
    if "COMPOSE_ENGINE" not in os.environ:
        pytest.fail("run these tests with: make test-compose")
    built = Stack("docker-compose.yml", "llrfdiagbuild").compose("build")
    # podman-compose exits 0 whether or not the build worked.
    found = engine("image", "inspect", "llrfdiag:local", check=False)
    assert found.returncode == 0, built.stdout + built.stderr
    size_mb = json.loads(found.stdout)[0]["Size"] / 1e6
    print(f"the image takes {size_mb:.0f} MB")
