"""The real driver, trials and checkpoints in one process, which starts fast enough to be killed often."""

from ray.tune.trainable import trainable

from trainables.workers.ray_adapter import SweepTrainable
from tuner.runners.tune.attempts import Attempts
from tuner.runners.tune.monitor import Monitor
from tuner.workflows import driver


def install(logs, after_step=lambda: None):
    """For a process of its own: nothing is put back."""

    def serial(controller, checkpoints, options, progress):
        checkpoints.open()
        attempts = Attempts(controller, checkpoints, progress, Monitor(controller, progress))
        while job := attempts.assign("only"):
            worker = SweepTrainable(job)
            while attempts.report("only", worker.train()):
                after_step()

    trainable.DEFAULT_STORAGE_PATH = str(logs)
    driver._run_on_ray = serial
