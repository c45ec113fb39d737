import os

import pytest

from tests.phoebus.java import PhoebusNotServedError, phoebus_class_path


@pytest.fixture(scope="session")
def phoebus_jars(tmp_path_factory):
    try:
        return phoebus_class_path(tmp_path_factory.mktemp("phoebus"))
    except PhoebusNotServedError as error:
        if os.environ.get("PHOEBUS_OPTIONAL"):
            pytest.skip(f"PHOEBUS WAS NOT RUN: {error}")
        pytest.fail(str(error), pytrace=False)
