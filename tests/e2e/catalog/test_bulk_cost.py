"""No transaction grows with an object's size, or makes a round trip for each thing it changes."""

import concurrent.futures
import itertools

import pytest

from harness import KIB, MIB, wait_until
from healing import change_catalog, configure
from huge_support import EXTENTS_PER_PART, MANY_EXTENTS, PART_BYTES, Upload
from space_support import Objects, assert_settled, compact, expire, number, open_leases

# What a batch pays when it is decided again, or shares its commit with a lease's renewal.
SLACK = 6


@pytest.fixture
def cluster(make_proxied_cluster):
    return make_proxied_cluster(**MANY_EXTENTS)


def bytes_sent(transaction):
    return sum(map(len, transaction.parameters))


def assert_no_more_round_trips(small, large):
    assert large.largest().round_trips <= small.largest().round_trips + SLACK, (
        small.largest(), large.largest())


def test_a_get_of_any_size_makes_two_round_trips_and_no_write(cluster, catalog_proxy):
    objects = Objects(cluster)
    for size in 4 * KIB, MIB, 40 * MIB:
        objects.put("key", size)

        def first_byte(_):
            with catalog_proxy.record() as recorded:
                body = objects.s3.get_object(Bucket=objects.bucket, Key="key")["Body"]
            body.close()
            return recorded.for_requests()

        costs = [first_byte(each) for each in range(5)]
        assert min(cost.naming("key").round_trips for cost in costs) in (1, 2), costs
        assert not all(cost.writes() for cost in costs), costs


@pytest.mark.long
def test_a_huge_object_takes_more_transactions_and_no_larger_ones(cluster, catalog_proxy):
    objects = Objects(cluster)

    def costs(parts):
        upload = Upload(objects, "huge", parts)
        steps = {"complete": upload.complete,
                 "copy": lambda: objects.copy("copy", objects, "huge"),
                 "overwrite": lambda: objects.put("copy", KIB),
                 "delete": lambda: objects.delete("huge")}
        found = {}
        with catalog_proxy.record() as everything:
            for name, step in steps.items():
                with catalog_proxy.record() as recorded:
                    step()
                found[name] = recorded.for_requests().writes()
                if name == "copy":
                    assert number(cluster, "SELECT COUNT(*) FROM extents e JOIN versions v"
                                           " ON v.id = e.content") >= 2 * parts * EXTENTS_PER_PART
            wait_until(lambda: not cluster.query("SELECT 1 FROM unnamed_contents"), "the collector")
        found["destroy"] = everything.of("repaird").running("DELETE FROM extents")
        objects.delete("copy")
        return found

    small, large = costs(13), costs(52)  # 1,040 and 4,160 extents
    for name in small:
        assert_no_more_round_trips(small[name], large[name])
        assert max(map(bytes_sent, large[name])) < max(map(bytes_sent, small[name])) * 1.4 + 4 * KIB


def test_parts_cost_the_same_round_trips_whatever_their_size_and_number(cluster, catalog_proxy):
    objects = Objects(cluster)

    def costs(size, count):
        upload = Upload(objects, "key", count, size=10)
        objects.put("source", size)
        steps = [lambda: upload.put(1, bytes(size)),
                 lambda: objects.s3.upload_part_copy(
                     **upload.name, PartNumber=1,
                     CopySource={"Bucket": objects.bucket, "Key": "source"}),
                 upload.abort]
        for step in steps:
            with catalog_proxy.record() as recorded:
                step()
            yield recorded.for_requests().writes()

    for small, large in zip(list(costs(MIB, 2)), list(costs(4 * PART_BYTES, 100))):
        assert_no_more_round_trips(small, large)


