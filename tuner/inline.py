"""Runs a campaign's trials one at a time in this process, so that tests and benchmarks need no Ray."""

from trainables.datasets import Data
from trainables.run import Run, default_device
from tuner.campaign import Campaign


def run_inline(campaign: Campaign, data: Data) -> None:
    while trial := campaign.next():
        run = Run(campaign.recipe(trial), data, default_device(), **campaign.options(trial))
        while campaign.report(trial, [] if run.done else [run.epoch()], run.ending):
            pass
