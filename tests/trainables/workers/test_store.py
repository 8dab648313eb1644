import pytest

from trainables.workers import store

CONFIG = "[default]\nregion = eu-north-1\n[profile lab]\nregion = ap-south-1\n"


@pytest.mark.parametrize(
    ("given", "region"),
    [({}, "eu-north-1"), ({"AWS_PROFILE": "lab"}, "ap-south-1"), ({"AWS_REGION": "sa-east-1"}, "sa-east-1")],
)
def test_the_region_comes_from_the_environment_or_else_the_config_file(given, region, monkeypatch, tmp_path):
    (tmp_path / ".aws").mkdir()
    (tmp_path / ".aws/config").write_text(CONFIG)
    for name in ("AWS_REGION", "AWS_DEFAULT_REGION", "AWS_PROFILE", "AWS_CONFIG_FILE"):
        monkeypatch.delenv(name, raising=False)
    for name, value in (given | {"HOME": str(tmp_path), "AWS_EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(name, value)
    options = {}
    monkeypatch.setattr("pyarrow.fs.S3FileSystem", lambda **asked: options.update(asked))
    store._Bucket("s3://bucket/prefix")
    assert options["region"] == region
