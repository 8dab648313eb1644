"""The Ray actor that trains a private search's runs. It keeps only its data from one run to the next."""

import os
from typing import Any

from trainables.accounting.search_budget import Budget
from trainables.config.recipe import Recipe
from trainables.datasets import Data, load
from trainables.errors import UserError
from trainables.models.build import source_fingerprint
from trainables.selection.trial import Abandoned, Outcome, attempt, withheld
from trainables.workers.ray_adapter import Context, free_gpu_memory, granted_device


class Worker:
    def __init__(
        self, context: Context, cpus: float, fingerprints: list[str | None], budget: Budget, public: bool
    ) -> None:
        self._context, self._cpus, self._fingerprints = context, cpus, fingerprints
        self._budget, self._public = budget, public
        self._data: Data | None = None
        # Ray would log what the user's code prints in each run, and may pass it on to the driver.
        with open(os.devnull, "w") as nowhere:
            for descriptor in (1, 2):
                os.dup2(nowhere.fileno(), descriptor)

    def run(self, params: dict[str, Any], recipe: Recipe) -> Outcome | Abandoned:
        """An exception is returned, since Ray would log it with its traceback."""
        try:
            return self._run(params, recipe)
        except Abandoned as error:
            return Abandoned(str(error))
        except Exception as error:
            return withheld(error)
        finally:
            free_gpu_memory()

    def _run(self, params: dict[str, Any], recipe: Recipe) -> Outcome:
        device = granted_device(self._cpus)
        try:
            recipe = self._context.install(recipe)
            self._data = self._data or load(recipe).to(device)
            fingerprints = [self._data.fingerprint, source_fingerprint(recipe)]
        except (UserError, OSError):
            raise Abandoned(
                "A worker cannot read the data or the model's file. Try `d2p2 plan` there."
            ) from None
        if fingerprints != self._fingerprints:
            raise Abandoned("The data or the model's source file changed while the search ran.")
        return attempt(params, recipe, self._budget, self._data, device, public=self._public)
