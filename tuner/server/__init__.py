"""`d2p2 serve`: live dashboards and a read-only JSON API for the sweeps under a folder."""
