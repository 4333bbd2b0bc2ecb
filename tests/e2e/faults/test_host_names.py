"""Host names that move, and a name server that is silent, in namespaces of the test's own."""

import concurrent.futures
import contextlib
import ctypes
import functools
import json
import os
import pathlib
import re
import shutil
import socket
import subprocess

import pytest

from harness import BIN, ROOT, Cluster, postgres, run, storectl, wait_until
from harness.paths import CLONE_NEWNET, can_make_paths
from harness.server import Server

CLONE_NEWNS = 0x20000
NODES = ["a1", "b1", "c1"]

pytestmark = pytest.mark.skipif(not can_make_paths(), reason="needs root and namespaces")


class Site(Cluster):
    """Three nodes, known as NODE.test, with daemons that the test starts. A name that is not in
    its /etc/hosts goes to a name server that never answers, and takes minutes to fail."""

    def __init__(self, home, stack):
        super().__init__(home / "site", catalog=None)
        self.stack, self.processes, self.hosts = stack, {}, {}
        files = {"hosts": "", "host.conf": "multi on\n",
                 "nsswitch.conf": "passwd: files\ngroup: files\nhosts: files dns\n",
                 "resolv.conf": "nameserver 127.0.0.1\noptions timeout:30 attempts:5\n"}
        run("mount", "--make-rprivate", "/")
        for name, text in files.items():
            (home / name).write_text(text)
            run("mount", "--bind", home / name, f"/etc/{name}")
        run("ip", "link", "set", "lo", "up")
        self.name_server = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self.name_server.bind(("127.0.0.1", 53))
        self.name_server.settimeout(60)
        self.point(**{node: f"127.0.1.{number}" for number, node in enumerate(NODES, 1)})

    def point(self, **addresses):
        """Changes /etc/hosts. None leaves a name to the name server."""
        self.hosts.update(addresses)
        pathlib.Path("/etc/hosts").write_text("127.0.0.1 localhost\n" + "".join(
            f"{address} {name}.test\n" for name, listed in self.hosts.items() if listed
            for address in listed.split()))

    def create(self, *options):
        nodes = [f"--node=name={node},zone={node[0]},address={node}.test:7000,"
                 f"disk={self.dir.parent / node}" for node in NODES]
        storectl("init", self.dir, *nodes, "--listen", "127.0.0.1:9000", "--layout", "rs:2+1",
                 *options)
        (self.dir / "logs").mkdir(exist_ok=True)
        for node in NODES:
            run(self.home(node) / "format-disks", env={"PATH": f"{BIN}:/usr/bin:/bin"})
        self.start(*NODES, "gateway", "repaird")
        self.wait_ok()

    def start(self, *names):
        for name in names:
            program = BIN / f"stripestore-{'storaged' if name in NODES else name.split('-')[0]}"
            with open(self.dir / "logs" / f"{name}.log", "a") as log:
                self.processes[name] = self.stack.enter_context(
                    subprocess.Popen([program, "--config", self.config_file(name)], stderr=log))
            self.stack.callback(self.processes[name].kill)

    def stop(self, *names):
        for name in names:
            self.processes[name].terminate()
            assert self.processes[name].wait(timeout=30) == 0

    def shows(self, text):
        return text in self.storectl("status", expect=None, timeout=20).stdout

    def wait_ok(self):
        wait_until(lambda: self.shows("health    ok"), self.log_tails, timeout=30)

    def fail_fast(self):
        """From now on, a name that /etc/hosts lacks does not exist."""
        pathlib.Path("/etc/nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")

    def wait_asked(self, name):
        """Until the name server has a question about NAME.test to sit on."""
        while name.encode() + b"\x04test" not in self.name_server.recv(512):
            pass

    def write_and_read(self):
        bucket = self.bucket()
        self.s3().put_object(Bucket=bucket, Key="a", Body=b"body")
        assert self.s3().get_object(Bucket=bucket, Key="a")["Body"].read() == b"body"
        return bucket


