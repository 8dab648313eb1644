"""Stand-ins for several hosts: a network namespace that has only its loopback device.

Each host has a name and an address on that device, so a file's own ports and `--host 0.0.0.0` can be used
as they are, and nothing can enter or leave.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.tuner.cluster.local_cluster import family, kill_family
from tests.tuner.cluster.tracing import LOOPBACK, addresses, strace

_GET = """
import sys, urllib.error, urllib.request
request = urllib.request.Request(sys.argv[1], headers={"Authorization": f"Bearer {sys.argv[2]}"})
try:
    print(200, urllib.request.urlopen(request).read().decode())
except urllib.error.HTTPError as error:
    print(error.code)
except OSError:
    print(0)
"""


class Network:
    def __init__(self, root, *hosts):
        self.root = root
        self.hosts = {name: f"192.0.2.{number}" for number, name in enumerate(hosts, 1)}
        self._started = []

    def __enter__(self):
        lines = [f"{address} {name}\n" for name, address in ({"localhost": "127.0.0.1"} | self.hosts).items()]
        (self.root / "hosts").write_text("".join(lines))
        (self.root / "resolv.conf").write_text("nameserver 127.0.0.1\n")
        setup = ["ip link set lo up", *(f"ip address add {a} dev lo" for a in self.hosts.values())]
        setup += [f"mount --bind {file} /etc/{file}" for file in ("hosts", "resolv.conf")]
        as_root = [] if os.getuid() == 0 else ["--map-root-user"]
        self._holder = subprocess.Popen(
            ["unshare", "--net", "--mount", *as_root, "sh", "-c", " && ".join([*setup, "echo && exec cat"])],
            cwd=self.root,
            env={"PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._holder.stdout.readline() == b"\n", "These tests need unshare and iproute2."
        # Short, for Ray's sockets.
        self.temp = Path(tempfile.mkdtemp(prefix="d2p2", dir="/tmp"))
        return self

    def __exit__(self, *_):
        for process in self._started:
            kill_family(process)
        self._holder.communicate()
        shutil.rmtree(self.temp, ignore_errors=True)

    def start(self, host, command, env, cwd):
        """A traced process on a host. Its `log` is the file that holds its output."""
        log = self.root / f"{len(self._started)}-{host}.log"
        named = ["unshare", "--uts", "sh", "-c", 'hostname "$0" && exec "$@"', host]
        (self.temp / host).mkdir(exist_ok=True)
        with log.open("w") as file:
            process = subprocess.Popen(
                self._inside([*named, *strace(self.root / "trace"), *command], cwd),
                env={"TMPDIR": str(self.temp / host), "OMP_NUM_THREADS": "1"} | env,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        process.log = log
        self._started.append(process)
        return process

    def run(self, host, command, env, cwd):
        """The output of a command that must succeed."""
        process = self.start(host, command, env, cwd)
        assert process.wait(300) == 0, process.log.read_text()
        return process.log.read_text()

    def get(self, url, token=""):
        """An HTTP status, 0 if nothing listens, and the body."""
        command = self._inside([sys.executable, "-I", "-S", "-c", _GET, url, token], self.root)
        said = subprocess.check_output(command, env={"PATH": os.environ["PATH"]}, text=True, timeout=120)
        status, _, body = said.partition(" ")
        return int(status), body

    def stop(self, process, number=signal.SIGTERM):
        """Signal the command alone. Its exit status comes once none of its descendants is left."""
        family(process)[1].send_signal(number)
        return process.wait(60)

    def strangers(self):
        """What any process tried to reach, other than these hosts."""
        return addresses(self.root / "trace", "connect") - LOOPBACK - set(self.hosts.values())

    def _inside(self, command, cwd):
        as_root = [] if os.getuid() == 0 else ["--user", "--preserve-credentials"]
        enter = ["nsenter", "--target", self._holder.pid, "--net", "--mount", *as_root]
        return list(map(str, [*enter, "env", f"--chdir={cwd}", *command]))
