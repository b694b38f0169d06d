import pytest

from aidcore.backend.local_cluster import local_cluster
from tests.backend.places import write_table


@pytest.fixture(scope="session")
def scheduler(tmp_path_factory):
    """The address of a cluster of two workers, which all tests share."""
    with local_cluster(2, 2**31, str(tmp_path_factory.mktemp("cluster"))) as started:
        yield started()


@pytest.fixture(scope="session")
def table(tmp_path_factory):
    return write_table(tmp_path_factory.mktemp("table"))
