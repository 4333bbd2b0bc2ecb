"""The routes beside the S3 API, and the storectl commands that use them."""

import concurrent.futures
import contextlib
import http.client
import json
import os
import re
import shutil
import socket
import subprocess
import uuid

import pytest

from harness import (BIN, MIB, ROOT, expect_error, random_bytes, run, send_request, storectl,
                     unique_name, wait_until)
from harness.clients import sign
from harness.cluster import Cluster
from harness.support import unused_address
from healing import records, restore, snapshot, stored_copies

ROUTES = re.findall(r'\{METHOD_(\w+), "([^"]+)"', (ROOT / "gateway/admin/routes.c").read_text())
BODY = random_bytes(MIB, seed=2)


def wait_for_health(cluster, status):
    """A catalog that takes a fifth of a second gives "waiting"."""
    wait_until(lambda: cluster.request("GET", "/_health", key=None).json() == {"status": status},
               f"/_health to say {status}")


def store(cluster, count=1, layout=None):
    bucket = cluster.bucket(layout=layout)
    for number in range(count):
        cluster.s3().put_object(Bucket=bucket, Key=str(number), Body=BODY)
    return bucket


def read(cluster, bucket, key="0"):
    return cluster.s3().get_object(Bucket=bucket, Key=key)["Body"].read()


def disk_of(cluster, node):
    return next(disk for disk in cluster.json("disk", "list") if disk["node"] == node)


def test_the_manual_has_every_route():
    manual = (ROOT / "docs/reference/storectl.md").read_text()
    assert re.findall(r"^\| `(GET|POST) (/_admin/[^`]+)`", manual, re.MULTILINE) == ROUTES


@pytest.mark.sanitize
def test_every_route_needs_an_admin_key(shared_cluster):
    user = shared_cluster.create_key()
    watcher = shared_cluster.create_key(admin=True, read_only=True)
    forged = shared_cluster.key._replace(secret_key="forged")
    unknown = user._replace(access_key="UNKNOWN")

    for method, path in [*ROUTES, ("GET", "/_admin/nothing"), ("DELETE", "/_admin")]:
        for key in [None, forged, unknown, *([user] if path != "/_admin/caller" else []),
                    *([watcher] if method != "GET" else [])]:
            assert shared_cluster.request(method, path, key=key).status == 403, (method, path, key)
    assert shared_cluster.request("GET", "/_admin/status", key=watcher).json()["health"] == "ok"
    assert "admin key" in shared_cluster.storectl("status", key=user, expect=1).stderr


@pytest.mark.sanitize
def test_bad_requests_get_a_reason_and_change_nothing(shared_cluster):
    keys = shared_cluster.json("key", "list")
    for method, path in ROUTES:
        bodies = [b"{", b"[]", b'{"surprise": 1}', b'{"user": 1, "name": 1, "node": 1}', b"\xff"]
        targets = [path + "?surprise=1", path + "?key=%FF"] if method == "GET" else []
        replies = [shared_cluster.request("GET", target) for target in targets] or [
            shared_cluster.request("POST", path, body=body) for body in bodies]
        for reply in replies:
            assert (reply.status, reply.json()["code"]) == (400, "InvalidArgument"), path

    url = shared_cluster.endpoint() + "/_admin/keys"
    headers = sign("POST", url, shared_cluster.key, body=b'{"user": "a"}')
    assert send_request("POST", url, headers=headers, body=b'{"user": "b"}').status == 400
    with socket.create_connection(headers["Host"].split(":")) as connection:
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        connection.sendall(f"POST /_admin/keys HTTP/1.1\r\n{lines}Content-Length: 13\r\n"
                           "Expect: 100-continue\r\n\r\n".encode())
        assert b"100 Continue" in connection.recv(100)
    assert shared_cluster.json("key", "list") == keys

    for method, path, status in [("GET", "/_admin/nothing", 404), ("PUT", "/_admin/keys", 405),
                                 ("GET", "/_console/x", 404), ("PUT", "/_metrics", 405),
                                 ("GET", "/_admin/jobs?ticket=999999", 404),
                                 ("POST", "/_health", 405)]:
        assert shared_cluster.request(method, path).status == status, path


