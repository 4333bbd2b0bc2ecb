"""The rewrite job compresses what a bucket already holds, beside reads, copies and crashes."""

import pytest

from compression_support import (assert_ranges, bucket_row, compressing_bucket, mixed,
                                 put_in_parts, stored_size, text)
from harness import KIB, MIB, expect_error, random_bytes, wait_until
from healing import change_catalog
from recovery_support import (CUSTOMER_KEY, begin_upload, lose_catalog, picture, recover,
                              stop_shipping)
from space_support import ASKED, assert_settled, compact, expire, held, number, open_leases

SMALL_STRIPES = {**ASKED, "write.stripe_size": "1M"}
SHAPE = {"nodes_per_zone": 1, "layout": "rs:2+1", "settings": SMALL_STRIPES}
LARGE = 8 * MIB


@pytest.fixture(scope="module")
def quiet(make_module_cluster):
    return make_module_cluster(**SHAPE)


def compress(cluster, bucket):
    return cluster.json("bucket", "set-compression", bucket, "zstd", "--wait")


def seen_by_clients(cluster):
    return {name: value for name, value in picture(cluster).items() if name != "buckets"}


def live_bytes(cluster):
    return number(cluster, "SELECT live_bytes FROM totals")


def assert_nothing_is_left_over(cluster):
    assert_settled(cluster)
    assert not cluster.query("SELECT 1 FROM parts WHERE parent NOT IN (SELECT id FROM contents)"
                             " AND parent NOT IN (SELECT id FROM uploads)")
    assert number(cluster, "SELECT logical_bytes FROM totals") == number(
        cluster, "SELECT COALESCE(SUM(size), 0) FROM contents")


@pytest.mark.sanitize
def test_stored_versions_shrink_and_clients_see_no_change(quiet):
    s3, bucket = quiet.s3(), quiet.bucket()
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    for seed in range(20):
        s3.put_object(Bucket=bucket, Key=f"small-{seed % 5}", Body=text(9 * KIB, seed),
                      Tagging="a=b", ChecksumAlgorithm="CRC32")
    s3.delete_object(Bucket=bucket, Key="small-0")
    s3.put_object(Bucket=bucket, Key="noise", Body=random_bytes(2 * MIB))
    s3.put_object(Bucket=bucket, Key="sealed", Body=text(9 * KIB), **CUSTOMER_KEY)
    s3.put_object(Bucket=bucket, Key="cold", Body=text(9 * KIB, 99), StorageClass="STANDARD_IA")
    parts = [mixed(5 * MIB, 1), text(KIB)]
    put_in_parts(s3, bucket, "parts", parts)
    zeros = put_in_parts(s3, bucket, "zeros", [bytes(5 * MIB), bytes(KIB)])
    seen, before = seen_by_clients(quiet), live_bytes(quiet)

    saved = compress(quiet, bucket)["saved_bytes"]
    assert seen_by_clients(quiet) == seen
    assert stored_size(quiet, bucket, "noise") == 2 * MIB
    assert max(stored_size(quiet, bucket, key) for key in ("small-1", "cold", "zeros")) < 4 * KIB
    assert_ranges(s3, bucket, "parts", b"".join(parts), edges=[5 * MIB], count=10)
    assert s3.get_object(Bucket=bucket, Key="parts", PartNumber=2)["Body"].read() == parts[1]
    compact(quiet)
    assert before - live_bytes(quiet) == saved > 6 * MIB

    s3.delete_object(Bucket=bucket, Key="zeros", VersionId=zeros["VersionId"])
    assert_nothing_is_left_over(quiet)


def test_copies_go_on_sharing(quiet):
    s3, bucket, plain = quiet.s3(), quiet.bucket(), quiet.bucket()
    compact(quiet)
    before = live_bytes(quiet)
    bodies = {"small": text(100 * KIB), "large": text(3 * MIB)}
    for key, body in bodies.items():
        put_in_parts(s3, bucket, key, [body])
        for target, name in (bucket, f"{key}-1"), (bucket, f"{key}-2"), (plain, key):
            s3.copy_object(Bucket=target, Key=name, CopySource=f"{bucket}/{key}")

    compress(quiet, bucket)
    compact(quiet)
    assert live_bytes(quiet) - before == sum(
        len(body) + stored_size(quiet, bucket, key) for key, body in bodies.items())
    for key, body in bodies.items():
        s3.delete_object(Bucket=bucket, Key=key)
        assert stored_size(quiet, bucket, f"{key}-2") < len(body) / 3
        for target, name in (bucket, f"{key}-2"), (plain, key):
            assert_ranges(s3, target, name, body, count=3)


