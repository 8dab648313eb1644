"""Run sweeps on a cluster in the background, through Ray's Jobs API."""