@pytest.mark.sanitize
def test_status_and_health_follow_the_zones(cluster):
    bucket = store(cluster, count=2)
    status = cluster.status()
    assert (status["health"], status["can_lose"]) == ("ok", {"nodes": 2, "zones": 1})
    assert status["stripes"] == {"total": 2, "damaged": 0, "narrow": 0, "lost": 0}
    assert status["bytes"]["logical"] == 2 * MIB
    assert 3 * MIB <= status["bytes"]["raw"] < 3.1 * MIB
    assert f"the {status['kernel']} kernel" in cluster.storectl("status").stdout
    wait_for_health(cluster, "ok")

    cluster.kill("z1")
    status = cluster.status()
    assert (status["health"], status["can_lose"]) == ("degraded", {"nodes": 0, "zones": 0})
    assert [zone["state"] for zone in status["zones"]] == ["down", "up", "up"]
    assert "zone z1 is down" in cluster.storectl("status").stdout
    assert cluster.json("status", "--lost") == []
    fragments = cluster.json("stat", f"{bucket}/0")["extents"][0]["fragments"]
    assert sorted(fragment["node"] for fragment in fragments) == cluster.nodes
    assert all(fragment["reachable"] == (fragment["zone"] != "z1") for fragment in fragments)
    assert cluster.request("HEAD", "/_health", key=None).status == 200

    cluster.kill("z2", "z3n1")
    assert cluster.status()["health"] == "unavailable"
    lost = cluster.json("status", "--lost")
    assert sorted((row["bucket"], row["key"]) for row in lost) == [(bucket, "0"), (bucket, "1")]
    assert cluster.request("GET", "/_admin/lost?limit=1").json()["truncated"]
    reply = cluster.request("GET", "/_health", key=None)
    assert reply.status == 503 and not re.search(r"z\d|test-", reply.body.decode())

    shown = cluster.storectl("status").stdout
    assert "node z3n1 is down" in shown
    for command in re.findall(r"\$ (storectl dev start .*)", shown):
        run("sh", "-c", command, env={**cluster.env, "PATH": f"{BIN}:{os.environ['PATH']}"})
    cluster.wait_status(lambda status: status["health"] == "ok" and not status["problems"])


def test_a_layout_must_fit_and_should_survive_a_zone(shared_cluster):
    name = unique_name()
    for layout, reason in [("rs:8+4", "12"), ("raid7:3", "raid7:3")]:
        result = shared_cluster.storectl("bucket", "create", name, "--layout", layout, expect=1)
        assert reason in result.stderr
    created = shared_cluster.storectl("bucket", "create", name, "--layout", "raid5:5")
    assert "cannot survive the loss of a zone" in created.stderr
    assert "exists" in shared_cluster.storectl("bucket", "create", name, expect=1).stderr
    assert "bucket name" in shared_cluster.storectl("bucket", "create", "A_b", expect=1).stderr

    shared_cluster.s3().put_object(Bucket=name, Key="0", Body=BODY)
    shared_cluster.storectl("bucket", "set-layout", name, "rs:8+4", expect=1)
    assert shared_cluster.storectl("bucket", "set-layout", name, "raid1:3", "--wait").stderr == ""
    extents = shared_cluster.json("stat", f"{name}/0")["extents"]
    assert {extent["layout"] for extent in extents} == {"raid1:3"}
    assert read(shared_cluster, name) == BODY


