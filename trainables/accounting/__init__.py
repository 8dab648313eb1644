"""From a plan of sampling and noise to ε. Nothing here imports torch."""
