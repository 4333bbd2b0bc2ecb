"""Invariant 9: a catalog that goes back in time under running daemons takes no change."""

import concurrent.futures
import json
import signal
import time

import pytest

from harness import KIB, MIB, postgres, storectl, wait_until
from healing import Objects, records
from recovery_support import lose_catalog, recover

SMALL = {"zones": 3, "nodes_per_zone": 1, "layout": "rs:2+1"}
HASTY = {"collect.grace": "0s", "lease.rotate": "1s", "rewrite.enabled": "off"}


@pytest.fixture(scope="module")
def server():
    with postgres.Server() as running:
        yield running


@pytest.fixture(params=["sqlite", "postgres"])
def catalog(request):
    """The option of make_cluster() for each engine."""
    if request.param == "sqlite":
        return {"catalog": None}
    return {"catalog": postgres.create_database(request.getfixturevalue("server").url)}


def objects_on_disks(cluster):
    return {(disk, record["stripe"]) for disk in cluster.disks() for record in records(disk)
            if not record["stripe"].startswith("ff")}


def lowest_watermark(cluster):
    return min(json.loads(storectl("inspect", disk, "--json").stdout)["watermark_sequence"]
               for disk in cluster.disks())


def assert_takes_no_change(cluster, bucket):
    """From the very first request, whether or not the daemons have noticed by then."""
    assert cluster.request("PUT", f"/{bucket}/on-the-old-copy", body=b"x").status == 503
    assert cluster.request("DELETE", f"/{bucket}/0").status == 503
    wait_until(lambda: cluster.request("HEAD", f"/{bucket}/0").status == 200, "a read")
    status = cluster.wait_status(lambda status: status["catalog"]["fenced"])
    assert "storectl recover" in status["problems"][0]["remedy"]

    def stores_nothing():
        before = objects_on_disks(cluster)
        assert cluster.request("PUT", f"/{bucket}/on-the-old-copy", body=b"x").status == 503
        return objects_on_disks(cluster) == before

    wait_until(stores_nothing, "a refused PUT to leave no stripe for recovery to publish")


def assert_recovers(cluster, objects):
    lose_catalog(cluster)
    report = recover(cluster)
    assert report["doubts"] == report["lost"] == []
    cluster.up()
    objects.verify()


@pytest.mark.sanitize
def test_a_backup_that_is_restored_under_the_daemons(make_cluster, catalog, tmp_path):
    cluster = make_cluster(settings=HASTY, **catalog, **SMALL)
    objects = Objects(cluster, sizes=(KIB,))
    cluster.catalog.back_up(tmp_path / "backup")
    cluster.add_node("z1")  # so the old map is shorter than the one in use
    objects.add((KIB, MIB))
    stored = objects_on_disks(cluster)

    cluster.catalog.restore_in_place(tmp_path / "backup")
    assert_takes_no_change(cluster, objects.bucket)
    cluster.storectl("compact", "--wait", expect=1)
    assert objects_on_disks(cluster) >= stored
    assert cluster.take_faults() == []
    assert_recovers(cluster, objects)


def test_a_backup_from_the_midst_of_a_checkpoint_can_be_accepted(make_cluster, tmp_path):
    cluster = make_cluster(**SMALL)
    bucket = Objects(cluster, sizes=(KIB,)).bucket
    cluster.wait_journaled()
    cluster.catalog.change("UPDATE journal SET checkpoint_lease ="
                           " (SELECT MAX(id) FROM leases WHERE state = 0)")
    cluster.catalog.back_up(tmp_path / "backup")
    cluster.bucket()

    cluster.catalog.restore_in_place(tmp_path / "backup")
    assert_takes_no_change(cluster, bucket)
    assert cluster.json("catalog", "accept")["was_fenced"]
    cluster.s3().delete_object(Bucket=bucket, Key="0")


def test_the_newest_catalog_can_be_put_back(make_cluster, catalog, tmp_path):
    cluster = make_cluster(settings={"collect.grace": "0s"}, **catalog, **SMALL)
    objects = Objects(cluster, sizes=(KIB,))
    cluster.catalog.back_up(tmp_path / "old")
    objects.add((KIB,))
    cluster.kill("repaird")
    cluster.wait_journaled()
    cluster.catalog.back_up(tmp_path / "newest")

    cluster.catalog.restore_in_place(tmp_path / "old")
    assert_takes_no_change(cluster, objects.bucket)
    cluster.start("repaird")  # which skips sequence numbers that the newest never had
    cluster.catalog.restore_in_place(tmp_path / "newest")
    wait_until(lambda: cluster.request("PUT", f"/{objects.bucket}/new").status == 200, "a write")
    cluster.storectl("compact", "--wait")
    objects.verify()


