"""The layouts and the disks of storage classes, through every job that writes."""

import concurrent.futures

import pytest
from botocore.exceptions import ClientError
from class_support import (ClassedObjects, assert_counts_are_true, classes, label_disks, labelled)
from healing import disks, failed_job, run_job, wait_healthy
from huge_support import Upload
from recovery_support import lose_catalog, recover, stop_shipping
from space_support import ASKED, assert_settled, compact, held, number

from harness import KIB, MIB, wait_until

IA = "STANDARD_IA"


def tiered(make, **options):
    """Each node has an ssd for STANDARD, and then an hdd for STANDARD_IA."""
    cluster = make(**{"disks_per_node": 2, "settings": ASKED, **options})
    label_disks(cluster, "ssd", "hdd", "hdd")
    cluster.storectl("class", "set", "STANDARD", "--disks", "ssd")
    cluster.storectl("class", "set", IA, "--layout", "rs:3+3", "--disks", "hdd")
    return cluster


def mixed(cluster, count=3):
    objects = ClassedObjects(cluster)
    for i in range(count):
        objects.put(f"hot{i}", MIB)
        objects.put(f"cold{i}", MIB, IA)
    return objects


def assert_at_home(objects):
    by_class = objects.classes()
    for storage_class, label in (("STANDARD", "ssd"), (IA, "hdd")):
        keys = [key for key in objects.bodies if by_class[key] == storage_class]
        assert not keys or objects.labels(*keys) == {label}
    assert all(each["can_lose"]["zones"] >= 1 for each in classes(objects.cluster).values())
    objects.verify()


@pytest.fixture(scope="module")
def tiers(make_module_cluster):
    return tiered(make_module_cluster)


@pytest.mark.sanitize
def test_each_class_has_its_layout_and_disks_through_transition_and_compaction(tiers):
    objects = ClassedObjects(tiers)
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda i: objects.put(f"small{i}", 2 * KIB, IA if i % 2 else "STANDARD"),
                      range(16)))
    objects.put("hot", MIB)
    objects.put("old", 9 * MIB)
    objects.copy("twin", objects, "old")
    assert not tiers.query("SELECT 1 FROM extents e JOIN contents c ON c.id = e.content"
                           " JOIN stripes s ON s.id = e.stripe WHERE c.class <> s.class")
    assert objects.stored_as("small1") == {(IA, "rs:3+3")}

    objects.transition("old", IA)
    assert objects.read("old") == objects.bodies["old"]
    objects.delete("small2", "small3")
    assert_settled(tiers)
    assert objects.stored_as("old") == objects.stored_as("small1") == {(IA, "rs:3+3")}
    assert objects.stored_as("twin") == objects.stored_as("small0") == {("STANDARD", "rs:4+2")}
    assert_at_home(objects)
    assert_counts_are_true(tiers)

    tiers.storectl("bucket", "set-layout", objects.bucket, "raid1:3", "--wait")
    assert objects.stored_as("old") == {(IA, "rs:3+3")}
    assert objects.stored_as("twin") == {("STANDARD", "raid1:3")}
    assert objects.labels("twin") == {"ssd"}


def test_a_copy_into_a_class_of_the_same_layout_shares_until_it_is_rewritten(tiers):
    objects = ClassedObjects(tiers)
    objects.put("a", MIB)
    for key, storage_class in (("shared", "GLACIER"), ("streamed", IA)):
        objects.s3.copy_object(Bucket=objects.bucket, Key=key, CopySource=f"{objects.bucket}/a",
                               StorageClass=storage_class)
        objects.bodies[key] = objects.bodies["a"]

    assert objects.stored_as("streamed") == {(IA, "rs:3+3")}
    assert objects.stored_as("shared") == {("STANDARD", "rs:4+2")}
    compact(tiers)
    assert objects.stored_as("shared") == {("GLACIER", "rs:4+2")}
    assert objects.stored_as("a") == {("STANDARD", "rs:4+2")}
    objects.verify()


def test_a_class_that_has_data_is_changed_and_removed(tiers):
    name = "GLACIER_IR"
    objects = ClassedObjects(tiers)
    tiers.storectl("class", "set", name, "--layout", "raid1:2", "--disks", "ssd")
    objects.put("a", MIB, name)
    upload = objects.s3.create_multipart_upload(Bucket=objects.bucket, Key="b", StorageClass=name)
    objects.s3.upload_part(Bucket=objects.bucket, Key="b", UploadId=upload["UploadId"],
                           PartNumber=1, Body=b"part")
    assert (objects.stored_as("a"), objects.labels("a")) == ({(name, "raid1:2")}, {"ssd"})
    assert classes(tiers)[name]["can_lose"] == {"zones": 1, "nodes": 1}
    assert classes(tiers)[IA]["can_lose"] == {"zones": 1, "nodes": 3}

    stripe = objects.extents("a")[0]["stripe"]
    tiers.storectl("class", "set", name, "--layout", "raid1:2", "--disks", "hdd")
    run_job(tiers, "rebalance")
    assert (objects.extents("a")[0]["stripe"], objects.labels("a")) == (stripe, {"hdd"})
    tiers.storectl("class", "set", name, "--layout", "rs:2+1", "--disks", "ssd", "--wait")
    assert (objects.stored_as("a"), objects.labels("a")) == ({(name, "rs:2+1")}, {"ssd"})
    tiers.storectl("class", "remove", name, "--wait")
    assert objects.stored_as("a") == {(name, "rs:4+2")}
    objects.s3.abort_multipart_upload(Bucket=objects.bucket, Key="b", UploadId=upload["UploadId"])
    assert (classes(tiers)[name]["layout"], classes(tiers)[name]["contents"]) == (None, 1)
    objects.verify()
    assert_counts_are_true(tiers)


