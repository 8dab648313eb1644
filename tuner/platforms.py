"""The systems that d2p2-tune runs on."""

import sys

from trainables.errors import UserError


def check_platform() -> None:
    if sys.platform == "win32":
        raise UserError(
            "d2p2-tune needs Linux, macOS or WSL. On Windows, run `wsl --install`, and install it there."
        )
