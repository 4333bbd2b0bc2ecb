"""What background work and the admin API cost in round trips to PostgreSQL, at two sizes."""

import concurrent.futures
import json
import socket
import uuid

import pytest

from harness import wait_until
from harness.webhook import Webhook, notify, queue
from healing import corrupt, fragments, run_job
from space_support import ASKED, Objects, assert_settled, compact, number, stripe_ids

FEW, MANY = 3, 60
MANY_MERGED = 700  # more extents than one transaction switches
QUIET = {**ASKED, "repair.enabled": "off", "repair.rate": "0", "scrub.rate": "0"}

# With 2 ms for each, this many leave most of 100 ms to the server's own work.
MOST_UNDER_LOCK = 20

# A write of repaird's, by one of its statements, and its round trips with the commit.
WRITES = {
    "survey": (r"UPDATE stripes SET margins = \S+ ?, misplaced", 3),
    "scrub's finding": (r"INSERT INTO damage", 2),
    "repair's claim": (r"INSERT INTO job_claims", 2),
    "switch of fragments": (r"UPDATE fragments SET disk", 2),
    "walk of a disk": (r"DELETE FROM disk_walks", 3),
    "reshape": (r"DELETE FROM reshapes", 3),
    "switch of extents": (r"UPDATE extents SET stripe", 2),
    "retirement": (r"DELETE FROM fragments", 3),
    "deleted garbage": (r"DELETE FROM garbage", 2),
}


@pytest.fixture
def cluster(make_proxied_cluster):
    return make_proxied_cluster(zones=3, nodes_per_zone=2, layout="raid1:3", settings=QUIET)


def assert_unlocked(writes, round_trips, what):
    """A write may share its batch with one that takes the lock, or lose a race and be decided
    again. So only the cheapest is held to the exact cost."""
    assert writes, f"there was no {what}"
    cheapest = min(writes, key=lambda each: (each.round_trips_under_lock, each.round_trips))
    assert cheapest.round_trips <= round_trips and not cheapest.round_trips_under_lock, (
        what, cheapest)


def assert_short_locks(recorded):
    longest = max(recorded, key=lambda each: each.round_trips_under_lock)
    assert longest.round_trips_under_lock <= MOST_UNDER_LOCK, repr(longest)


def fullest_node(cluster):
    nodes = [fragment.node for fragment in fragments(cluster)]
    return max(nodes, key=nodes.count)


def go_through_every_job(cluster, catalog_proxy, count):
    """Returns what repaird did in each step, and the objects' first stripes."""
    objects, steps = Objects(cluster), {}

    def step(name, action):
        with catalog_proxy.record() as recorded:
            action()
        assert_short_locks(recorded)
        steps[name] = recorded.of("repaird")

    def fill():
        objects.fill(count, 100)
        wait_until(lambda: not cluster.query("SELECT 1 FROM stripes WHERE margins = 0"), "a survey")

    def scrub():
        assert run_job(cluster, "scrub")["damaged"] == len(victims)

    def lose_a_node():
        node = fullest_node(cluster)
        cluster.kill(node)
        cluster.storectl("node", "remove", node)
        run_job(cluster, "repair")
        assert not fragments(cluster, node)

    def reshape():
        cluster.storectl("bucket", "set-layout", objects.bucket, "raid1:2")
        compact(cluster)

    step("fill", fill)
    stripes = stripe_ids(cluster)
    victims = fragments(cluster, fullest_node(cluster))
    for fragment in victims:
        corrupt(cluster, fragment)
    step("scrub", scrub)
    node = fullest_node(cluster)
    step("drain", lambda: cluster.storectl("node", "drain", node, "--wait"))
    cluster.storectl("node", "drain", node, "--cancel")
    step("repair", lose_a_node)
    step("reshape", reshape)
    objects.verify()
    assert_settled(cluster)
    return steps, stripes


@pytest.mark.parametrize("count", [FEW, MANY])
def test_a_job_costs_the_same_for_few_stripes_as_for_many(cluster, catalog_proxy, count):
    # Each repeatable transaction is also run once in vain, which must leave no trace.
    with cluster.failpoint("repaird", "catalog.repeat", "fail"):
        steps, stripes = go_through_every_job(cluster, catalog_proxy, count)

    for step, names in {
            "fill": ["survey"],
            "scrub": ["scrub's finding", "repair's claim", "switch of fragments"],
            "drain": ["switch of fragments"],
            "repair": ["walk of a disk", "repair's claim", "switch of fragments"],
            "reshape": ["reshape", "switch of extents", "retirement", "deleted garbage"]}.items():
        for name in names:
            pattern, round_trips = WRITES[name]
            assert_unlocked(steps[step].writes().running(pattern), round_trips, f"{step}: {name}")

    # Nor is there a read for each stripe, or a query for each in one read.
    for step in "scrub", "drain", "reshape":
        reads = steps[step].reads().running(r"LEFT JOIN.* damage")
        assert reads.largest().round_trips <= 4, (step, reads.largest())
        assert max(sum(map(each.names, stripes)) for each in reads) >= count // 4, step


def test_writes_that_share_the_lock_share_a_limit_on_round_trips(cluster, catalog_proxy):
    with catalog_proxy.record() as recorded, concurrent.futures.ThreadPoolExecutor(32) as pool:
        assert all(reply.status == 200 for reply in pool.map(
            lambda count: cluster.request("PUT", f"/bucket-{count}"), range(96)))
    assert_short_locks(recorded)


