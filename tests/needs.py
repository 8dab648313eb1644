"""What a test may need besides Python, for `@pytest.mark.needs(...)`."""

import os
import shutil
import subprocess
from functools import cache
from pathlib import Path


def chromium():
    return shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


def _can_unshare():
    """The program alone is not enough: many systems refuse namespaces to ordinary users."""
    as_root = [] if os.getuid() == 0 else ["--map-root-user"]
    command = ["unshare", *as_root, "--net", "--mount", "true"]
    return shutil.which("unshare") and subprocess.run(command, capture_output=True).returncode == 0


def _pretrained(name):
    """From Hugging Face's cache, or else downloaded into it."""

    def is_here():
        from trainables import UserError
        from trainables.basics import hub

        try:
            return hub.folder_of(name)
        except UserError:
            return None

    return is_here, "its weights: run once with a network that reaches Hugging Face"


# Each name has a check that it is here, and the way to get it.
NEEDS = {
    "cc": (lambda: shutil.which("cc"), "a C compiler: `apt install gcc`"),
    "chromium": (chromium, "`apt install chromium`"),
    "fashion-mnist": (
        Path("/usr/share/datasets/fashion-mnist").is_dir,
        "Debian's copy of the dataset: `apt install dataset-fashion-mnist`",
    ),
    "ip": (
        lambda: shutil.which("ip") or shutil.which("ip", path="/usr/sbin:/sbin"),
        "`apt install iproute2`",
    ),
    "distilgpt2": _pretrained("distilbert/distilgpt2"),
    "minilm": _pretrained("sentence-transformers/all-MiniLM-L6-v2"),
    "resnet18": _pretrained("timm/resnet18.a1_in1k"),
    "strace": (lambda: shutil.which("strace"), "`apt install strace`"),
    "unshare": (_can_unshare, "`apt install util-linux`, on a Linux that lets you make namespaces"),
}


@cache
def missing(name):
    """Say what is missing and how to get it, or return None if it is here."""
    if name not in NEEDS:
        raise ValueError(
            f"Unknown need {name!r}. Use one of {', '.join(NEEDS)}, or add it to tests/needs.py."
        )
    is_here, how = NEEDS[name]
    return None if is_here() else f"{name} ({how})"