def test_quotas(shared_cluster, s3, bucket):
    shared_cluster.storectl("bucket", "set-quota", bucket, "--size", "1K")
    shared_cluster.storectl("bucket", "set-quota", bucket, "--objects", "5")
    s3.put_object(Bucket=bucket, Key="fits", Body=bytes(1000))
    assert "Quota" in shared_cluster.storectl("put", "-", f"{bucket}/more", input="x" * 100,
                                              expect=1).stderr
    row, = [row for row in shared_cluster.json("bucket", "list") if row["name"] == bucket]
    assert (row["bytes"], row["quota_bytes"], row["quota_objects"]) == (1000, 1024, 5)

    shared_cluster.storectl("bucket", "set-quota", bucket, "--size", "0")
    s3.put_object(Bucket=bucket, Key="more", Body=bytes(100))


def test_users_and_their_keys(shared_cluster, bucket):
    user, own, given = unique_name("user"), unique_name(), unique_name()
    key = shared_cluster.create_key(user)
    shared_cluster.storectl("bucket", "create", own, key=key)
    shared_cluster.storectl("bucket", "create", given, "--owner", user, "--layout", "raid1:3")
    listed = shared_cluster.json("bucket", "list", key=key)
    assert {row["name"] for row in listed} == {own, given}
    acls = [shared_cluster.s3(key).get_bucket_acl(Bucket=name) for name in (own, given)]
    assert acls[0]["Grants"] == acls[1]["Grants"] and acls[1]["Owner"]["ID"] == user
    shared_cluster.storectl("put", "-", f"{given}/k", input="x", key=key)
    shared_cluster.storectl("ls", bucket, key=key, expect=1)

    limited = shared_cluster.create_key(user, read_only=True, bucket=given)
    assert shared_cluster.storectl("get", f"{given}/k", "-", key=limited).stdout == "x"
    shared_cluster.storectl("rm", f"{given}/k", key=limited, expect=1)
    shared_cluster.storectl("ls", own, key=limited, expect=1)
    listing = shared_cluster.storectl("key", "list").stdout
    assert limited.access_key in listing and limited.secret_key not in listing
    assert limited.secret_key not in shared_cluster.log("gateway")

    assert "has 2 keys" in shared_cluster.storectl("key", "delete", user, expect=1).stderr
    shared_cluster.storectl("key", "delete", limited.access_key)
    shared_cluster.storectl("key", "delete", user)
    wait_until(lambda: shared_cluster.request("GET", "/", key=key, gateway=2).status == 403)
    shared_cluster.storectl("key", "create", "no spaces", expect=1)
    shared_cluster.storectl("key", "create", user, "--admin", "--bucket", own, expect=1)


def test_the_last_admin_key_stays_and_dev_commands_outlive_the_first(cluster):
    assert "last admin key" in cluster.storectl("key", "delete", "admin", expect=1).stderr
    second = cluster.create_key(admin=True)
    cluster.storectl("key", "delete", "admin")
    assert "InvalidAccessKeyId" in cluster.dev("wipe", "z1", expect=1).stderr
    cluster.kill("gateway")
    cluster.start("gateway")
    assert cluster.json("status", key=second)["health"] == "ok"


def test_live_settings_take_effect_at_once(cluster):
    bucket = cluster.bucket()

    def stripes_of_a_new_object():
        cluster.s3().put_object(Bucket=bucket, Key="k", Body=BODY)
        return len(cluster.json("stat", f"{bucket}/k")["extents"])

    cluster.storectl("config", "set", "Write.Stripe_Size=256K")
    assert stripes_of_a_new_object() >= 4
    row, = [row for row in cluster.json("config", "list") if row["source"] == "catalog"]
    assert (row["name"], row["value"]) == ("write.stripe_size", "256K")
    cluster.storectl("config", "unset", "write.stripe_size")
    assert stripes_of_a_new_object() == 1
    values = {row["name"]: row["value"] for row in cluster.json("config", "list")}
    assert (values["multipath.silence"], values["lease.ttl"]) == ("1500ms", "1m")

    for name, value, reason in [("multipath.selector", "best", "round-robin"),
                                ("gateway.workers", "2", "only at start"), ("a.b", "1", "no such")]:
        assert reason in cluster.storectl("config", "set", name, value, expect=1).stderr