def test_a_merge_switches_a_page_of_extents_in_each_commit(cluster, catalog_proxy):
    objects = Objects(cluster, layout="rs:4+2")

    for count in FEW, MANY_MERGED:
        objects.fill(2, 10)
        with concurrent.futures.ThreadPoolExecutor(16) as pool:
            assert all(reply.status == 200 for reply in pool.map(
                lambda key: cluster.request("PUT", f"/{objects.bucket}/{key}", body=b"small"),
                range(count)))
        with catalog_proxy.record() as recorded:
            compact(cluster)

        pattern, round_trips = WRITES["switch of extents"]
        switches = recorded.writes().running(pattern)
        assert_unlocked(switches, round_trips, "switch")
        assert_short_locks(recorded)
        assert (count > FEW) == (len(switches) > 1) and len(switches) < 10
        assert number(cluster, "SELECT COUNT(*) FROM stripes") == 1


def test_a_segment_is_read_at_once_and_recorded_without_the_lock(cluster, catalog_proxy):
    s3, bucket = cluster.s3(), cluster.bucket()
    cluster.kill("repaird")

    # The commits that nobody waits for pile up in the outbox, for the DELETE's segment.
    for count in FEW, MANY:
        reads, records = [], []
        for _try in range(3):
            with cluster.failpoint("gateway", "journal.ship", "fail"), \
                    catalog_proxy.record() as recorded:
                for _ in range(count // 3):
                    s3.put_object(Bucket=bucket, Key=str(uuid.uuid4()), Body=b"body")
                s3.put_object(Bucket=bucket, Key="key", Body=b"body")
                s3.delete_object(Bucket=bucket, Key="key")
                cluster.wait_journaled()
            reads += recorded.reads().running(r"changes, format FROM")
            records += recorded.writes().running("DELETE FROM journal_outbox")

        assert min(each.round_trips for each in reads) == 1, reads
        assert_unlocked(records, 2, "record of a segment")


def test_a_node_comes_and_goes_under_a_short_lock_whatever_its_disks(cluster, catalog_proxy):
    (cluster_id,), = cluster.query("SELECT id FROM cluster")

    def enrol(disks):
        node = {"cluster": str(uuid.UUID(bytes=cluster_id)), "uuid": str(uuid.uuid4()),
                "name": "big", "zone": "z1", "paths": [{"address": address}],
                "disks": [{"uuid": str(disk), "path": f"/{disk}"} for disk in disks]}
        return cluster.request("POST", "/_admin/nodes", body=json.dumps(node).encode()).status

    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unanswered.getsockname()[1]}"
        assert enrol([uuid.uuid4()] * 2) == 409
        assert enrol([uuid.uuid4() for _ in range(257)]) == 400
        for count in FEW, MANY:
            with catalog_proxy.record() as recorded:
                assert enrol([uuid.uuid4() for _ in range(count)]) == 200
                assert len(cluster.json("node", "drain", "big")["disks"]) == count
                cluster.storectl("node", "remove", "big")
            for statement in "INSERT INTO nodes", "UPDATE disks SET state", "SET removed":
                assert_short_locks(recorded.running(statement))


@pytest.mark.long
def test_a_target_goes_under_a_short_lock_whatever_its_buckets(cluster, catalog_proxy):
    s3, buckets = cluster.s3(), [cluster.bucket() for _ in range(13)]
    with Webhook() as hook:
        name, other = hook.add_to(cluster), hook.add_to(cluster)
        hook.stop()
        for bucket in buckets:
            notify(s3, bucket, queue(name))
            s3.put_object(Bucket=bucket, Key="key")
        notify(s3, kept := cluster.bucket(), queue(other))
        with catalog_proxy.record() as recorded:
            assert cluster.json("target", "remove", name, "--force")["dropped"] == len(buckets)
            wait_until(lambda: len(cluster.query("SELECT id FROM subscriptions")) == 1,
                       "repaird to forget the subscriptions")

    for statement in "UPDATE subscriptions SET state = 2", "DELETE FROM subscriptions":
        assert_short_locks(recorded.running(statement))
    assert [target["name"] for target in cluster.json("target", "list")] == [other]
    assert [bucket for bucket in (*buckets, kept) if "QueueConfigurations" in
            s3.get_bucket_notification_configuration(Bucket=bucket)] == [kept]


@pytest.mark.long
def test_rules_are_replaced_under_a_short_lock_whatever_their_targets(cluster, catalog_proxy):
    s3, bucket = cluster.s3(), cluster.bucket()
    with Webhook() as hook:
        names = [hook.add_to(cluster) for _ in range(30)]
        notify(s3, cluster.bucket(), queue(names[0]))  # the first also enables the feature
        for chosen in names, names[5:], []:
            with catalog_proxy.record() as recorded:
                notify(s3, bucket, *map(queue, chosen))
            assert_short_locks(recorded.of("gateway").running("UPDATE buckets SET feed_kinds"))
            stored = s3.get_bucket_notification_configuration(Bucket=bucket)
            assert [each["QueueArn"].rpartition(":")[2]
                    for each in stored.get("QueueConfigurations", [])] == chosen


@pytest.mark.long
def test_no_transaction_reads_every_key(cluster, catalog_proxy):
    def create(number):
        body = json.dumps({"user": f"user{number % 200}"}).encode()
        return cluster.request("POST", "/_admin/keys", body=body).json()["access_key"]

    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        made = list(pool.map(create, range(520)))
    lone = cluster.create_key("lone").access_key
    with catalog_proxy.record() as recorded:
        assert cluster.json("key", "delete", "lone")["access_key"] == lone
        cluster.storectl("key", "delete", made.pop())
        listed = cluster.json("key", "list")

    assert {key["access_key"] for key in listed} == {*made, cluster.key.access_key}
    order = [(key["user"], key["created_at"], key["access_key"]) for key in listed]
    assert order == sorted(set(order))
    assert max(each.rows for each in recorded.running("DELETE FROM access_keys")) < 100
    assert max(each.rows for each in recorded.running("FROM access_keys")) < len(listed)