@pytest.mark.parametrize("survivor", ["gateway", "repaird"])
def test_a_standby_that_lagged_is_promoted(make_cluster, survivor):
    """The survivor is the gateway that made the lost commits, or only a process that saw them."""
    with postgres.Server() as old, postgres.Server(primary=old) as new:
        url = postgres.create_database(old.url)
        both = url.replace(f":{old.port}", f":{old.port},127.0.0.1:{new.port}")
        cluster = make_cluster(catalog=both, settings=HASTY, **SMALL)
        objects = Objects(cluster, sizes=(KIB,))
        (written,), = old.sql("SELECT pg_current_wal_lsn()")
        wait_until(lambda: new.sql("SELECT pg_last_wal_replay_lsn() >= %s", written)[0][0])
        new.set("primary_conninfo", "")
        wait_until(lambda: not new.sql("SELECT 1 FROM pg_stat_wal_receiver"))
        objects.add((KIB, MIB))
        cluster.storectl("compact", "--wait")

        cluster.kill({"gateway": "repaird", "repaird": "gateway"}[survivor])
        old.stop(signal.SIGQUIT)
        assert new.sql("SELECT pg_promote()") == [(True,)]
        wait_until(lambda: cluster.query("SELECT fence_epoch FROM cluster") == [(1,)], "the fence")
        cluster.start("gateway")
        assert_takes_no_change(cluster, objects.bucket)
        assert_recovers(cluster, objects)
        cluster.kill("all")


def test_a_stalled_gateway_journals_nothing_of_an_old_copy(make_cluster, tmp_path):
    """It has a change queued, keeps its connection, and knows of none of the lost commits."""
    cluster = make_cluster(gateways=2, catalog=None, **SMALL)
    objects = Objects(cluster, sizes=(KIB,))
    cluster.kill("repaird")
    cluster.bucket("flushes-the-journal")
    cluster.catalog.back_up(tmp_path / "backup")

    def journal():
        return {record["stripe"] for disk in cluster.disks() for record in records(disk)}

    with concurrent.futures.ThreadPoolExecutor() as pool:
        with cluster.failpoint("gateway2", "catalog.begin", "hold") as hold:
            answer = pool.submit(cluster.request, "DELETE", f"/{objects.bucket}/0", gateway=2)
            hold.wait_reached()
            cluster.pause("gateway2")
        paused_at = time.monotonic()
        cluster.bucket("lost")
        sequence = cluster.status()["catalog"]["sequence"]
        wait_until(lambda: lowest_watermark(cluster) >= sequence
                   and time.monotonic() > paused_at + 3)
        cluster.kill("gateway")
        cluster.catalog.restore_in_place(tmp_path / "backup")
        before = journal()
        cluster.resume("gateway2")
        assert answer.result().status == 503
    assert journal() == before
    assert_recovers(cluster, objects)
    cluster.s3().head_bucket(Bucket="lost")


def test_disks_that_are_mounted_late_fence_an_old_catalog(make_cluster, tmp_path):
    cluster = make_cluster(**SMALL)
    objects = Objects(cluster, sizes=(KIB,))
    cluster.catalog.back_up(tmp_path / "backup")
    objects.add((KIB,))
    sequence = cluster.status()["catalog"]["sequence"]
    wait_until(lambda: lowest_watermark(cluster) >= sequence)
    cluster.kill("all")
    cluster.catalog.restore(tmp_path / "backup")

    away = {disk: disk.with_name("unmounted") for disk in cluster.disks()}
    for disk, place in away.items():
        disk.rename(place)
    cluster.start("all")
    for _ in range(3):  # each asks the nodes anew
        assert cluster.request("PUT", f"/{objects.bucket}/early", body=b"x").status == 503
    for disk, place in away.items():
        place.rename(disk)

    cluster.wait_status(lambda status: status["catalog"]["fenced"] or all(
        disk["condition"] == "online" for node in status["nodes"] for disk in node["disks"]))
    assert cluster.request("PUT", f"/{objects.bucket}/late", body=b"x").status == 503
    assert_takes_no_change(cluster, objects.bucket)
    assert_recovers(cluster, objects)


def test_a_restart_of_the_server_fences_nothing(make_cluster):
    with postgres.Server() as server:
        cluster = make_cluster(catalog=postgres.create_database(server.url), settings=HASTY,
                               gateways=2, **SMALL)
        objects = Objects(cluster, sizes=(KIB,))
        server.stop()
        server.start()
        for gateway in (2, 1):
            wait_until(lambda: cluster.request("PUT", f"/{objects.bucket}/new",
                                               gateway=gateway).status == 200, "a write")
        cluster.storectl("compact", "--wait")
        assert not cluster.status()["catalog"]["fenced"]
        assert_recovers(cluster, objects)
        cluster.kill("all")


def test_a_daemon_that_slept_through_a_later_versions_feature_exits(make_cluster):
    cluster = make_cluster(**SMALL, settings={"lease.ttl": "4s"})
    cluster.kill("repaird")
    cluster.catalog.change("UPDATE format SET incompatible = incompatible | ?", 1 << 40)
    cluster.catalog.change("UPDATE leases SET state = 1")
    cluster.wait_failure("gateway")
    assert "has features that this version lacks" in cluster.log("gateway")
