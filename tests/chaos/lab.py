"""A cluster with an image under each node and under the catalog.

It lives in namespaces of its own, for mounts, network and processes. When the run's first process
ends, in whatever way, the kernel removes all the rest."""

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import time

from .catalogs import Postgres, Sqlite
from .client import Client, NoAnswer, NotSent
from .daemons import Daemon
from .images import Image
from .network import Network
from .replication import Replicated
from .system import Failure, run, side_by_side, wait_for

ENGINES = {engine.name: engine for engine in (Sqlite, Postgres, Replicated)}
FIRST_GROUP = 61000
NEW_NODES = {"z1n3": 7010, "z2n3": 7020, "z3n3": 7030}  # with their first ports
PATIENCE_S = 90
ALARM = re.compile(r"Sanitizer|runtime error:|Assertion .* failed")

# Everything that takes minutes by default happens within a run.
SETTINGS = {
    "gateway.workers": "1", "write.stripe_size": "256K", "write.min_fragment": "4K",
    "write.slow_after": "400ms", "read.ahead": "256K", "lease.ttl": "2s", "lease.rotate": "2s",
    "multipath.probe_interval": "200ms", "multipath.silence": "400ms", "repair.delay": "1s",
    "repair.rate": "0", "scrub.rate": "0", "rewrite.delay": "0s", "collect.grace": "0s",
    "node.disk_timeout": "1s",
}


def enter(root):
    """Sets up the namespaces that `unshare` has made."""
    if os.getpid() != 1:
        raise RuntimeError("this must run in namespaces of its own; use deploy/chaos")
    run("mount", "-n", "-t", "tmpfs", "-o", "mode=755", "chaos", root)
    run("ip", "link", "set", "lo", "up")
    (root / "logs").mkdir()


def environment_with(shim, root):
    """The shim is copied to where PostgreSQL's user can read it."""
    sanitizers = "verify_asan_link_order=0:exitcode=86"
    return {"PATH": os.environ["PATH"], "LD_PRELOAD": str(shutil.copy(shim, root)),
            "ASAN_OPTIONS": sanitizers, "UBSAN_OPTIONS": sanitizers,
            "TSAN_OPTIONS": os.environ.get("TSAN_OPTIONS", "")}


def exports_of(cluster):
    return dict(re.findall(r"export (\w+)='?([^'\n]*)", (cluster / "env").read_text()))


def make_new_nodes(cluster, programs, directory):
    """Saves each one's config, formatted disk and request to be enrolled."""
    environment = {"PATH": f"{programs}:{os.environ['PATH']}", **exports_of(cluster)}
    for name, port in NEW_NODES.items():
        home, disk = cluster / "config" / name, cluster / "nodes" / name / "disk"
        disk.mkdir(parents=True)
        plan = json.loads(run(
            programs / "storectl", "node", "add", name, "--zone", name[:2], "--disk", disk,
            "--address", f"127.0.0.1:{port}", "--address", f"127.0.0.1:{port + 1}", "--json",
            env=environment))
        run(home / "format-disks", cwd=home, env=environment)
        del plan["folder"]
        shutil.copytree(home, directory / name / "config")
        shutil.copytree(disk, directory / name / "image" / "disk")
        (directory / name / "plan.json").write_text(json.dumps(plan))


def make_template(root, programs, shim, engine, template):
    """A new, stopped cluster, which each seed copies, and nodes that its catalog does not know."""
    cluster = root / "cluster"
    catalog = ENGINES[engine](root, root / "catalog", FIRST_GROUP, environment_with(shim, root))
    catalog.create()
    settings = [word for pair in SETTINGS.items() for word in ("--set", "=".join(pair))]
    storectl = [programs / "storectl", "dev"]
    clean = {"PATH": os.environ["PATH"]}
    run(*storectl, "up", cluster, "--port", 0, "--paths", 2, "--gateways", 2, *settings,
        *catalog.up_options, env=clean)
    run(*storectl, "add", cluster, "repaird", env=clean)
    run(*storectl, "down", cluster, env=clean)
    if catalog.server:
        catalog.server.stop()
        run("cp", "-a", catalog.server.home, cluster / "catalog")
        catalog.server.start()
        wait_for(catalog.server.is_ready, PATIENCE_S)
    (cluster / "catalog").chmod(0o755)
    cluster.chmod(0o755)
    run("cp", "-a", cluster, template)
    (template / "catalog2").mkdir(mode=0o755)
    run(*storectl, "up", cluster, env=clean)
    make_new_nodes(cluster, programs, template / "new")


