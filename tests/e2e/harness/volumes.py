"""Runs `storectl volume serve`, and connects to it."""

import contextlib
import re
import signal
import subprocess

from .clients import send_request
from .cluster import ALARM
from .processes import BIN, run
from .support import unique_name, wait_until


def sanitizer_runtime():
    """nbdkit is built without it, so for a sanitized plugin it must be loaded first."""
    found = re.search(r"libasan\S* => (\S+)", run("ldd", BIN / "storectl").stdout)
    return {"LD_PRELOAD": found[1]} if found else {}


class VolumeServer:
    """Listens on a socket in `directory`, unless `options` has --listen."""

    def __init__(self, env, directory, volume, *options):
        name = unique_name("nbd")
        self.socket = directory / name
        self.uri = f"nbd+unix:///?socket={self.socket}"
        self._log = directory / f"{name}.log"
        self._clients = []
        place = [] if "--listen" in options else ["--socket", self.socket]
        with open(self._log, "w") as log:
            self.process = subprocess.Popen(
                [BIN / "storectl", "volume", "serve", volume, "--metrics", "127.0.0.1:0", *place,
                 *options], env=env | sanitizer_runtime(), stdin=subprocess.DEVNULL, stdout=log,
                stderr=log)

    def log(self):
        return self._log.read_text()

    def wait_ready(self):
        """False if it ends instead."""
        wait_until(lambda: " serving " in self.log() or self.process.poll() is not None, self.log)
        return self.process.poll() is None

    def connect(self):
        import nbd  # only here, so that tests without volumes do not need it

        client = nbd.NBD()
        client.add_meta_context(nbd.CONTEXT_BASE_ALLOCATION)
        client.connect_uri(self.uri)
        self._clients.append(client)
        return client

    def scrape(self):
        address = re.search(r"metrics are at (\S+)", self.log())[1]
        return send_request("GET", address).body.decode()

    def metric(self, name):
        """The sum of its series."""
        samples = re.findall(rf"^stripestore_volume_{name}(?:{{.*}})? (\S+)$", self.scrape(), re.M)
        assert samples, name
        return sum(map(float, samples))

    def wait_at_rest(self, timeout=120):
        wait_until(lambda: self.metric("at_rest"), "the collector to rest", timeout)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self, expect=0):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(120) == expect, self.log()

    def close(self):
        self._clients.clear()
        self.kill()
        assert not ALARM.search(self.log()), self.log()
        assert self.process.returncode in (0, 1, -signal.SIGKILL), self.log()


@contextlib.contextmanager
def volume_servers(directory):
    """Gives serve(cluster, volume, *options), whose servers all end with the block."""
    with contextlib.ExitStack() as stack:
        def serve(cluster, volume, *options, env=None, starts=True):
            server = VolumeServer(cluster.env | (env or {}), directory, volume, *options)
            stack.callback(server.close)
            assert server.wait_ready() == starts, server.log()
            return server

        yield serve


def stored_objects(cluster, volume):
    """{key: size} for BUCKET/NAME."""
    bucket, name = volume.split("/")
    pages = cluster.s3().get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=f"{name}/")
    return {each["Key"]: each["Size"] for page in pages for each in page.get("Contents", [])}
