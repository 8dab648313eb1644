"""Running a private search. Between its start and its end it says and writes nothing."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from trainables.errors import UserError
from trainables.selection.trial import Abandoned, best_of
from tuner.cluster.options import ClusterOptions
from tuner.cluster.signals import terminable
from tuner.console import Progress
from tuner.reports.pages import write_dashboard
from tuner.results.records import Records
from tuner.runners.prepare import Prepared
from tuner.runners.private import folder as folders
from tuner.runners.private import workers
from tuner.runners.private.draws import configs
from tuner.runners.private.preview import checked_budget
from tuner.runners.private.release import release
from tuner.runners.private.validation import check_validation
from tuner.storage.folder import DASHBOARD, MODEL, locked
from tuner.storage.manifest import Manifest


def run_private(prepared: Prepared, folder: Path, options: ClusterOptions, progress: Progress) -> Records:
    """Run the search in `folder`, unless it has run there already. The manifest has the user's own paths."""
    wanted, sweep, began = prepared.manifest, prepared.manifest.sweep, time.time()
    delivery = options.delivery()
    check_validation(sweep.relocated(delivery), prepared.data)
    budget = checked_budget(wanted)
    for warning in prepared.warnings:
        if warning not in prepared.data.warnings:
            progress.warn(warning)
    if "seed" in sweep.model_fields_set:
        progress.warn("A private search is never seeded, so `seed` has no effect.")
    with terminable(), locked(folder):
        if folders.is_done(folder, wanted):
            progress.say(
                f"{folder} holds this search's model already, so nothing was run or spent. The folder keeps "
                "no fingerprint, so it cannot tell whether the rows have changed since."
            )
            return Records(folder)
        progress.say(
            f"{sweep.title}: a private search of {budget.mean_runs:,} runs on average, within "
            f"ε = {sweep.window[1]:g} in all. It shows no progress, and cannot resume if it is stopped.\n"
            "Any warnings about the rows are withheld: `d2p2 plan` shows them."
        )
        with (
            workers.runner(wanted, budget, options, progress) as run,
            _recorded(folder, wanted, began, progress),
        ):
            with closing(run(configs(wanted.space, budget.mean_runs))) as outcomes:
                best = best_of(outcomes)
            if best.fault:
                raise _NoModel(f"No run gave a model. {best.fault}\n{folders.again_text(spent=True)}")
            release(folder, wanted, prepared.data, budget, best, delivery)
    return Records(folder)


class _NoModel(UserError):
    """The search ran to its end, so this is its output, and the budget is spent."""


@contextmanager
def _recorded(folder: Path, wanted: Manifest, began: float, progress: Progress) -> Iterator[None]:
    """Mark the folder before any run, so that however the search ends, it cannot start there again."""
    folders.begin(folder, wanted)
    nothing = f"Nothing was released. {folders.again_text(spent=False)}"
    try:
        yield
    except BaseException as error:
        stopped = isinstance(error, KeyboardInterrupt | SystemExit)
        if not (folder / MODEL).exists():
            reason = "interrupted" if stopped else "no_model" if isinstance(error, _NoModel) else "failed"
            folders.end(folder, reason)
            if stopped:
                progress.say(f"Stopped. {nothing}")
        if isinstance(error, Abandoned):
            raise UserError(f"{error}\n{nothing}") from None
        raise
    finally:
        with folders.backdated(folder, began):
            write_dashboard([Records(folder)], folder / DASHBOARD)
