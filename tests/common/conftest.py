import pytest
from clusters import loopback_cluster


@pytest.fixture(scope="module")
def client():
    with loopback_cluster(2) as connected:
        yield connected