def in_namespaces(test):
    """Runs the test on a thread that has a network and mounts of its own, which end with it."""
    def enter_and_run(tmp_path):
        if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNS | CLONE_NEWNET) != 0:
            raise OSError(ctypes.get_errno(), "cannot make namespaces")
        with contextlib.ExitStack() as stack:
            stack.callback(shutil.rmtree, tmp_path)
            site = Site(tmp_path, stack)
            test(site)
            assert site.take_faults() == []

    @functools.wraps(test, assigned=["__name__", "__doc__"])
    def wrapper(tmp_path):
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            thread.submit(enter_and_run, tmp_path).result()

    del wrapper.__wrapped__  # or pytest would look for a fixture called site
    return wrapper


@in_namespaces
def test_a_node_is_found_at_its_new_address(site):
    site.create()
    site.write_and_read()
    site.stop("a1")
    site.point(a1="127.0.2.1")
    site.start("a1")
    site.wait_ok()
    wait_until(lambda: site.log("repaird").count("node a1 is up") == 2, "repaird to find it")
    assert {row["address"]: row["state"] for row in site.json("paths")} == {
        f"{node}.test:7000": "up" for node in NODES}

    # Only the second of the name's addresses leads to the node.
    site.stop("gateway")
    site.point(a1="127.0.0.9 127.0.2.1")
    site.start("gateway")
    site.wait_ok()


@in_namespaces
def test_a_silent_name_server_holds_up_nothing_else(site):
    site.create("--set", "lease.ttl=2s")

    # A node that restarts is found at its last address.
    site.stop("a1")
    config = site.config_file("a1")
    config.write_text(config.read_text().replace("a1.test", site.hosts["a1"]))
    site.point(a1=None)
    site.wait_asked("a1")
    site.start("a1")
    site.wait_ok()

    # The map is followed, and leases are renewed.
    site.storectl("config", "set", "repair.rate", "1M", timeout=20)
    renewed = "SELECT MAX(expires_at) FROM leases WHERE state = 0 AND holder = 'gateway'"
    (first,), = site.query(renewed)
    wait_until(lambda: site.query(renewed)[0][0] > first + 2000, "renewals", timeout=30)
    assert all(row["state"] == "up" for row in site.json("paths", timeout=20))

    # A gateway stops, and one that has never learnt the name starts and serves.
    site.stop("gateway")
    site.start("gateway")
    wait_until(lambda: site.shows("cannot resolve 'a1.test'"), site.log_tails, timeout=30)
    assert [node["state"] for node in site.status()["nodes"]] == ["down", "up", "up"]
    site.write_and_read()


@in_namespaces
def test_postgresql_is_reached_while_the_name_server_is_silent(site):
    with postgres.Server() as server:
        site.point(first="127.0.0.9", second="127.0.0.1")
        url = postgres.create_database(server.url).replace(
            f"127.0.0.1:{server.port}", f"first.test:{server.port},second.test:{server.port}")
        site.create("--catalog", url)
        bucket = site.write_and_read()

        site.point(first=None, second=None)
        server.stop()
        site.wait_asked("second")
        server.start()
        wait_until(lambda: site.request("PUT", f"/{bucket}/b", body=b"b").status == 200,
                   site.log_tails, timeout=30)

        # A name that has never resolved does not keep a new process from the next.
        site.point(second="127.0.0.1")
        site.stop("gateway")
        site.start("gateway")
        site.wait_ok()


@in_namespaces
def test_recovery_names_the_host_that_does_not_resolve(site):
    site.create()
    bucket = site.write_and_read()
    site.stop("gateway", "repaird")
    for file in site.dir.rglob("catalog.db*"):
        os.unlink(file)
    site.point(c1=None)
    pathlib.Path("/etc/resolv.conf").write_text(
        "nameserver 127.0.0.1\noptions timeout:1 attempts:1\n")

    result = storectl("recover", site.dir, "--address", "c1=127.0.1.3:7000")
    assert "node c1: cannot resolve 'c1.test'" in result.stderr
    site.point(c1="127.0.1.3")
    site.start("gateway", "repaird")
    site.wait_ok()
    assert site.s3().get_object(Bucket=bucket, Key="a")["Body"].read() == b"body"


@pytest.mark.long
@in_namespaces
def test_recovery_gets_past_an_address_that_drops_connections(site):
    site.create()
    site.write_and_read()
    site.stop("gateway", "repaird")
    for file in site.dir.rglob("catalog.db*"):
        os.unlink(file)

    # A listener whose queue is full answers nothing, like a firewall.
    first = ("127.0.0.9", 7000)
    with socket.create_server(first, backlog=0), socket.create_connection(first):
        site.point(c1="127.0.0.9 127.0.1.3")
        report = json.loads(storectl("recover", site.dir, "--json").stdout)
    assert (report["missing_disks"], report["objects"]) == ([], 1)