def test_what_cannot_be_honoured_is_refused_and_changes_nothing(tiers):
    before = {name: (each["layout"], each["disks"]) for name, each in classes(tiers).items()}
    for arguments, status, cause in [
            (["class", "set", "COLD", "--layout", "rs:4+2"], 1, "S3's are STANDARD, "),
            (["class", "set", IA], 2, "--layout, --disks or both"),
            (["class", "set", IA, "--layout", "rs:40"], 1, "rs:40"),
            (["class", "set", IA, "--layout", "rs:12+4"], 1, "needs 16 disks"),
            (["class", "set", IA, "--layout", "rs:8+4", "--disks", "hdd"], 1, "the label hdd"),
            (["class", "set", IA, "--disks", "hhd"], 1, "the label hhd"),
            (["class", "set", IA, "--disks", "a b"], 1, "a label is"),
            (["class", "remove", "SNOW"], 1, "no layout or disks of its own"),
            (["disk", "label", "1", "x" * 33], 1, "a label is"),
            (["disk", "label", "99", "hdd"], 1, "no disk in service")]:
        assert cause in tiers.storectl(*arguments, expect=status).stderr
    assert {name: (each["layout"], each["disks"])
            for name, each in classes(tiers).items()} == before


def test_status_and_the_metrics_show_each_class(tiers):
    ClassedObjects(tiers).put("a", MIB, IA)
    listed = classes(tiers)[IA]
    metrics = tiers.request("GET", "/_metrics").body.decode()

    assert listed["bytes"]["capacity"] == sum(d["capacity_bytes"] for d in labelled(tiers, "hdd"))
    assert f'stripestore_class_can_lose_nodes{{class="{IA}"}} 3\n' in metrics
    assert f'stripestore_class_fits_disks{{class="{IA}"}} 1\n' in metrics
    line, = (line for line in tiers.storectl("status").stdout.splitlines() if line.startswith(IA))
    assert line.split()[1:3] == ["rs:3+3", "hdd"] and line.endswith("1 zone or 3 nodes")


def test_recovery_brings_back_classes_labels_and_a_put_that_only_its_manifest_has(make_cluster):
    cluster = tiered(make_cluster)
    objects = mixed(cluster, 1)
    objects.put("old", MIB)
    objects.transition("old", IA)
    objects.put("old too", 10)  # after the pass, so that only the recovered rules can move it
    stopped = stop_shipping(cluster)
    objects.put("late", 9 * MIB, IA)
    before = objects.classes()

    lose_catalog(cluster, stopped)
    assert recover(cluster)["later_objects"] == 1
    cluster.up()
    wait_until(lambda: objects.classes()["old too"] == IA, "a pass after the recovery")
    assert objects.classes() == {**before, "old too": IA}
    assert [(each["layout"], each["disks"]) for each in classes(cluster).values()] == [
        (None, "ssd"), ("rs:3+3", "hdd")]
    assert objects.stored_as("late") == {(IA, "rs:3+3")}
    assert_counts_are_true(cluster)
    compact(cluster)
    assert objects.stored_as("old") == {(IA, "rs:3+3")}
    assert_at_home(objects)


@pytest.mark.long
def test_with_a_zone_down_a_class_is_narrow_on_its_own_disks_and_widens_later(make_cluster):
    cluster = tiered(make_cluster)
    objects = mixed(cluster)
    cluster.kill("z3")
    cluster.wait_status(lambda status: status["can_lose"]["zones"] == 0)
    objects.verify()
    objects.put("during", MIB, IA)

    assert objects.labels("during") == {"hdd"}
    assert objects.extents("during")[0]["narrow"]
    assert classes(cluster)[IA]["stripes"]["damaged"] == 3
    cluster.start("z3")
    compact(cluster)
    assert not objects.extents("during")[0]["narrow"]
    assert_at_home(objects)


