"""The `d2p2` command: arguments in, text out."""

from tuner.cli.app import main

__all__ = ["main"]
