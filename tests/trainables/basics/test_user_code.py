import pytest

from trainables.basics import user_code


def build(width=8, rate: float = 0, name="a", anything=None):
    return width, rate, name, anything


@pytest.mark.parametrize("width", ["32", 32.0, 32])
def test_numbers_arrive_as_the_function_wants_them(width):
    found = user_code.call(build, "build", {"width": width, "rate": "1e-3", "name": "7", "anything": "7"}, {})
    assert found == (32, 0.001, "7", "7")
    assert type(found[0]) is int


def test_a_factory_is_imported_with_the_hubs_kernels_off(tmp_path, monkeypatch):
    monkeypatch.delenv("USE_HUB_KERNELS", raising=False)
    (tmp_path / "mine.py").write_text(
        "import os\nseen = os.environ['USE_HUB_KERNELS']\ndef get(): return seen"
    )
    assert user_code.find(f"{tmp_path}/mine.py:get")() == "0"