@pytest.mark.parametrize("size", [9 * KIB, 2 * MIB])
def test_what_changes_meanwhile_wins(quiet, size):
    s3, bucket = quiet.s3(), quiet.bucket()
    for seed, key in enumerate(("a-replaced", "deleted", "tagged")):
        s3.put_object(Bucket=bucket, Key=key, Body=text(size, seed))
    tags = [{"Key": "a", "Value": "b"}]

    with held(quiet, "repaird", "recompress.written", compress, quiet, bucket):
        s3.put_object(Bucket=bucket, Key="a-replaced", Body=b"new")
        s3.delete_object(Bucket=bucket, Key="deleted")
        s3.put_object_tagging(Bucket=bucket, Key="tagged", Tagging={"TagSet": tags})
        s3.copy_object(Bucket=bucket, Key="a-copy", CopySource=f"{bucket}/tagged")

    assert s3.get_object(Bucket=bucket, Key="a-replaced")["Body"].read() == b"new"
    with expect_error("NoSuchKey"):
        s3.get_object(Bucket=bucket, Key="deleted")
    assert s3.get_object_tagging(Bucket=bucket, Key="tagged")["TagSet"] == tags
    assert_ranges(s3, bucket, "a-copy", text(size, 2), count=2)
    assert bucket_row(quiet, bucket)["saved_bytes"] == 2 * (
        size - stored_size(quiet, bucket, "a-copy")) > size
    assert_nothing_is_left_over(quiet)


@pytest.mark.long
def test_a_version_that_changes_its_class_meanwhile_is_done_again(quiet):
    s3, bucket = quiet.s3(), quiet.bucket()
    s3.put_object(Bucket=bucket, Key="k", Body=text(200 * KIB))
    quiet.storectl("config", "set", "lifecycle.interval", "1s")
    with held(quiet, "repaird", "recompress.written", compress, quiet, bucket):
        s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [{
            "Status": "Enabled", "Filter": {},
            "Transitions": [{"Days": 0, "StorageClass": "GLACIER"}]}]})
        wait_until(lambda: s3.head_object(Bucket=bucket, Key="k").get("StorageClass") == "GLACIER",
                   "the transition")
    assert stored_size(quiet, bucket, "k") < 100 * KIB
    assert_ranges(s3, bucket, "k", text(200 * KIB), count=2)


@pytest.mark.long
def test_a_version_without_room_for_both_forms_is_passed_over(make_cluster):
    cluster = make_cluster(**SHAPE, disk_size="96M")
    s3, bucket = cluster.s3(), cluster.bucket()
    letters = random_bytes(90 * MIB, 1).translate(bytes(range(64)) * 4)  # they shrink by a quarter
    s3.put_object(Bucket=bucket, Key="large", Body=letters)
    s3.put_object(Bucket=bucket, Key="small", Body=text(KIB))
    compress(cluster, bucket)
    assert f"{bucket}/large stays uncompressed: the disks have too" in cluster.log("repaird")
    assert stored_size(cluster, bucket, "small") < KIB


@pytest.mark.long
def test_a_read_in_progress_finishes_on_the_old_bytes(make_cluster):
    cluster = make_cluster(**SHAPE)
    s3, bucket, body = cluster.s3(), cluster.bucket(), text(64 * MIB)
    s3.put_object(Bucket=bucket, Key="k", Body=body)
    stream = s3.get_object(Bucket=bucket, Key="k")["Body"]
    start = stream.read(KIB)

    assert compress(cluster, bucket)["saved_bytes"] > 32 * MIB
    cluster.storectl("compact", "--wait")
    assert live_bytes(cluster) > len(body)
    assert start + stream.read() == body


