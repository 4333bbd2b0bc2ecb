"""Replication through outages, crashes and a lost catalog, and the guide's drill."""

import concurrent.futures
import re
import shutil
import textwrap
import time

import pytest

from harness import BIN, KIB, MIB, ROOT, Key, random_bytes, run, wait_until
from recovery_support import lose_catalog, recover
from replication_support import (SMALL, add_remote, catch_up, links, listed, put_in_parts, snapshot,
                                 status_of, versioned_bucket, wait_for_link)


@pytest.fixture
def pair(make_cluster):
    """A cluster of three zones that replicates `photos` to a small one."""
    a, b = make_cluster(nodes_per_zone=1, layout="rs:2+1"), make_cluster(**SMALL)
    add_remote(a, "b", b)
    a.storectl("replicate", versioned_bucket(a.s3(), "photos"), "b/photos", "--wait")
    return a, b


def put(cluster, *keys, size=100):
    for key in keys:
        cluster.s3().put_object(Bucket="photos", Key=key, Body=random_bytes(size))


def assert_alike(a, b):
    assert snapshot(b.s3(), "photos") == snapshot(a.s3(), "photos")


def test_the_guides_drill(make_cluster, tmp_path):
    page = (ROOT / "docs/guides/replication.md").read_text()
    blocks = [textwrap.dedent(block) for block in re.findall(r"```sh\n(.*?) *```", page, re.S)]
    sites = {"A": make_cluster(**SMALL), "B": make_cluster(**SMALL)}
    keys = {}

    def follow(count):
        for block in (blocks.pop(0) for _ in range(count)):
            for name, site in sites.items():
                block = block.replace(f"https://s3.{name.lower()}.example.com",
                                      site.endpoint(https=True))
                shutil.copy(site.ca_file, tmp_path / f"ca-of-{name.lower()}.crt")
            here = block[len("# at ")]
            there, env = "AB"[here == "A"], sites[here].env
            key = keys.get(there, Key("", ""))
            printed = run("bash", "-euo", "pipefail", "-c",
                          block.replace(f"KEY_OF_{there}", key.access_key), input=key.secret_key,
                          cwd=tmp_path, env=env | {"PATH": f"{BIN}:{env['PATH']}"}).stdout
            if "key create" in block:
                keys[here] = Key(*re.findall(r"AWS_\w+=(\S+)", printed)[:2])

    a, b = sites.values()
    a.bucket("photos")
    put(a, "old", "kept")
    follow(5)
    assert_alike(a, b)

    with a.failpoint("repaird", "feed.sending", "hold"):
        put(a, "unsent", "kept")
        a.kill("all")
    put(b, "kept", "new")
    newest = b.s3().head_object(Bucket="photos", Key="kept")["VersionId"]
    wait_for_link(b, "photos", lambda link: link["state"] == "failing")
    a.up()
    follow(2)
    assert_alike(a, b)
    assert a.s3().head_object(Bucket="photos", Key="kept")["VersionId"] == newest

    a.kill("all")
    put(b, "newer")
    b.s3().delete_object(Bucket="photos", Key="old")
    before = snapshot(b.s3(), "photos")
    a = sites["A"] = make_cluster(**SMALL)
    follow(3)
    assert snapshot(a.s3(), "photos") == snapshot(b.s3(), "photos") == before
    assert not blocks and len(before) == 8


@pytest.mark.long
def test_changes_wait_through_an_outage_a_crash_and_a_lost_catalog(pair):
    a, b = pair
    b.kill("gateway")
    put(a, "one", "one", "two")
    put(a, "long", size=MIB)
    link = wait_for_link(a, "photos", lambda link: link["trouble"])
    assert link["backlog"] == 4 and link["lag_ms"] > 0
    assert status_of(a.s3(), "photos", "one") == "PENDING"

    lose_catalog(a)
    recover(a)
    with a.failpoint("repaird", "replication.noting", "kill") as crash:
        b.start("gateway")
        a.up(expect=None)
        crash.wait_reached()
    a.wait_exit("repaird")
    a.kill("z1")
    a.start("repaird")
    catch_up("photos", a)
    assert_alike(a, b)
    assert status_of(a.s3(), "photos", "long") == "COMPLETED"
    assert b.key.secret_key not in a.log("repaird") + a.log("gateway") + str(a.status())


@pytest.mark.long
def test_a_wait_does_not_take_a_lost_gateway_for_progress(pair):
    a, b = pair
    with concurrent.futures.ThreadPoolExecutor() as pool:
        with a.failpoint("repaird", "feed.sending", "hold"):
            put(a, "held")
            waiting = pool.submit(a.storectl, "replicate", "--wait")
            time.sleep(1)
            a.kill("gateway")
            time.sleep(10)  # longer than the client repeats a request by itself
            a.start("gateway")
            assert not concurrent.futures.wait([waiting], timeout=2).done
        waiting.result()
    assert_alike(a, b)


@pytest.mark.long
def test_a_pass_makes_up_for_a_backlog_past_its_limit(pair):
    a, b = pair
    a.storectl("config", "set", "feed.backlog_limit", "1000")
    b.kill("gateway")
    put(a, *[f"{number % 1300}" for number in range(2400)], *["hot"] * 1100, size=1)
    wait_for_link(a, "photos", lambda link: link["dropped"])
    a.storectl("config", "unset", "feed.backlog_limit")
    b.start("gateway")
    wait_until(lambda: len(list(listed(b.s3(), "photos"))) == 3500, timeout=120)
    catch_up("photos", a)
    assert list(listed(a.s3(), "photos")) == list(listed(b.s3(), "photos"))


@pytest.mark.long
def test_a_version_that_is_deleted_on_its_way_arrives_whole(pair):
    a, b = pair
    a.storectl("config", "set", "collect.grace", "0s")
    body = random_bytes(40 * MIB)
    with a.failpoint("repaird", "replication.streaming", "hold") as streaming:
        version = a.s3().put_object(Bucket="photos", Key="long", Body=body)["VersionId"]
        streaming.wait_reached()
        wait_until(lambda: a.query("SELECT 1 FROM pins"))
        a.s3().delete_object(Bucket="photos", Key="long", VersionId=version)
        a.storectl("compact", "--wait", expect=None)
    catch_up("photos", a)
    assert b.s3().get_object(Bucket="photos", Key="long")["Body"].read() == body


@pytest.mark.long
def test_the_limit_holds_for_small_and_large_bodies_together(pair):
    """Only a lower bound on the time, which no load can break."""
    a, b = pair
    a.storectl("remote", "set", "b", "--rate", "2M")
    began = time.monotonic()
    put(a, *map(str, range(40)), size=100 * KIB)
    put(a, "long", size=3 * MIB)
    put_in_parts(a.s3(), "photos", "parts", [bytes(5 * MIB), b"x"])
    catch_up("photos", a)
    assert time.monotonic() - began > 5.5
    assert_alike(a, b)
    assert links(a, "photos")[0]["state"] == "current"
