from trainables.config import run
from trainables.config.run import RunConfig
from trainables.training.noise_key import noise_key


def key(config):
    return noise_key(config, config.plan(2000, [10]), (10,))


def test_a_later_setting_joins_the_key_only_away_from_its_default(monkeypatch):
    class Later(RunConfig):
        warmup: int = 0

    released = key(RunConfig(sigma=1))
    monkeypatch.setitem(run.DEFAULTS, "warmup", 0)
    assert key(Later(sigma=1)) == released
    assert key(Later(sigma=1, warmup=5)) != released
