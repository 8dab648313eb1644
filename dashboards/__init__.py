"""Figures and HTML pages from a sweep's tables, for `Sweep.plot`, `d2p2 dashboard` and `d2p2 serve`."""
