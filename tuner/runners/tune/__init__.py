"""Run an ordinary sweep's trials with Ray Tune."""
