"""One run of a private search, and its score. `tuner.runners.private` drives the search."""