@pytest.mark.sanitize
def test_paths_come_and_go(cluster):
    first = cluster.json("paths")[0]
    assert (first["node"], first["state"]) == ("z1n1", "up")
    result = cluster.storectl("paths", "remove", "z1n1", first["address"], expect=1)
    assert "last path" in result.stderr
    assert "no port" in cluster.storectl("paths", "add", "z1n1", "127.0.0.1", expect=1).stderr

    with contextlib.ExitStack() as stack:
        second = unused_address(stack)
        cluster.storectl("paths", "add", "z1n1", second, "--local", "127.0.0.2", "--weight", "3")
        cluster.storectl("paths", "add", "z1n1", second, "--weight", "4")
        cluster.storectl("paths", "remove", "z1n1", first["address"])
        cluster.kill("z1n1")
        cluster.start("z1n1")
    store(cluster)
    path, = [path for path in cluster.json("paths") if path["node"] == "z1n1"]
    assert (path["address"], path["local"], path["weight"]) == (second, "127.0.0.2", 4)
    assert path["state"] == "up" and path["sent_bytes"] > MIB // 4

    with contextlib.ExitStack() as stack:
        *fitting, extra = addresses = [unused_address(stack) for _ in range(16)]
        for address in fitting:
            cluster.storectl("paths", "add", "z1n1", address, "--no-listen")
        assert "at most 16" in cluster.storectl("paths", "add", "z1n1", extra, expect=1).stderr
        cluster.storectl("paths", "add", "z1n1", second, "--weight", "5")
        assert {path["address"] for path in cluster.json("paths")
                if path["node"] == "z1n1"} == {second, *fitting}

        node = {"cluster": cluster.status()["cluster"], "uuid": str(uuid.uuid4()), "name": "wide",
                "zone": "z1", "paths": [{"address": each} for each in (second, *addresses)]}
        reply = cluster.request("POST", "/_admin/nodes", body=json.dumps(node).encode())
        assert reply.status == 400 and "at most 16" in reply.json()["message"]


@pytest.mark.sanitize
def test_a_node_is_drained_and_removed(cluster):
    bucket = store(cluster, count=3)
    unprotected = store(cluster, layout="raid0:4")
    holder = cluster.json("stat", f"{unprotected}/0")["extents"][0]["fragments"][0]
    node = holder["node"]
    assert "1 stripe would be lost" in cluster.storectl("node", "remove", node, expect=1).stderr
    assert "1 stripe would be lost" in cluster.storectl("disk", "remove", node, expect=1).stderr

    assert "narrower" in cluster.storectl("node", "drain", node).stderr
    cluster.storectl("node", "drain", node, "--cancel")
    assert disk_of(cluster, node)["state"] == "active"

    cluster.kill(cluster.add_node(holder["zone"]))
    assert "not moved" in cluster.storectl("node", "drain", node, "--wait", expect=1).stderr
    cluster.start("all")
    cluster.storectl("node", "drain", node, "--wait")
    assert cluster.json("node", "remove", node)["fragments"] == 0
    assert node not in [row["name"] for row in cluster.json("node", "list")]
    assert node not in [row["node"] for row in cluster.json("paths")]
    cluster.kill(node)
    assert cluster.status()["health"] == "ok"
    assert read(cluster, bucket) == read(cluster, unprotected) == BODY
    cluster.up()