@pytest.mark.long
def test_repair_drain_and_balance_keep_to_the_labels(make_cluster):
    cluster = tiered(make_cluster, disks_per_node=3)
    objects = mixed(cluster, 12)
    first, second = labelled(cluster, "hdd")[0], labelled(cluster, "hdd")[-1]

    cluster.storectl("disk", "remove", str(first["id"]))
    run_job(cluster, "repair")
    assert_at_home(objects)
    cluster.storectl("disk", "drain", str(second["id"]), "--wait")
    assert_at_home(objects)
    added = cluster.json("disk", "add", "z1n1", cluster.dir / "more", "--label", "ssd")["id"]
    run_job(cluster, "rebalance")
    assert disks(cluster)[added]["fragments"] > 3
    assert_at_home(objects)
    assert_counts_are_true(cluster)


@pytest.mark.long
def test_repair_and_writes_leave_the_label_to_stay_safe_and_come_back(make_cluster):
    cluster = tiered(make_cluster)
    objects = mixed(cluster)
    gone = [disk for disk in labelled(cluster, "hdd") if disk["node"] not in ("z1n1", "z1n2")]

    assert "lacks the label" in failed_job(cluster, "disk", "drain", str(gone[0]["id"]))
    for disk in gone:
        warning = cluster.storectl("disk", "remove", str(disk["id"])).stderr
        assert f"{IA} cannot keep to its disks" in warning
        run_job(cluster, "repair")
    objects.put("during", MIB, IA)
    assert objects.labels("cold0") == {"hdd", "ssd"} and "ssd" in objects.labels("during")
    status = cluster.status()
    assert status["can_lose"]["zones"] == 1 and status["health"] == "degraded"
    assert any(f"{IA} cannot keep" in each["problem"] for each in status["problems"])
    assert "without the label hdd" in failed_job(cluster, "rebalance")

    for disk in gone:
        cluster.storectl("disk", "add", disk["node"], cluster.dir / f"new{disk['id']}", "--label",
                         "hdd")
    wait_until(lambda: not number(cluster, "SELECT COUNT(*) FROM stripes WHERE margins = 0"),
               "the survey")
    run_job(cluster, "rebalance")
    assert_at_home(objects)
    wait_healthy(cluster)


@pytest.mark.long
def test_a_label_that_changes_moves_fragments_unasked_and_a_replacement_keeps_it(make_cluster):
    cluster = tiered(make_cluster, settings={"collect.grace": "0s"})
    objects = mixed(cluster)

    label_disks(cluster, "hdd", "ssd")
    wait_until(lambda: objects.labels("cold0", "cold1", "cold2") == {"hdd"}
               and objects.labels("hot0", "hot1", "hot2") == {"ssd"}, "the moves")
    new = cluster.json("disk", "replace", "1", cluster.dir / "new", "--wait")["id"]
    assert disks(cluster)[new]["label"] == "hdd"
    assert_at_home(objects)


@pytest.mark.long
def test_a_class_whose_disks_are_full_is_refused_and_fills_no_others(make_cluster):
    cluster = make_cluster(settings=ASKED)
    for node in cluster.nodes:
        cluster.storectl("disk", "add", node, cluster.dir / f"small-{node}", "--capacity", "32M",
                         "--label", "hdd")
    cluster.storectl("class", "set", IA, "--layout", "rs:3+3", "--disks", "hdd")
    objects = ClassedObjects(cluster)

    with pytest.raises(ClientError) as caught:
        for i in range(100):
            objects.put(f"cold{i}", 4 * MIB, IA)
    assert caught.value.response["ResponseMetadata"]["HTTPStatusCode"] == 507
    assert objects.labels() == {"hdd"}

    objects.put("old", 16 * MIB)
    objects.transition("old", IA)
    assert "labelled hdd are up and have room" in failed_job(cluster, "compact")
    objects.verify()
    objects.delete(*(key for key in list(objects.bodies) if key != "old"))
    compact(cluster)
    assert (objects.stored_as("old"), objects.labels()) == ({(IA, "rs:3+3")}, {"hdd"})


@pytest.mark.long
def test_a_transition_while_its_bytes_are_being_rewritten_is_not_lost(make_cluster):
    cluster = tiered(make_cluster)
    objects = ClassedObjects(cluster)
    objects.put("a", 2 * KIB)
    objects.put("b", 2 * KIB)

    with held(cluster, "repaird", "rewrite.written", compact, cluster) as run:
        objects.transition("a", IA)
    run.result()
    assert_settled(cluster)
    assert objects.stored_as("a") == {(IA, "rs:3+3")}
    assert_at_home(objects)


@pytest.mark.long
def test_an_object_that_was_assembled_is_transitioned_a_page_at_a_time(make_cluster):
    cluster = tiered(make_cluster, settings={**ASKED, "write.stripe_size": "64K"})
    objects = ClassedObjects(cluster)
    Upload(objects, "huge", 14).complete()

    objects.transition("huge", IA)
    assert_settled(cluster)
    assert objects.stored_as("huge") == {(IA, "rs:3+3")}
    assert not number(cluster, "SELECT COUNT(*) FROM transitions")
    objects.verify()
    assert_counts_are_true(cluster)