class Lab:
    def __init__(self, root, programs, shim, engine, template, disk_size="256M"):
        self.root = root
        self.dir = root / "cluster"
        self.programs = programs
        self.template = template
        self.disk_size = disk_size
        self.started = time.monotonic()
        self.started_at = time.strftime("%T", time.gmtime())
        self.events = []
        self.report = []  # lines to print even if all is well
        self.operations = []
        self.held = set()  # daemons that start() leaves down
        self.draining = set()  # names of nodes
        self.blanked = set()  # UUIDs of disks whose directories were found empty
        self.skew_s = 0  # of the clients' clock
        self.network = Network()

        shutil.copytree(template, self.dir,
                        ignore=shutil.ignore_patterns("nodes", "catalog*", "new"))
        exported = exports_of(self.dir)
        self.key = exported["AWS_ACCESS_KEY_ID"], exported["AWS_SECRET_ACCESS_KEY"]

        self.environment = environment = environment_with(shim, root)
        self.catalog = ENGINES[engine](root, self.dir / "catalog", FIRST_GROUP, environment)
        homes = sorted(self.dir.glob("config/*"))
        self.daemons = [self._daemon(home, group)
                        for group, home in enumerate(homes, FIRST_GROUP + 1)]
        self.nodes, self.gateways, self.repairds = map(self.named, ("z", "gateway", "repaird"))
        self.catalog_users = self.gateways + self.repairds
        self.daemons[:0] = self.catalog.servers
        if self.catalog.server:
            for daemon in self.catalog_users:
                daemon.needs_server = True

        places = {node.name: f"nodes/{node.name}" for node in self.nodes}
        self.catalog_places = [server.name for server in self.catalog.servers] or ["catalog"]
        places |= {name: name for name in self.catalog_places}
        self.images = {name: Image(root / f"{name}.image", self.dir / place, disk_size)
                       for name, place in places.items()}

        def set_up(name):
            self.images[name].format(template / places[name])
            self.images[name].mount()

        side_by_side(set_up, places)

    def _daemon(self, home, group):
        kind = "storaged" if home.name.startswith("z") else home.name.rstrip("0123456789")
        config = home / "stripestore.conf"
        ports = [int(port) for port in re.findall(r"^listen = .*:(\d+)", config.read_text(), re.M)]
        command = [self.programs / f"stripestore-{kind}", "--config", config]
        if home.name == "gateway":  # only one: handshakes are much of what a seed costs
            command += ["--set", "gateway.workers=2"]
        return Daemon(self.root, home.name, group, command, self.environment, home, ports)

    def install_node(self, name):
        """Starts one of NEW_NODES, and returns the request that enrols it."""
        source = self.template / "new" / name
        home = shutil.copytree(source / "config", self.dir / "config" / name)
        node = self._daemon(home, 1 + max(daemon.group for daemon in self.daemons))
        node.command[0] = self.nodes[0].command[0]
        node.command += [word for pair in SETTINGS.items() if pair[0].startswith("node.")
                         for word in ("--set", "=".join(pair))]
        image = Image(self.root / f"{name}.image", self.dir / "nodes" / name, self.disk_size)
        image.format(source / "image")
        image.mount()
        self.images[name] = image
        self.daemons.append(node)
        self.nodes.append(node)
        node.start()
        return json.loads((source / "plan.json").read_text())

    def use_programs(self, directory):
        """In place of those of the same names."""
        for program in directory.iterdir():
            for daemon in self.daemons:
                if daemon.command[0].name == program.name:
                    daemon.command[0] = program

    def leave_out(self, daemon):
        for daemons in (self.daemons, self.catalog_users, self.repairds, self.nodes):
            if daemon in daemons:
                daemons.remove(daemon)

    def named(self, prefix):
        return [daemon for daemon in self.daemons if daemon.name.startswith(prefix)]

    def disk(self, node):
        return self.images[node.name].directory / "disk"

    def is_blank(self, node):
        """A format that failed, as on a full disk, leaves its draft."""
        return all(file.name == "superblock.new" for file in self.disk(node).iterdir())

    def used_bytes(self, node):
        total = 0
        for file in self.disk(node).iterdir():
            with contextlib.suppress(FileNotFoundError):
                total += file.stat().st_blocks * 512
        return total

    def now(self):
        return time.monotonic() - self.started

    def note(self, text):
        self.events.append((self.now(), text))

    # Daemons

    def start(self, daemons):
        for daemon in daemons:
            if ending := daemon.unasked_ending():
                raise Failure("crash", ending)
            if daemon not in self.held:
                daemon.start()

    def kill(self, daemons):
        for daemon in daemons:
            daemon.signal(signal.SIGSTOP)
        for daemon in daemons:
            daemon.kill()

    def stop(self):
        for daemon in self.catalog_users + self.nodes:
            daemon.stop()

    def revive(self, server):
        """Cuts short any fault that keeps a PostgreSQL server from answering."""
        def is_ready():
            self.start([server])
            return server.is_ready()

        self.images[server.name].unfill()
        server.signal(signal.SIGCONT)
        if not wait_for(is_ready, PATIENCE_S, pause=0.05):
            raise Failure("healing", f"{server.name} does not start")

    def start_catalog(self):
        if self.catalog.server:
            self.revive(self.catalog.server)
        if self.catalog.standby:
            self.images[self.catalog.standby.name].unfill()
            self.catalog.rejoin()
            self.revive(self.catalog.standby)

    def start_all(self):
        """Returns when each gateway reaches every node."""
        self.start_catalog()
        for gateway in self.gateways:
            def reaches_all():
                self.start(self.nodes + self.catalog_users)
                reply = self.try_admin("GET", "nodes", gateway=gateway)
                return reply and all(node["state"] == "up" for node in reply["nodes"])

            if not wait_for(reaches_all, PATIENCE_S, pause=0.05):
                raise Failure("healing", f"{gateway.name} does not reach every node")

    def check_daemons(self, others=()):
        for daemon in others or self.daemons:
            if ending := daemon.unasked_ending():
                raise Failure("crash", ending)
            text = daemon.log.read_text(errors="replace") if daemon.log.exists() else ""
            if alarm := ALARM.search(text):
                raise Failure("crash", f"{daemon.name} reported {text[alarm.start():][:4000]}")

    # Asking

    def client(self, gateway=None, timeout=30):
        return Client((gateway or self.gateways[0]).ports[0], self.key,
                      lambda: time.time() + self.skew_s, timeout)

    def admin(self, method, route, gateway=None, timeout=30, **arguments):
        with contextlib.closing(self.client(gateway, timeout)) as client:
            return client.admin(method, route, **arguments)

    def try_admin(self, *arguments, **options):
        with contextlib.suppress(NotSent, NoAnswer):
            return self.admin(*arguments, **options)

    def storectl(self, gateway, *arguments, timeout):
        endpoint = f"http://127.0.0.1:{gateway.ports[0]}"
        environment = exports_of(self.dir) | {"AWS_ENDPOINT_URL": endpoint,
                                              "STRIPESTORE_ENDPOINTS": endpoint}
        return subprocess.run([self.programs / "storectl", *arguments], env=environment,
                              stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout)

    def run_job(self, job, unless=lambda: False):
        """The run as it ended, or as it stands when patience does."""
        state = wait_for(lambda: self.try_admin("POST", "jobs", job=job), PATIENCE_S)
        state = state or self.admin("POST", "jobs", job=job)

        def has_ended():
            state.update(self.try_admin("GET", "jobs", ticket=state["ticket"]) or {})
            return state["state"] in ("done", "failed") or unless()

        wait_for(has_ended, PATIENCE_S, pause=0.04)
        self.note(f"{job}: {state['state']} {state['message']}")
        return state

    def records(self, node):
        """What a node's files hold, by (stripe, position, serial)."""
        listing = run(self.programs / "stripestore-storaged", "inspect", self.disk(node), "--json",
                      "--records")
        return {(each["stripe"].replace("-", ""), str(each["position"]), str(each["serial"])): each
                for each in json.loads(listing)["records"]}

    def stored_copies(self, node):
        return set(self.records(node))

    def named_copies(self, table):
        """What `fragments` or `garbage` names on each node's disk, apart from retired ones."""
        copies = {node.name: set() for node in self.nodes}
        for name, *copy in self.catalog.rows(
                f"SELECT n.name, stripe, position, serial FROM {table} JOIN disks d ON d.id = disk"
                " JOIN nodes n ON n.id = d.node WHERE d.state <> 4"):
            copies[name].add(tuple(copy))
        return copies
