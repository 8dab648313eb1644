import pytest


@pytest.fixture(autouse=True)
def _own_cache(cache):
    """No test finds what another has downloaded or decoded."""