@in_namespaces
def test_a_running_node_follows_its_own_name(site):
    site.create()
    site.point(a1="127.0.2.1")
    site.stop("gateway")
    site.start("gateway")
    site.wait_ok()


@in_namespaces
def test_a_cluster_file_takes_names(site):
    home, long_name = site.dir.parent, "g" * 60 + ".gate"
    site.fail_fast()
    (home / "mine.conf").write_text(
        f"[cluster]\nlayout = rs:2+1\ncatalog = sqlite:{home}/catalog.db\n" + "".join(
            f"[host {node}]\nzone = {node[0]}\naddress = {node.upper()}.test\n"
            f"disk = {home / node}\nnode.state_dir = {home / node}-state\n" for node in NODES) +
        f"[host g]\nzone = a\naddress = {long_name}.test\nrun = gateway repaird\n"
        "[host front]\nzone = a\naddress = front.test\nrun = balancer\n")
    command = ["init", site.dir, "--cluster", home / "mine.conf"]
    assert "cannot resolve the balancer's name 'front.test'" in storectl(*command, expect=1).stderr
    assert not site.dir.exists()

    site.point(front="127.0.3.1", **{long_name: "127.0.3.2"})
    storectl(*command)
    assert "trusted_proxy = 127.0.3.1\n" in site.config_file("gateway-g").read_text()
    (site.dir / "logs").mkdir()
    for node in NODES:
        run(site.home(node) / "format-disks", env={"PATH": f"{BIN}:/usr/bin:/bin"})
    site.start(*NODES, "gateway-g", "repaird-g")
    balancer = site.stack.enter_context(subprocess.Popen(
        ["/usr/sbin/haproxy", "-db", "-f", site.dir / "hosts/front/balancer/haproxy.cfg"]))
    site.stack.callback(balancer.kill)
    status = (f". {site.dir}/env; AWS_ENDPOINT_URL=https://front.test STRIPESTORE_ENDPOINTS= "
              f"{BIN}/storectl status")
    wait_until(lambda: "health    ok" in run("sh", "-c", status, expect=None).stdout,
               site.log_tails)

    run("mount", "--rbind", "-o", "ro", "/etc", "/etc")  # in case it goes ahead
    refusal = run(ROOT / "deploy/stripestore-setup", site.dir / "hosts/a1", expect=1,
                  env={"PATH": f"{BIN}:/usr/bin:/bin"}).stderr
    assert "a1.test leads to 127.0.1.1" in refusal


@in_namespaces
def test_servers_join_and_move_by_name(site):
    site.fail_fast()
    first, second = (Server(site.dir.with_name(name)) for name in ("first", "second"))
    for server in (first, second):
        site.stack.callback(server.close)
    assert "cannot resolve 'one.test'" in first.refuse("--listen", "one.test:9000")

    site.point(one="127.0.3.1")
    first.start("--listen", "one.test:9000", "--set", "gateway.listen_https=one.test:9443",
                "--set", "metrics.listen=one.test:9100")
    for port, daemon in enumerate(("gateway", "storaged", "repaird"), 9100):
        assert re.search(f'daemon="[a-z-]*{daemon}"',
                         run("curl", f"http://one.test:{port}/_metrics").stdout)
    assert first.variables["AWS_ENDPOINT_URL"] == "http://one.test:9000"
    run("curl", "-f", "--cacert", first.dir / "ca/ca.crt", "https://one.test:9443/_health")

    # The token has the name, of which only the second address now leads to the server.
    site.point(one="127.0.0.9 127.0.3.1")
    command = ["--zone", "z2", "--address", "two.test:7100",
               "--join", first.json("node", "invite")["token"]]
    assert "cannot resolve 'two.test'" in second.refuse(*command)
    site.point(two="127.0.3.2")
    second.start(*command)

    second.stop()
    site.point(two="127.0.3.3")
    second.start()
    assert {path["address"]: path["state"] for path in first.json("paths")} == {
        "one.test:7000": "up", "two.test:7100": "up"}
