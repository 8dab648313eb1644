import os
import random
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.needs import missing

os.environ.setdefault("OMP_NUM_THREADS", "1")
# For any Ray that a test starts by other means than the product's, which sets these itself.
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"


# These go first, so that no worker is left alone with one of them at the end.
LONGEST = (
    "test_sweeps",
    "test_examples",
    "test_saved_page",
    "test_embedded_ray",
    "test_following",
    "test_containers",
    "test_slurm",
    "test_on_ray",
    "test_mechanism",
    "test_audit",
)


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("needs"):
            item.add_marker("long")
    yield  # `-m` selects here, so `make test` looks for no program and downloads nothing.
    for item in items:
        needs = [name for marker in item.iter_markers("needs") for name in marker.args]
        if absent := [text for name in needs if (text := missing(name))]:
            item.add_marker(pytest.mark.skip(reason=f"needs {' and '.join(absent)}"))
    items.sort(key=lambda item: (*LONGEST, item.path.stem).index(item.path.stem))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and os.environ.get("CI") and not item.get_closest_marker("gpu"):
        report.outcome = "failed"
        report.longrepr = f"In CI only GPU tests may be skipped: {report.longrepr}"
    return report


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("D2P2_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session", autouse=True)
def repeatable_secret():
    """Sweeps in this process that give no seed all draw the same one. Gives the real `draw`."""
    from tuner.storage import secret_seed

    real = secret_seed.draw
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(secret_seed, "draw", lambda: "5e" * 32)
        yield real


def seed_noise(patch, seed=0):
    """Draws in this process that would come from the operating system come from a seed."""
    source = random.Random(seed)
    secrets = SimpleNamespace(token_bytes=source.randbytes, randbits=source.getrandbits)
    patch.setattr("trainables.training.randomness.secrets", secrets)


@pytest.fixture
def seeded_noise(monkeypatch):
    seed_noise(monkeypatch)


def fit_in_process(patch):
    """A fit's trials run here, one after another, and not on Ray."""
    from tuner.runners.fit import whole

    patch.setattr(
        whole, "_run_on_ray", lambda _, attempts, __, options, ___: whole.run_here(attempts, None, options)
    )


@pytest.fixture(scope="session")
def fits(tmp_path_factory):
    """The folders of three fits, not to be changed: `tuned`, `untuned`, and one `stopped` at its start."""
    from tests.fits import make_fits

    return make_fits(tmp_path_factory.mktemp("fits"))


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """The folder of a tiny `bert`, `gpt2`, `vit` or `resnet`."""
    from tests.pretrained import write_model

    return cache(lambda kind: write_model(tmp_path_factory.mktemp(kind), kind))


@pytest.fixture(scope="module")
def shared_ray():
    """One private Ray for a module's tests; `tuner.run` uses it in place of starting its own."""
    from tuner.cluster.local_ray import connected

    with connected():
        yield


def run_in_process(controller, *_):
    from trainables import datasets
    from trainables.basics.devices import default_device
    from trainables.training.run import Run

    data = datasets.load(controller.manifest.sweep)
    while trial := controller.next():
        run = Run(controller.recipe(trial), data, default_device(), **controller.options(trial))
        while controller.report(trial, [] if run.done else [run.epoch()], run.ending):
            pass


@pytest.fixture
def trials_in_process(monkeypatch):
    monkeypatch.setattr("tuner.workflows.driver._run_on_ray", run_in_process)


@pytest.fixture(scope="session")
def sweep_without_ray():
    """`tuner.run` with the trials in this process: real training, search, ledger and dashboard."""
    from tuner.workflows import driver

    def run(sweep, folder):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(driver, "_run_on_ray", run_in_process)
            return driver.run(sweep, folder, progress=False)

    return run


@pytest.fixture
def runs(monkeypatch):
    """Has private searches run in this process, and lists the outcomes that they hide."""
    import torch

    from trainables import datasets
    from trainables.selection.trial import attempt
    from tuner.runners.private import workers

    outcomes = []

    @contextmanager
    def runner(manifest, budget, options, progress):
        sweep, data = manifest.sweep, datasets.load(manifest.sweep)

        def run(configs):
            for params in configs:
                recipe, cpu = manifest.recipe(params | {"sigma": 1}, sweep.epochs), torch.device("cpu")
                outcomes.append(attempt(params, recipe, budget, data, cpu, public=sweep.public_validation))
                yield outcomes[-1]

        yield run

    monkeypatch.setattr(workers, "runner", runner)
    return outcomes


@pytest.fixture
def call(capsys, monkeypatch, tmp_path):
    """The command in this process, which spares torch's import."""
    from tuner import cli

    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0, stderr=False):
        monkeypatch.setattr(sys, "argv", ["d2p2", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        printed = capsys.readouterr()
        assert (ended.value.code or 0) == status, printed.err
        return printed.err if status or stderr else printed.out

    return run


@pytest.fixture(scope="session")
def d2p2():
    """Run the installed command in a process of its own."""

    def call(*arguments, cwd=None, status=0):
        command = [Path(sys.executable).with_name("d2p2"), *map(str, arguments)]
        done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=600)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return call
