"""What users write: the task, and the settings of a run. Nothing here imports torch."""
