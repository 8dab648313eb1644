"""The addresses that a command and its descendants bind and connect to, as strace sees them."""

import re

LOOPBACK = {"127.0.0.1", "::1"}


def strace(file):
    """A prefix for a command. It lasts as long as any descendant does, and exits as the command did."""
    return [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-e",
        "trace=bind,connect",
        "-e",
        "signal=none",
        "-A",
        "-o",
        file,
    ]


def addresses(file, call):
    found = re.findall(rf'{call}\(.*?htons\(\d+\).*?"([^"]+)"', file.read_text())
    assert found, f"strace saw no {call}"
    return {address.removeprefix("::ffff:") for address in found}
