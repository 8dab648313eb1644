"""The `d2p2` command: arguments in, text out.

Each command imports what it needs when it runs, so that `--help` waits for neither pandas, torch nor Ray.
"""

from tuner.cli.app import main

__all__ = ["main"]