@pytest.mark.sanitize
def test_disks_are_added_replaced_and_removed(cluster):
    bucket = store(cluster, count=3)
    home = cluster.dir / "nodes/z1n1"
    for name in ["spare", "next"]:
        (home / name).mkdir()

    spare = cluster.json("disk", "add", "z1n1", f"{home}/spare/", "--spare", "--capacity", "1G")
    assert spare["state"] == "spare"
    cluster.storectl("node", "drain", "z1n1")
    wait_until(lambda: cluster.query("SELECT 1 FROM disk_watch JOIN disks ON id = disk"
                                     " WHERE id = 1 AND disk_watch.state = disks.state"))
    cluster.storectl("node", "drain", "z1n1", "--cancel")
    assert cluster.json("disk", "list")[6]["state"] == "spare"
    assert "disk 7" in cluster.storectl("disk", "add", "z1n1", home / "spare", expect=1).stderr
    assert "could be" in cluster.storectl("disk", "drain", "z1n1", expect=1).stderr
    cluster.storectl("disk", "add", "z1n2", home / "disk", expect=1)
    cluster.storectl("disk", "remove", spare["uuid"])

    assert "holds disk 1" in cluster.storectl("disk", "replace", "1", expect=1).stderr
    replaced = cluster.json("disk", "replace", f"z1n1:{home}/disk", home / "next", "--wait")
    assert replaced["replaced"] == {"id": 1, "state": "draining"}
    assert cluster.json("disk", "remove", "1")["fragments"] == 0
    assert sum(not each["stripe"].startswith("ff") for each in records(home / "next")) == 3

    cluster.kill("z1n1")
    shutil.rmtree(home / "next")
    (home / "next").mkdir()
    cluster.start("z1n1")
    assert "disk replace" in cluster.storectl("disk", "add", "z1n1", home / "next", expect=1).stderr
    cluster.kill("z2")
    assert "3 stripes would" in cluster.storectl("disk", "replace", "z1n1", expect=1).stderr
    assert os.listdir(home / "next") == []
    cluster.start("z2")
    cluster.storectl("disk", "replace", "z1n1", "--wait")

    assert cluster.status()["problems"] == []
    assert len(cluster.json("disk", "list", "--all")) == 9
    cluster.kill("z3")
    assert read(cluster, bucket) == BODY


def test_a_drain_is_cancelled_for_a_disk_that_is_absent(make_cluster):
    cluster = make_cluster(settings={"repair.delay": "0s"})
    cluster.storectl("node", "drain", "z1n1")
    cluster.kill("z1n1")
    wait_until(lambda: disk_of(cluster, "z1n1")["state"] == "absent")
    assert [node["name"] for node in cluster.json("node", "list") if node["draining"]] == ["z1n1"]
    cluster.storectl("node", "drain", "z1n1", "--cancel")
    assert not any(node["draining"] for node in cluster.json("node", "list"))
    cluster.start("z1n1")
    assert wait_until(lambda: {disk_of(cluster, "z1n1")["state"]} - {"absent"}) == {"active"}


def test_a_disk_that_was_rolled_back_is_not_counted_on(cluster, tmp_path):
    def is_refused():
        status = cluster.status()
        assert (status["health"], status["can_lose"]) == ("degraded", {"nodes": 0, "zones": 0})
        assert any("may lack fragments" in each["problem"] for each in status["problems"])
        return "has checked" in cluster.storectl("node", "remove", "z2n1", expect=1).stderr

    snapshot(cluster, "z1n2", tmp_path / "older")
    bucket = store(cluster, count=3)
    cluster.kill("repaird", "z1n1")
    restore(cluster, "z1n2", tmp_path / "older")
    assert is_refused()
    with cluster.failpoint("repaird", "monitor.walking", "hold") as walk:
        cluster.start("repaird")
        walk.wait_reached()
        assert is_refused()

    cluster.wait_status(lambda status: status["can_lose"]["nodes"] == 1)
    cluster.storectl("node", "remove", "z2n1")
    assert read(cluster, bucket) == BODY


