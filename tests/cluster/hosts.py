"""Two hosts that share files, but no memory, and no network except one link between them."""

import contextlib
import json
import os
import signal
from dataclasses import dataclass
from pathlib import Path

from tests.restart.common import run, started, wait_for

ADDRESSES = {"left": "192.0.2.11", "right": "192.0.2.12"}
_NAMESPACES = "--net", "--uts", "--ipc", "--mount"
_BOOT = """
hostname "$0" && mount -t tmpfs shm /dev/shm && mount --bind "$1" /etc/hosts && ip link set lo up &&
echo up && exec sleep 600
"""


@dataclass(frozen=True)
class Hosts:
    """`holders` has, for each host, the id of the process that holds its namespaces."""

    holders: dict[str, int]
    folder: Path

    def on(self, host):
        """The start of a command that runs on a host, in the common folder."""
        target = f"--target={self.holders[host]}"
        return "nsenter", target, *_NAMESPACES, "env", f"--chdir={self.folder}"

    def ip(self, host, *arguments):
        done = run(*self.on(host), "ip", *arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def mpiexec(self, each=1):
        """The launcher of a job with that many processes on each host. Process 0 is on the left."""
        agent = self.folder / "in-place-of-ssh"
        agent.write_text(f'#!/bin/sh\nshift\nexec {" ".join(self.on("right"))} sh -c "$*"\n')
        agent.chmod(0o755)
        settings = {"plm_rsh_agent": agent, "pml": "ob1", "btl": "self,vader,tcp"}
        flags = [part for pair in settings.items() for part in ("--mca", *pair)]
        places = ",".join(f"{host}:{each}" for host in ADDRESSES)
        return *self.on("left"), "mpiexec", *flags, "--bind-to", "none", "--host", places

    def bytes_sent(self):
        """What has crossed the link from left to right, headers included."""
        (link,) = json.loads(self.ip("left", "-json", "-statistics", "link", "show", "wire"))
        return link["stats64"]["tx"]["bytes"]

    def end_jobs(self):
        """Kill what was started on the hosts, as a scheduler does. True if nothing was left."""
        networks = {Path(f"/proc/{holder}/ns/net").readlink() for holder in self.holders.values()}
        killed = 0
        for process in {int(path.name) for path in Path("/proc").glob("[0-9]*")}:
            with contextlib.suppress(OSError):
                network = Path(f"/proc/{process}/ns/net").readlink()
                if network in networks and process not in self.holders.values():
                    os.kill(process, signal.SIGKILL)
                    killed += 1
        return not killed


@contextlib.contextmanager
def two_hosts(folder):
    names = folder / "hosts"
    lines = [f"{address} {host}\n" for host, address in ADDRESSES.items()]
    names.write_text("".join(["127.0.0.1 localhost\n", *lines]))
    with contextlib.ExitStack() as stack:
        holders = {}
        for host in ADDRESSES:
            boot = "unshare", *_NAMESPACES, "sh", "-c", _BOOT, host, names
            holder = stack.enter_context(started(*boot))
            assert holder.stdout.readline() == "up\n", holder.stderr.read()
            holders[host] = holder.pid
        hosts = Hosts(holders, folder)
        stack.callback(wait_for, hosts.end_jobs)
        peer = "peer", "name", "wire", "netns", holders["right"]
        hosts.ip("left", "link", "add", "name", "wire", "type", "veth", *peer)
        for host, address in ADDRESSES.items():
            hosts.ip(host, "address", "add", f"{address}/24", "dev", "wire")
            hosts.ip(host, "link", "set", "wire", "up")
        yield hosts
