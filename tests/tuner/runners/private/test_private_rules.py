"""What a private search refuses, and how it draws and scores."""

import random
import shutil
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import stats

from search_spaces.document import Document
from search_spaces.space import Space
from search_spaces.sweep_file import SweepFile
from trainables import datasets
from trainables.errors import UserError
from trainables.problems.classification import Classification
from trainables.rows import TensorRows
from trainables.selection.scores import noisy_scores
from tuner.runners.private import draws
from tuner.runners.private.validation import check_validation


def validated(values):
    return Document.of(values, "sweep").validate(SweepFile)


@pytest.mark.parametrize(
    ("changes", "fix"),
    [
        ({"epsilon": None}, "needs its total budget"),
        ({"epsilon": [1, 4]}, "Give one number, such as 4"),
        ({"trials": 1}, "use `d2p2 train`"),
        ({"repeats": 3}, "Set repeats to 0"),
        ({"patience": 5}, "patience: .* Remove the key"),
        ({"time_limit": "1h"}, "time_limit: .* Remove the key"),
        ({"trial_time_limit": 60}, "trial_time_limit: .* Remove the key"),
        ({"warm_start": "earlier"}, "narrow `space`"),
        ({"seeds": 2}, "search: grid"),
        ({"space": {"method": ["sgd", "dpsgd"]}}, "Remove it from space.method"),
        ({"space": {"sigma": 3}}, "Remove space.sigma"),
        ({"space": {"epsilon": [1, 2]}}, "Remove space.epsilon"),
        ({"metric": "auc"}, "public_validation: true"),
    ],
)
def test_what_the_theorem_does_not_cover_is_refused(tiny, changes, fix):
    with pytest.raises(UserError, match=fix):
        validated(tiny | changes)


def test_a_private_sweep_is_written_without_a_seed_and_reads_back(tiny):
    written = validated(
        tiny | {"repeats": 0, "seed": 7, "metric": "auc", "public_validation": True}
    ).written()
    assert not {"seed", "repeats"} & set(written)
    assert validated(written).written() == written


def test_the_number_of_runs_is_geometric_and_configs_are_independent(monkeypatch):
    monkeypatch.setattr(draws, "_random", random.Random(0))
    space = Space.from_written({"method": "dpsgd", "batch_size": {"low": 1, "high": 4}})
    searches = [[point["batch_size"] for point in draws.configs(space, 5)] for _ in range(5000)]
    counts = np.bincount([min(len(points), 15) for points in searches])
    assert counts[0] == 0
    expected = [*stats.geom.pmf(range(1, 15), 1 / 5), stats.geom.sf(14, 1 / 5)]
    assert stats.chisquare(counts[1:], 5000 * np.array(expected)).pvalue > 0.01
    pairs = Counter(tuple(points[:2]) for points in searches if len(points) > 1)
    assert len(pairs) == 16
    assert stats.chisquare(list(pairs.values())).pvalue > 0.01


def test_no_seed_repeats_the_draws():
    space = Space.from_written({"method": "dpsgd", "lr": {"low": 0.001, "high": 1}})

    def drawn():
        random.seed(0)
        np.random.seed(0)
        return [list(draws.configs(space, 3)) for _ in range(10)]

    assert drawn() != drawn()


@pytest.mark.parametrize(
    ("metric", "mean", "spread"),
    [
        ("accuracy", 0.7, 5 / 1000),
        # The recalls are 600/800 and 100/200, and each count has its own noise.
        (
            "balanced_accuracy",
            0.625,
            5 * np.hypot(np.hypot(600, 200) / 800**2, np.hypot(100, 100) / 200**2) / 2,
        ),
    ],
)
def test_scores_have_the_noise_that_is_accounted(metric, mean, spread):
    answers, targets = torch.tensor([[0, 1, 1, 0], [0, 0, 1, 1]]).repeat_interleave(
        torch.tensor([600, 200, 100, 100]), dim=1
    )
    data = SimpleNamespace(
        val=TensorRows(torch.eye(2)[answers], targets), problem=Classification(("a", "b")), people={}
    )
    scores = [noisy_scores(torch.nn.Identity(), data, metric, 5)[metric] for _ in range(800)]
    # The noise cannot be seeded, so both margins are eight standard errors.
    assert np.mean(scores) == pytest.approx(mean, abs=0.3 * spread)
    assert np.std(scores) == pytest.approx(spread, rel=0.2)