def test_a_removal_holds_up_no_write_and_sees_those_that_pass_it(cluster):
    bucket = cluster.bucket(layout="raid0:6")
    with concurrent.futures.ThreadPoolExecutor() as pool:
        with cluster.failpoint("gateway", "departure.checked", "hold") as check:
            removal = pool.submit(cluster.storectl, "node", "remove", "z1n1", expect=1)
            check.wait_reached()
            cluster.s3().put_object(Bucket=bucket, Key="0", Body=BODY)
        assert "1 stripe would be lost" in removal.result().stderr


@pytest.mark.parametrize("layout, answer", [("rs:4+2", 200), ("raid0:6", 503)])
def test_an_upload_that_outlasts_a_drain_does_not_rest_on_the_disk(cluster, layout, answer):
    bucket = cluster.bucket(layout=layout)
    body = random_bytes(9 * MIB, seed=3)
    url = cluster.s3().generate_presigned_url("put_object", {"Bucket": bucket, "Key": "0"})
    connection = http.client.HTTPConnection(cluster.endpoint().removeprefix("http://"))
    with contextlib.closing(connection):
        connection.putrequest("PUT", url.removeprefix(cluster.endpoint()))
        connection.putheader("Content-Length", len(body))
        connection.endheaders(body[:-1])
        wait_until(lambda: stored_copies(cluster) == 6, "the first stripe")
        cluster.add_node("z1")
        cluster.storectl("node", "drain", "z1n1", "--wait")
        cluster.kill("z1n1")
        connection.send(body[-1:])
        assert connection.getresponse().status == answer

    cluster.storectl("node", "remove", "z1n1")
    cluster.wait_status(lambda status: status["health"] == "ok")
    if answer == 200:
        assert read(cluster, bucket) == body
    else:
        assert cluster.s3().list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_a_disk_moves_to_another_node_but_its_clone_does_not(cluster):
    bucket = store(cluster)
    old, new = cluster.dir / "nodes/z1n1/disk", cluster.dir / "nodes/z1n2/moved"
    shutil.copytree(old, new)
    assert "clone" in cluster.storectl("disk", "add", "z1n2", new, "--adopt", expect=1).stderr

    for _ in range(3):
        store(cluster)
    older = json.loads(storectl("inspect", new, "--json").stdout)["events"]
    noted = "SELECT 1 FROM disk_watch WHERE disk = 1 AND events > ?"
    wait_until(lambda: cluster.query(noted, older + 2))
    cluster.kill("z1n1")
    assert "older" in cluster.storectl("disk", "add", "z1n2", new, "--adopt", expect=1).stderr
    shutil.rmtree(new)
    old.rename(new)
    assert cluster.json("disk", "add", "z1n2", new, "--adopt")["id"] == 1
    cluster.kill("z2")
    assert read(cluster, bucket) == BODY


def test_jobs_report_their_counts_and_outlive_repaird(make_cluster):
    cluster = make_cluster(settings={"collect.grace": "0s"})
    store(cluster, count=2)
    assert cluster.json("scrub", "--wait")["counts"]["fragments"] == 12
    assert cluster.json("scrub", "--deep", "--wait")["job"] == "deep-scrub"
    for job in ["repair", "compact", "rebalance"]:
        assert cluster.storectl(job, "--wait").stdout.startswith(f"{job}: ")

    cluster.kill("z1", "z2")
    assert "left work undone" in cluster.storectl("scrub", "--wait", expect=1).stderr
    cluster.start("all")

    cluster.kill("repaird")
    ticket = cluster.json("repair")["ticket"]
    cluster.start("repaird")
    wait_until(lambda: cluster.request("GET", f"/_admin/jobs?ticket={ticket}").json()["state"]
               == "done")


@pytest.mark.long
def test_a_wait_ends_when_no_repaird_runs(cluster):
    cluster.kill("repaird")
    assert "no repaird" in cluster.storectl("repair", "--wait", expect=1).stderr