def test_expiry_and_the_deletion_of_a_bucket_work_in_sets(cluster, catalog_proxy):
    s3 = cluster.s3()
    configure(cluster, "lifecycle.day", "100ms")
    configure(cluster, "lifecycle.interval", "200ms")

    def begin_uploads(bucket, count):
        for key in map(str, range(count)):
            name = {"Bucket": bucket, "Key": key}
            name["UploadId"] = s3.create_multipart_upload(**name)["UploadId"]
            s3.upload_part(**name, PartNumber=1, Body=b"part")

    def costs(count):
        bucket = cluster.bucket()
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
        begin_uploads(bucket, count)
        for key in range(count):
            s3.put_object(Bucket=bucket, Key=str(key), Body=b"body")
        with catalog_proxy.record() as expiry:
            s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [{
                "Status": "Enabled", "Filter": {}, "Expiration": {"Days": 1},
                "NoncurrentVersionExpiration": {"NoncurrentDays": 1},
                "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1}}]})
            wait_until(lambda: not cluster.query(
                "SELECT 1 FROM versions UNION ALL SELECT 1 FROM uploads"), "all to expire")
        s3.delete_bucket_lifecycle(Bucket=bucket)
        begin_uploads(bucket, count)
        with catalog_proxy.record() as deletion:
            s3.delete_bucket(Bucket=bucket)
        return (expiry.writes().running("DELETE FROM versions"),
                expiry.writes().running("DELETE FROM uploads"),
                deletion.writes().running("DELETE FROM uploads"))

    for small, large in zip(costs(2), costs(30)):
        assert_no_more_round_trips(small, large)


def test_the_end_of_a_lease_destroys_nothing_itself(make_proxied_cluster, catalog_proxy):
    cluster = make_proxied_cluster(**MANY_EXTENTS, gateways=2)
    objects = Objects(cluster)
    serials = itertools.count(1 << 30)

    def cost(count):
        keys = objects.fill(count, 200 * KIB)
        leases = wait_until(lambda: open_leases(cluster, "gateway2"), "a lease")
        cluster.kill("gateway2")
        for bucket, content in cluster.query("SELECT bucket, id FROM versions"):
            change_catalog(cluster, "INSERT INTO pins VALUES (?, ?, ?, ?)", leases[0],
                           next(serials), bucket, content)
        objects.delete(*keys)
        with catalog_proxy.record() as recorded:
            expire(cluster, leases)
        compact(cluster)
        assert not cluster.query("SELECT 1 FROM extents")
        cluster.start("gateway2")
        return recorded.writes().running("DELETE FROM pins")

    assert_no_more_round_trips(cost(1), cost(20))


def test_a_copy_and_the_deletion_of_its_source_share_a_commit(cluster, catalog_proxy):
    """The deletion's lookups are from before the copy, and show no other use of the extent."""
    objects = Objects(cluster)

    def copy(key):
        answer = cluster.request("PUT", f"/{objects.bucket}/copy-{key}",
                                 headers={"x-amz-copy-source": f"{objects.bucket}/{key}"})
        assert answer.status in (200, 404)
        return answer.status == 200

    def race():
        keys = objects.fill(24, KIB)
        catalog_proxy.round_trip_ms = 10  # so that writes gather
        with concurrent.futures.ThreadPoolExecutor(16) as pool:
            calls = {key: (pool.submit(copy, key),
                           pool.submit(cluster.request, "DELETE", f"/{objects.bucket}/{key}"))
                     for key in keys}
        catalog_proxy.round_trip_ms = 0

        assert {deletion.result().status for _, deletion in calls.values()} == {204}
        objects.bodies = {f"copy-{key}": objects.bodies[key] for key in keys
                          if calls[key][0].result()}
        return objects.bodies

    wait_until(race, "a copy to come before its source's deletion")
    assert_settled(cluster)
    objects.verify()


def test_an_unpin_stays_cheap_while_the_catalog_outgrows_its_plan(cluster, catalog_proxy):
    contents = 20000
    configure(cluster, "read.ahead", "256K")
    objects = Objects(cluster)
    objects.put("key", MIB)
    change_catalog(cluster, "ALTER TABLE contents SET (autovacuum_enabled = off); ANALYZE")
    change_catalog(cluster, "DELETE FROM lease_reads")  # so that every read is pinned

    def read():
        objects.read("key")
        wait_until(lambda: not cluster.query("SELECT 1 FROM pins"), "the pin to go")

    read()
    change_catalog(cluster, "INSERT INTO contents (bucket, id, key)"
                            " SELECT n, '', '' FROM generate_series(1, ?) AS n", contents)
    for _ in range(10):
        read()

    # Only ended connections are sure to count. A checkpoint may have read every row.
    cluster.kill("gateway", "repaird")
    wait_until(lambda: not cluster.query(
        "SELECT 1 FROM pg_stat_activity WHERE datname = current_database()"
        " AND backend_type = 'client backend' AND pid <> pg_backend_pid()"), "the connections")
    assert number(cluster, "SELECT idx_tup_fetch + seq_tup_read FROM pg_stat_user_tables"
                           " WHERE relname = 'contents'") < 3 * contents
