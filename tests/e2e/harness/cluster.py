"""One cluster made by `storectl dev up`."""

import collections
import contextlib
import json
import os
import pathlib
import re
import shlex
import signal

import pytest

from . import clients, failpoints, postgres, processes
from .catalogs import PostgresCatalog, SqliteCatalog
from .load import Load
from .support import unique_name, wait_until

ADMIN = object()
ALARM = re.compile(r"Sanitizer|runtime error:|Assertion .* failed")
LOG_TAIL_LINES = 25


def flags(options):
    """{"disk_size": "1G", "admin": True} becomes --disk-size 1G --admin. A list repeats."""
    words = []
    for name, values in options.items():
        for value in values if isinstance(values, (list, tuple)) else [values]:
            flag = "--" + name.replace("_", "-")
            if value is True:
                words.append(flag)
            elif value is not False and value is not None:
                words += [flag, value]
    return words


class Cluster:
    """A NAME is one of `storectl dev`'s: z1, z1n2, gateway, gateway2, repaird or all.
    Gateways are numbered from 1."""

    def __init__(self, directory, settings=None, **options):
        self.dir = directory
        self.options = {"port": 0, **options}
        self._server = None if "catalog" in options else os.environ.get(postgres.VARIABLE)
        if self._server:
            self.options["catalog"] = postgres.create_database(self._server)
        self.settings = settings or {}
        self._children = {}  # pid: name, until it is reaped
        self._may_be_killed = set()  # pids
        self._faults = []
        self._log_offsets = collections.Counter()
        self._failpoints = []
        self._clients = {}

    # Daemons

    def dev(self, action, *arguments, **options):
        """`storectl dev ACTION DIR ...`, with the options of processes.run()."""
        environment = processes.clean_environment()
        environment["STRIPESTORE_FAILPOINTS"] = failpoints.DIRECTORY
        self._reap()
        try:
            return processes.storectl("dev", action, self.dir, *arguments, env=environment,
                                      **options)
        finally:
            self._find_children()

    def up(self, settings=None, **options):
        """Starts whatever is not running. New settings restart the daemons, and stay."""
        self.settings = {**self.settings, **(settings or {})}
        assignments = [f"{name}={value}" for name, value in self.settings.items()]
        return self.dev("up", *flags({**self.options, "set": assignments}), **options)

    def down(self):
        self.dev("down")

    def kill(self, *names):
        for name in names:
            self.expect_kill(name)
            self.dev("kill", name)

    def start(self, *names):
        for name in names:
            self.dev("start", name)

    def pause(self, *names):
        for name in names:
            self.dev("pause", name)

    def resume(self, *names):
        for name in names:
            self.dev("resume", name)

    def wipe(self, *names):
        for name in names:
            self.expect_kill(name)
            self.dev("wipe", name)

    def add_node(self, zone, **options):
        """Adds and starts a node, in a new zone or an old one, and returns its name. With
        "gateway" or "repaird" for a zone, it adds one of those."""
        return json.loads(self.dev("add", zone, "--json", *flags(options)).stdout)["name"]

    def daemons(self, name="all"):
        """The names of the daemons that NAME stands for."""
        names = sorted(home.name for home in self.dir.glob("config/*"))
        return [each for each in names if name in ("all", each) or each.startswith(name + "n")]

    @property
    def nodes(self):
        return [name for name in self.daemons() if re.fullmatch(r"z\d+n\d+", name)]

    @property
    def zones(self):
        return sorted({name.partition("n")[0] for name in self.nodes})

    def pid(self, name):
        return int((self.dir / "run" / f"{name}.pid").read_text())

    def is_running(self, name):
        self._reap()
        return name in self._children.values()

    def expect_kill(self, name):
        """Call before NAME gets a SIGKILL from anything but kill(), wipe() or a failpoint."""
        self._find_children()
        names = self.daemons(name)
        self._may_be_killed |= {pid for pid, each in self._children.items() if each in names}

    def memory(self, name="all", field="VmRSS"):
        """Resident bytes, summed; field="VmHWM" gives the peaks."""
        total = 0
        for each in self.daemons(name):
            with open(f"/proc/{self.pid(each)}/status") as status:
                total += int(re.search(rf"{field}:\s+(\d+) kB", status.read())[1]) * 1024
        return total

    def failpoint(self, name, point, action):
        """Arms `point` in the daemons of NAME. `action` is "kill [N]", "fail [N]" or "hold".
        After a kill: wait_reached(), clear(), wait_exit(name), start(name)."""
        homes = [self.home(each) for each in self.daemons(name)]
        assert homes, f"no daemon is called {name}"
        self._reap()  # while the marks of an earlier arming still show which kills were asked for
        self._failpoints.append(failpoints.Failpoint(homes, point, action))
        return self._failpoints[-1]

    def wait_exit(self, name, timeout=60):
        wait_until(lambda: not self.is_running(name), f"{name} to exit", timeout)

    def wait_failure(self, name):
        """Waits for a daemon to give up, which is otherwise a fault."""
        self.wait_exit(name)
        self._faults.remove(f"{name} ended unasked, with exit status 1")

    # Files

    def home(self, name):
        """A daemon's working directory: stripestore.conf, ca.crt, tls.crt and tls.key."""
        return self.dir / "config" / name

    def config_file(self, name):
        return self.home(name) / "stripestore.conf"

    def disks(self, name="all"):
        """The disk directories of a node, a zone or all."""
        return [disk for each in self.daemons(name)
                for disk in sorted(self.dir.glob(f"nodes/{each}/disk*"))]

    def log(self, name):
        return (self.dir / "logs" / f"{name}.log").read_text(errors="backslashreplace")

    def log_tails(self):
        return "\n".join(
            "\n".join([f"--- {log.name}", *self.log(log.stem).splitlines()[-LOG_TAIL_LINES:]])
            for log in sorted(self.dir.glob("logs/*.log")))

    @property
    def catalog(self):
        url = str(self.options.get("catalog") or f"sqlite:{self.dir}/catalog/catalog.db")
        if url.startswith("sqlite:"):
            return SqliteCatalog(pathlib.Path(url.removeprefix("sqlite:")))
        return PostgresCatalog(url)

    @property
    def catalog_file(self):
        """Skips the test on PostgreSQL; `catalog` works on both engines."""
        if not isinstance(self.catalog, SqliteCatalog):
            pytest.skip("it handles SQLite's files")
        return self.catalog.file

    def query(self, sql, *values):
        """Rows from the catalog. The journal's own stripes are hidden from stripes, fragments,
        damage and garbage; main.stripes and so on show them."""
        return self.catalog.query(sql, *values)

    def wait_journaled(self, timeout=60):
        """Returns when the journal has a checkpoint, and every change made so far."""
        (last,), = self.query("SELECT COALESCE(MAX(sequence), 0) FROM journal_outbox")
        sql = "SELECT 1 FROM journal, cluster WHERE shipped >= ? AND checkpoint_epoch = epoch"
        wait_until(lambda: self.query(sql, last), "the journal to catch up", timeout)

    # Clients

    @property
    def env(self):
        """A clean environment with DIR/env on top, for any client program."""
        words = shlex.split((self.dir / "env").read_text(), comments=True)
        exported = dict(word.split("=", 1) for word in words if word != "export")
        return {**processes.clean_environment(), **exported}

    @property
    def key(self):
        env = self.env
        return clients.Key(env["AWS_ACCESS_KEY_ID"], env["AWS_SECRET_ACCESS_KEY"])

    @property
    def ca_file(self):
        return self.env["STRIPESTORE_CA_FILE"]

    def endpoint(self, gateway=1, https=False):
        name = "STRIPESTORE_HTTPS_ENDPOINTS" if https else "STRIPESTORE_ENDPOINTS"
        return self.env[name].split(",")[gateway - 1]

    def s3(self, key=ADMIN, gateway=1, https=False, **config):
        """A boto3 client that never retries; anonymous with key=None. `config` is botocore's."""
        arguments = (self.endpoint(gateway, https), self._key(key), self.ca_file)
        if config:
            return clients.s3_client(*arguments, **config)
        if arguments not in self._clients:
            self._clients[arguments] = clients.s3_client(*arguments)
        return self._clients[arguments]

    def request(self, method, target, key=ADMIN, gateway=1, https=False, **options):
        """A raw request for "/bucket/key?query", with headers= and body=; unsigned with key=None.
        Returns a clients.Response."""
        return clients.send_request(method, self.endpoint(gateway, https) + target,
                                    self._key(key), ca_file=self.ca_file, **options)

    def aws(self, *arguments, key=ADMIN, gateway=1, https=False, **options):
        """Debian's awscli, without retries."""
        env = {**self._env_with(key), "AWS_MAX_ATTEMPTS": "1", "AWS_CA_BUNDLE": self.ca_file}
        return processes.run("/usr/bin/aws", "--endpoint-url", self.endpoint(gateway, https),
                             *arguments, env=env, **options)

    def storectl(self, *arguments, key=ADMIN, env=None, **options):
        """Fails unless the exit status is `expect`, 0 by default. `env` is added to DIR/env."""
        return processes.storectl(*arguments, env={**self._env_with(key), **(env or {})},
                                  **options)

    def json(self, *arguments, **options):
        """What `storectl ... --json` prints."""
        return json.loads(self.storectl(*arguments, "--json", **options).stdout)

    def status(self):
        return self.json("status")

    def wait_status(self, condition, timeout=60):
        """wait_status(lambda status: status["stripes"]["damaged"] == 0) returns that status."""
        seen = {}

        def holds():
            seen.update(self.status())
            return condition(seen)

        wait_until(holds, lambda: f"another status than {json.dumps(seen)}", timeout)
        return seen

    def bucket(self, name=None, layout=None):
        """Creates a bucket, and returns its name."""
        name = name or unique_name()
        if layout:
            self.storectl("bucket", "create", name, "--layout", layout)
        else:
            self.s3().create_bucket(Bucket=name)
        return name

    def create_key(self, user=None, **options):
        """A Key for a user, new by default. Options: admin=True, read_only=True, bucket=NAME."""
        created = self.json("key", "create", user or unique_name("user"), *flags(options))
        return clients.Key(created["access_key"], created["secret_key"])

    def load(self, bucket=None, gateway=1, **options):
        """A Load, to use in a `with` block."""
        return Load(self.s3(gateway=gateway), bucket or self.bucket(), **options)

    def _key(self, key):
        return self.key if key is ADMIN else key

    def _env_with(self, key):
        names = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
        return {**self.env, **dict(zip(names, self._key(key)))}

    # How the daemons fared

    def take_faults(self):
        """Crashes and sanitizer reports since the last call. Any left at close() fail the test."""
        self._reap()
        for log in sorted(self.dir.glob("logs/*.log")):
            text = self.log(log.stem)
            alarm = ALARM.search(text, self._log_offsets[log.stem])
            self._log_offsets[log.stem] = len(text)
            if alarm:
                start = text.rfind("\n", 0, alarm.start()) + 1
                self._faults.append(f"{log.stem} reported:\n{text[start:start + 6000]}")
        faults, self._faults = self._faults, []
        return faults

    def close(self):
        for failpoint in self._failpoints:
            failpoint.clear()
        for client in self._clients.values():
            client.close()
        try:
            if (self.dir / "dev.json").exists():
                self.down()
            faults = self.take_faults()
        finally:
            for pid in self._children:
                os.kill(pid, signal.SIGKILL)  # an unreaped child's pid cannot be recycled
            if self._server:
                postgres.drop_database(self._server, self.options["catalog"])
        assert not faults, "\n".join([*faults, self.log_tails()])

    def _find_children(self):
        for file in self.dir.glob("run/*.pid"):
            with contextlib.suppress(FileNotFoundError, ChildProcessError):
                pid = int(file.read_text())
                os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
                if pid not in self._children and self._is_daemon(pid):
                    self._children[pid] = file.stem

    @staticmethod
    def _is_daemon(pid):
        with open(f"/proc/{pid}/comm") as name:
            return name.read().startswith("stripestore-")

    def _reap(self):
        self._find_children()
        for pid, name in list(self._children.items()):
            status = processes.exit_status(pid)
            if status is None:
                continue
            del self._children[pid]
            killed_on_request = status == -signal.SIGKILL and self._was_asked(pid, name)
            if status not in (0, -signal.SIGTERM) and not killed_on_request:
                ending = f"signal {-status}" if status < 0 else f"exit status {status}"
                self._faults.append(f"{name} ended unasked, with {ending}")

    def _was_asked(self, pid, name):
        return pid in self._may_be_killed or any(
            failpoint.may_have_killed(self.home(name)) for failpoint in self._failpoints)
