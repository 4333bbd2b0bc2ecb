"""Starts stripestore or a peer for a benchmark, looks at it from outside, and removes it."""

import collections
import contextlib
import re
import shlex
import signal
import sys
import tempfile
from pathlib import Path

from harness import BIN, KIB, clean_environment, run
from loads import s3load

PEERS = Path(__file__).parent / "peers"
OURS = "stripestore"
START_TIMEOUT_S = 1800  # a peer may have packages to install

# `secure` asks for HTTPS, TLS between nodes and encryption at rest. With `disks`, it is one host's
# server on that many. `compresses` is for MinIO, and the rest is for stripestore.
Server = collections.namedtuple("Server", "name secure settings programs disks compresses",
                                defaults=(False, (), BIN, 0, False))


@contextlib.contextmanager
def uninterrupted():
    """A Ctrl-C takes effect afterwards."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK,
                                    {signal.SIGINT, signal.SIGTERM, signal.SIGHUP})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def script_variables(server):
    """How the scripts in peers/ are told what to start."""
    variables = {"PEER_SECURE": str(int(server.secure)), "PEER_DISKS": str(server.disks or ""),
                 "PEER_COMPRESSES": str(int(server.compresses))}
    if server.name == OURS and server.disks:
        variables["PEER_PROGRAMS"] = str(server.programs)
        for key, value in (setting.split("=", 1) for setting in server.settings):
            variables[f"STRIPESTORE_{key.replace('.', '_').upper()}"] = value
    return variables


@contextlib.contextmanager
def running(server, directory):
    """Starts a server, and gives the environment of its clients. HOME is the server's folder."""
    control, options = [PEERS / server.name], []
    if server.name == OURS and server.disks:
        control = [PEERS / "server"]
    elif server.name == OURS:
        control = [server.programs / "storectl", "dev"]
        options = ["--port", "0", *(f"--set={setting}" for setting in server.settings)]
    inherited = {"PEERS_PREFIX": str(BIN.parent / "peers")} | clean_environment()
    for name in ("SSE_C_KEY", "PEER_VERSION"):
        inherited.pop(name, None)

    scratch = tempfile.TemporaryDirectory(prefix="stripestore-bench-", dir=directory)
    home = Path(scratch.name).resolve() / server.name
    try:
        started = run(*control, "up", home, *options, timeout=START_TIMEOUT_S, expect=None,
                      env=inherited | script_variables(server))
        if started.returncode:
            sys.exit(f"{server.name} did not start:\n{started.stderr}")
        words = shlex.split((home / "env").read_text(), comments=True)
        exported = dict(word.split("=", 1) for word in words if "=" in word)
        if server.name == OURS and server.secure:
            exported["AWS_ENDPOINT_URL"] = exported["STRIPESTORE_HTTPS_ENDPOINTS"].split(",")[0]
            exported["AWS_CA_BUNDLE"] = exported["STRIPESTORE_CA_FILE"]
        yield inherited | exported | {"HOME": str(home)}
    finally:
        with uninterrupted():
            run(*control, "down", home, expect=None, start_new_session=True)
            scratch.cleanup()


def client_options(environment):
    """What s3load must be told for this server."""
    return {"sse-c": environment["SSE_C_KEY"]} if "SSE_C_KEY" in environment else {}


def warm_up(environment):
    """A few lone PUTs. SeaweedFS needs them to make a bucket's volumes before a load."""
    for size in ("4K", "1M"):
        s3load(environment, "fill", size=size, conns=1, keys=4, seconds=60, prefix=f"warm-{size}/",
               **client_options(environment))


def processes(home):
    """The folders in /proc of the processes that name a path in `home`, and of their children."""
    parents, named = {}, set()
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            parents[process] = re.search(r"PPid:\s+(\d+)", (process / "status").read_text())[1]
            if home.encode() in (process / "cmdline").read_bytes():
                named.add(process.name)
    return [process for process, parent in parents.items() if {process.name, parent} & named]


def memory_mib(home):
    """The proportional set size of the server's processes."""
    kib = 0
    for process in processes(home):
        with contextlib.suppress(OSError):
            kib += sum(map(int, re.findall(r"(?m)^Pss:\s+(\d+)",
                                           (process / "smaps_rollup").read_text())))
    return kib / KIB
