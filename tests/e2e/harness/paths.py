"""Rate-limited paths made by deploy/paths, and what `storectl paths` says of them."""

import collections
import contextlib
import ctypes
import os

from .processes import ROOT, run
from .support import unique_name

CLONE_NEWNET = 0x40000000


def can_make_paths():
    return os.geteuid() == 0 and run("unshare", "--net", "true", expect=None).returncode == 0


def set_namespace(file):
    if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), f"cannot enter {file.name}")


class Paths:
    """Paths are numbered from 1, and rates are in MB/s."""

    def __init__(self, count):
        self.name = unique_name("paths")
        self.count = count

    def script(self, action, *arguments):
        """deploy/paths ACTION NAME ...: rate, cut, reset or restore."""
        return run(ROOT / "deploy" / "paths", action, self.name, *arguments).stdout

    def set_rates(self, *rates):
        for number, rate in enumerate(rates, 1):
            self.script("rate", number, rate)

    @staticmethod
    def host(number):
        """The nodes' end of a path."""
        return f"10.77.{number}.2"

    @property
    def options(self):
        """For Cluster() and make_cluster()."""
        options = collections.defaultdict(list)
        words = self.script("options").split()
        for flag, value in zip(words[::2], words[1::2]):
            options[flag.removeprefix("--")].append(value)
        return options

    @contextlib.contextmanager
    def inside(self, side):
        """Puts this thread, and the sockets, threads and programs it starts, on one side."""
        with open("/proc/thread-self/ns/net") as home:
            with open(f"/run/netns/{self.name}-{side}") as namespace:
                set_namespace(namespace)
            try:
                yield
            finally:
                set_namespace(home)


@contextlib.contextmanager
def limited_paths(*rates):
    """Builds the paths, and runs the block on the gateway's side of them."""
    paths = Paths(len(rates))
    paths.script("up", *rates)
    try:
        with paths.inside("gateway"):
            yield paths
    finally:
        paths.script("down")


def paths_at(cluster, host):
    """The rows of `storectl paths` whose address is on this host."""
    return [row for row in cluster.json("paths") if row["address"].startswith(f"{host}:")]


def states_at(cluster, host):
    return {row["state"] for row in paths_at(cluster, host)}


def bytes_at(cluster, host):
    return sum(row["sent_bytes"] + row["received_bytes"] for row in paths_at(cluster, host))


def surplus_copies(cluster):
    """How many more copies the disks hold than the catalog names. Ask while nothing is written."""
    (named,), = cluster.query("SELECT (SELECT count(*) FROM main.fragments WHERE disk != 0)"
                              " + (SELECT count(*) FROM main.garbage)")
    return sum(disk["copies"] for disk in cluster.json("disk", "list")) - named
