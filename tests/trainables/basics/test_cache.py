import numpy as np
import pytest

from trainables.basics.cache import cached_array
from trainables.errors import UserError

pytestmark = pytest.mark.usefixtures("cache")

VALUES = np.arange(12, dtype=np.float32).reshape(6, 2)


def chunks():
    return [VALUES[:4], VALUES[4:]]


def test_an_array_is_made_once_and_then_mapped(cache):
    cached_array("a", 6, chunks)
    again = cached_array("a", 6, pytest.fail)
    assert isinstance(again, np.memmap)
    assert np.array_equal(again, VALUES)
    assert next(cache.glob("arrays*")).stat().st_mode & 0o077 == 0


def test_a_truncated_array_is_made_again(cache):
    cached_array("a", 6, chunks)
    file = next(cache.rglob("a.npy"))
    file.write_bytes(file.read_bytes()[:-8])
    assert np.array_equal(cached_array("a", 6, chunks), VALUES)


def test_an_interruption_leaves_nothing(cache):
    def interrupted():
        yield VALUES[:4]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cached_array("a", 6, interrupted)
    assert list(cache.glob("arrays*/*")) == []


def test_a_folder_that_cannot_be_made_names_the_setting(cache):
    cache.write_text("a file is in the way")
    with pytest.raises(UserError, match="Set D2P2_CACHE"):
        cached_array("a", 6, chunks)