def test_an_old_catalog_is_explained_and_can_be_accepted(cluster, tmp_path):
    bucket = store(cluster)
    assert not cluster.json("catalog", "accept")["was_fenced"]
    cluster.catalog.back_up(tmp_path / "old")
    later = store(cluster, count=30)
    cluster.storectl("rm", "--recursive", later)
    cluster.storectl("config", "set", "collect.grace", "0s")
    cluster.storectl("compact", "--wait")
    cluster.down()
    cluster.catalog.restore(tmp_path / "old")
    cluster.up()

    cluster.wait_status(lambda status: status["catalog"]["fenced"])
    assert "storectl catalog accept" in cluster.storectl("status").stdout
    wait_for_health(cluster, "read-only")
    assert "older than the nodes" in cluster.storectl("key", "create", "a", expect=1).stderr
    with expect_error("ServiceUnavailable"):
        cluster.s3().put_object(Bucket=bucket, Key="new", Body=b"x")
    assert read(cluster, bucket) == BODY

    assert cluster.json("catalog", "accept")["was_fenced"]
    cluster.s3().put_object(Bucket=bucket, Key="new", Body=b"x")


def test_init_and_node_add_give_a_cluster_that_an_operator_starts(tmp_path):
    site = Cluster(tmp_path / "site")
    with contextlib.ExitStack() as stack:
        def start(program, home):
            log = stack.enter_context(open(tmp_path / f"{home.name}.log", "w"))
            command = [BIN / f"stripestore-{program}", "--config", "stripestore.conf"]
            process = stack.enter_context(subprocess.Popen(command, cwd=home, stderr=log))
            stack.callback(process.terminate)

        def install(node):
            home = shutil.copytree(site.home(node), tmp_path / "hosts" / node)
            assert b"PRIVATE" not in (home / "ca.crt").read_bytes()
            run(home / "format-disks", env={"PATH": f"{BIN}:/usr/bin:/bin"})
            start("storaged", home)

        nodes = [f"--node=name={zone}1,zone={zone},address={unused_address(stack)},"
                 f"disk={tmp_path}/{zone} 'x',disk={tmp_path}/{zone}2,label=hdd" for zone in "abc"]
        storectl("init", site.dir, *nodes, "--listen", unused_address(stack))
        assert "not overwritten" in storectl("init", site.dir, expect=1).stderr
        assert "no dev cluster" in storectl("dev", "kill", site.dir, "all", expect=1).stderr
        for node in ["a1", "b1", "c1"]:
            install(node)
        start("gateway", site.home("gateway"))
        start("repaird", site.home("repaird"))
        wait_until(lambda: "health    ok" in site.storectl("status", expect=None).stdout)
        assert read(site, store(site)) == BODY

        options = ["--zone", "d", "--address", unused_address(stack), "--disk", tmp_path / "d1"]
        site.storectl("node", "add", "a1", *options, expect=1)
        storectl("init", tmp_path / "other")
        result = site.storectl("node", "add", "d1", *options, "--dir", tmp_path / "other", expect=1)
        assert "is for the cluster" in result.stderr
        assert not (tmp_path / "other/config/d1").exists()

        site.storectl("node", "add", "d1", *options, "--label", "ssd")
        install("d1")
        wait_until(lambda: disk_of(site, "d1")["condition"] == "online")
        assert [disk["label"] for disk in site.json("disk", "list")] == ["", "hdd"] * 3 + ["ssd"]


def test_status_shows_the_journal_and_its_lag(cluster):
    store(cluster)
    cluster.wait_journaled()
    status = cluster.wait_status(lambda status: status["journal"]["lag_ms"] == 0)
    assert status["journal"]["bytes"] > 0 and status["journal"]["checkpoint_age_ms"] >= 0
    assert "encrypted; key 1 is current" in cluster.storectl("status").stdout

    cluster.kill("z1", "z2", "z3")
    cluster.storectl("config", "set", "repair.rate", "1M")
    cluster.wait_status(lambda status: any("the journal is" in each["problem"]
                                           for each in status["problems"]))
    cluster.start("all")
    cluster.wait_status(lambda status: not status["problems"])
