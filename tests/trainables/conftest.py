import numpy as np
import pandas as pd
import pytest
import torch

from trainables.config.task import Task
from trainables.datasets import load


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache, in place of the one that the session shares."""
    folder = tmp_path / "cache"
    monkeypatch.setenv("D2P2_CACHE", str(folder))
    return folder


@pytest.fixture
def whole():
    """All of a set of rows, as (inputs, targets)."""
    return lambda rows: rows.take(torch.arange(len(rows)))


@pytest.fixture
def patients():
    random, n = np.random.default_rng(0), 200
    return pd.DataFrame(
        {
            "age": random.integers(18, 90, n),
            "income": random.uniform(500, 2e6, n).round(2),
            "bmi": np.where(random.random(n) < 0.2, np.nan, random.normal(26, 4, n).round(1)),
            "home city": random.choice(["Oslo", "São Paulo", "Zürich"], n),
            "visit": pd.Timestamp("2023-01-01") + pd.to_timedelta(random.integers(0, 600, n), "D"),
            "outcome": random.choice(["ill", "well"], n),
        }
    )


@pytest.fixture
def read(tmp_path):
    """Load a table given as a DataFrame, text or bytes. Other keywords are keys of `dataset`."""

    def read(table, *, validation=0.25, **dataset):
        content = table.to_csv(index=False) if isinstance(table, pd.DataFrame) else table
        path = tmp_path / "rows.csv"
        path.unlink(missing_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load(Task(dataset={"path": path, "label": "outcome", **dataset}, validation=validation))

    return read