def test_recovery_brings_back_compressed_objects_and_parts(make_cluster):
    cluster = make_cluster(**SHAPE)
    s3, rewritten, bucket = cluster.s3(), cluster.bucket(), compressing_bucket(cluster)
    s3.put_object(Bucket=rewritten, Key="k", Body=text(2 * MIB))
    compress(cluster, rewritten)
    compact(cluster)  # or its checkpoint could take in the last PUTs
    put_in_parts(s3, bucket, "parts", [text(MIB)])
    upload = begin_upload(s3, bucket, "open")
    etag = s3.upload_part(**upload, PartNumber=1, Body=text(MIB, 1))["ETag"]

    failpoints = stop_shipping(cluster)
    s3.put_object(Bucket=bucket, Key="small", Body=text(KIB))
    s3.put_object(Bucket=bucket, Key="large", Body=mixed(3 * MIB, 1))
    seen = picture(cluster)
    lose_catalog(cluster, failpoints)
    assert recover(cluster)["later_objects"] == 2
    cluster.up()
    assert picture(cluster) == seen

    s3 = cluster.s3()
    s3.complete_multipart_upload(**upload,
                                 MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": etag}]})
    assert_ranges(s3, bucket, "open", text(MIB, 1), count=3)


@pytest.mark.long
def test_recovery_does_not_publish_a_put_again_that_has_been_compressed(make_cluster):
    """The PUT's stripe is made a stray, as an abandoned first coding is."""
    cluster = make_cluster(**{**SHAPE, "settings": {**SMALL_STRIPES, "collect.grace": "1h"}})
    s3, bucket = cluster.s3(), cluster.bucket()
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    s3.put_object(Bucket=bucket, Key="k", Body=text(9 * KIB))
    (stripe,), = cluster.query("SELECT stripe FROM extents")
    compress(cluster, bucket)
    wait_until(lambda: cluster.query("SELECT 1 FROM garbage WHERE stripe = ?", stripe), "garbage")
    change_catalog(cluster, "DELETE FROM garbage WHERE stripe = ?", stripe)
    for _ in range(2):  # the first may have begun before that change
        before = cluster.query("SELECT checkpoint_at FROM journal")
        change_catalog(cluster, "UPDATE journal SET requests = requests + 1")
        wait_until(lambda b=before: cluster.query("SELECT checkpoint_at FROM journal") != b,
                   "a checkpoint")

    lose_catalog(cluster)
    recover(cluster)
    cluster.up()
    assert len(cluster.s3().list_object_versions(Bucket=bucket)["Versions"]) == 1


def test_a_damaged_frame_or_index_is_an_error(quiet):
    """The extent is moved by a byte, as no checksum of the stripe can notice."""
    s3, bucket = quiet.s3(), compressing_bucket(quiet)
    s3.put_object(Bucket=bucket, Key="k", Body=text(MIB))
    shift = ("UPDATE extents SET content_offset = content_offset + ? WHERE bucket ="
             " (SELECT id FROM buckets WHERE name = ?)")
    change_catalog(quiet, shift, -1, bucket)
    for span in "0-9", "300000-300009":
        with expect_error("InternalError", 500):
            s3.get_object(Bucket=bucket, Key="k", Range=f"bytes={span}")
    change_catalog(quiet, shift, 1, bucket)
    assert_ranges(s3, bucket, "k", text(MIB), count=2)


@pytest.mark.long
@pytest.mark.parametrize("point", ["written", "appended", "switched"])
def test_a_crash_loses_and_leaks_nothing(make_cluster, point):
    cluster = make_cluster(**SHAPE)
    s3, bucket = cluster.s3(), cluster.bucket()
    put_in_parts(s3, bucket, "large", [text(LARGE), text(KIB)])
    s3.copy_object(Bucket=bucket, Key="large-copy", CopySource=f"{bucket}/large")
    s3.put_object(Bucket=bucket, Key="small", Body=text(9 * KIB))
    seen, leases = seen_by_clients(cluster), open_leases(cluster, "repaird")

    cluster.storectl("bucket", "set-compression", bucket, "zstd")
    with cluster.failpoint("repaird", f"recompress.{point}", "kill"):
        cluster.storectl("compact")
        cluster.wait_exit("repaird")
    assert seen_by_clients(cluster) == seen
    cluster.start("repaird")
    expire(cluster, leases)
    assert_nothing_is_left_over(cluster)
    assert seen_by_clients(cluster) == seen
    assert bucket_row(cluster, bucket)["saved_bytes"] > LARGE


@pytest.mark.long
def test_it_waits_out_an_outage_in_which_clients_go_on(make_cluster):
    cluster = make_cluster(settings={"collect.grace": "0s"})
    s3, bucket = cluster.s3(), cluster.bucket()
    s3.put_object(Bucket=bucket, Key="old", Body=text(MIB))
    cluster.kill("z2")
    cluster.wait_status(lambda status: status["health"] != "ok")
    refusal = cluster.storectl("bucket", "set-compression", bucket, "zstd", "--wait", expect=1)
    assert "too few disks" in refusal.stderr

    s3.put_object(Bucket=bucket, Key="new", Body=mixed(3 * MIB, 1))
    assert_ranges(s3, bucket, "new", mixed(3 * MIB, 1))
    assert stored_size(cluster, bucket, "old") == MIB
    cluster.start("z2")
    cluster.wait_status(lambda _: stored_size(cluster, bucket, "old") < MIB / 3)
    cluster.kill("z1")
    assert_ranges(s3, bucket, "old", text(MIB))