def table(folder, rng, scale=1):
    cells = zip(scale * rng.uniform(20, 80, 200), rng.choice(["x", "y", "z"], 200), strict=True)
    rows = [f"{age:.1f},{kind},{i % 2}\n" for i, (age, kind) in enumerate(cells)]
    (folder / "rows.csv").write_text("".join(["Age Now,kind,label\n", *rows]))
    age = {"range": [0, 100], "fill": 50}
    declared = {"columns": {"age_now": age, "kind": ["x", "y"]}, "decimal": "point", "classes": [0, 1]}
    partial = [{"decimal": None}, {"classes": None}, {"columns": {"age_now": age, "kind": "category"}}]
    partial.append({"columns": {"age_now": {"range": [0, 100]}, "kind": ["x"]}})
    return {"path": folder / "rows.csv", "label": "label"}, declared, partial


def arrays(folder, rng, scale=1):
    np.savez(folder / "rows.npz", x=rng.normal(0, scale, (200, 3)), y=np.arange(200) % 2)
    return {"path": folder / "rows.npz"}, {"mean": 0, "std": 1, "classes": [0, 1]}, [{"classes": None}]


def images(folder, rng, scale=1):
    for i in range(120):
        (folder / "ab"[i % 2]).mkdir(exist_ok=True)
        Image.fromarray(rng.integers(int(256 * scale), size=(8, 8), dtype=np.uint8)).save(
            folder / "ab"[i % 2] / f"{i}.png"
        )
    declared = {"mean": 0.5, "std": 0.3, "image_size": 8, "channels": 1}
    return {"path": folder}, declared, [{"image_size": None}, {"channels": None}]


@pytest.mark.parametrize("write", [table, arrays, images])
def test_validation_rows_are_public_or_shape_only_the_score(tiny, tmp_path, write):
    def encoding(dataset, **keys):
        sweep = validated(tiny | {"dataset": dataset} | keys)
        data = datasets.load(sweep)
        check_validation(sweep, data)
        return data.preprocessing

    source, declared, partial = write(tmp_path, np.random.default_rng(0))
    for dataset in (source, *(source | declared | less for less in partial)):
        with pytest.raises(UserError, match=r"public_validation: true`.\n- To protect them, declare"):
            encoding(dataset)
    before = encoding(source | declared), encoding(source, public_validation=True)
    write(tmp_path, np.random.default_rng(1), scale=0.25)  # scales are rounded, so it takes a large change
    assert encoding(source | declared) == before[0]
    assert encoding(source, public_validation=True) != before[1]
    copy = tmp_path.with_name(f"{tmp_path.name}-copy")
    shutil.copytree(tmp_path, copy)
    for again in (source["path"], copy / source["path"].relative_to(tmp_path)):
        for key in ("validation_path", "test_path"):
            with pytest.raises(UserError, match="are the training rows"):
                encoding(source | declared | {key: again}, public_validation=True)
    write(copy, np.random.default_rng(2))
    assert encoding(source | declared | {"validation_path": again}) == before[0]


def test_a_factory_names_its_classes_unless_validation_is_public(tiny, tmp_path):
    (tmp_path / "rows.py").write_text(
        "import torch\nbuild = lambda **more: {'train': (torch.eye(200), torch.arange(200) % 2), **more}\n"
    )

    def check(**dataset):
        sweep = validated(tiny | {"dataset": {"factory": f"{tmp_path}/rows.py:build", **dataset}})
        check_validation(sweep, datasets.load(sweep))

    with pytest.raises(UserError, match=r"declare dataset\.classes"):
        check()
    check(classes=[0, 1])
    check(args={"classes": ["no", "yes"]})
