"""A second cluster, of three nodes, whose daemons can be killed, frozen and cut off."""

import os
import re
import time

from .client import Client
from .daemons import Daemon
from .lab import FIRST_GROUP, PATIENCE_S, SETTINGS, exports_of
from .system import Failure, run, wait_for

FIRST_FAR_GROUP = FIRST_GROUP + 500


class FarSite:
    def __init__(self, lab):
        """Call while the lab's daemons run, so that none of their ports is taken."""
        directory = lab.root / "far"
        settings = [word for pair in SETTINGS.items() for word in ("--set", "=".join(pair))]
        storectl, clean = [lab.programs / "storectl", "dev"], {"PATH": os.environ["PATH"]}
        run(*storectl, "up", directory, "--port", 0, "--nodes-per-zone", 1, "--layout", "raid1:3",
            *settings, env=clean)
        run(*storectl, "down", directory, env=clean)

        self.lab = lab
        exported = exports_of(directory)
        self.key = exported["AWS_ACCESS_KEY_ID"], exported["AWS_SECRET_ACCESS_KEY"]
        self.https_url = exported["STRIPESTORE_HTTPS_ENDPOINTS"]
        self.ca = open(exported["STRIPESTORE_CA_FILE"]).read()
        self.port, self.https_port = (int(url.rpartition(":")[2])
                                      for url in (exported["AWS_ENDPOINT_URL"], self.https_url))
        self.daemons = [self._daemon(home, group) for group, home
                        in enumerate(sorted(directory.glob("config/*")), FIRST_FAR_GROUP)]
        self.gateway, self.repaird, *self.nodes = self.daemons
        self.start()

    def _daemon(self, home, group):
        kind = re.sub(r"z\d+n\d+", "storaged", home.name)
        command = [self.lab.programs / f"stripestore-{kind}", "--config", home / "stripestore.conf"]
        return Daemon(self.lab.root, f"far-{home.name}", group, command, self.lab.environment, home)

    def client(self, timeout=30):
        return Client(self.port, self.key, time.time, timeout)

    def start(self):
        def is_up():
            self.lab.start(self.daemons)
            status = self.client().try_admin("GET", "status")
            return status and all(node["state"] == "up" for node in status["nodes"])

        if not wait_for(is_up, PATIENCE_S, pause=0.05):
            raise Failure("healing", "the far site does not start")
