from contextlib import ExitStack

import pytest

from tests.tuner.cluster.local_cluster import LocalCluster


@pytest.fixture(scope="module")
def start_cluster(tmp_path_factory):
    """Starts a `LocalCluster` with the given options. It lasts until the module's end."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(
            LocalCluster(tmp_path_factory.mktemp("cluster"), **options)
        )


@pytest.fixture(scope="module")
def cluster(start_cluster):
    """A head, and two workers with 2 CPUs and 1 logical GPU each."""
    return start_cluster()
