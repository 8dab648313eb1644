"""A sweep as a page, a config, an Optuna study, CSV or JSON."""
