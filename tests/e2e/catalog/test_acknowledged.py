"""Every acknowledged change comes back after a lost catalog, however soon it is lost."""

import concurrent.futures
import datetime
import json
import re
import time

import pytest

from harness import ROOT, expect_error, wait_until
from harness.webhook import Webhook, queue
from healing import STILL, records
from recovery_support import (begin_upload, body_of, lose_catalog, picture, put_parts, recover,
                              stop_shipping)
from replication_support import add_remote, rule
from space_support import expire, held, open_leases

TOMORROW = datetime.datetime.now(datetime.timezone.utc) + datetime.timedelta(days=1)
TAGS = {"TagSet": [{"Key": "a", "Value": "b"}]}


def lacks_nothing(cluster):
    return not cluster.query("SELECT 1 FROM journal_outbox")


def journal_stripes_on_disks(cluster):
    return {record["stripe"] for path, in cluster.query("SELECT path FROM disks")
            for record in records(path) if record["stripe"].startswith("ff")}


def changes(cluster):
    """Makes each kind of change, and yields its operation's name once that is answered."""
    s3 = cluster.s3()
    bucket = {"Bucket": "locked"}
    key = {**bucket, "Key": "key"}

    def call(operation, **arguments):
        result = getattr(s3, re.sub("(?<!^)(?=[A-Z])", "_", operation).lower())(**arguments)
        yield operation
        return result

    yield from call("CreateBucket", **bucket, ObjectLockEnabledForBucket=True)
    yield from call("PutBucketVersioning", **bucket, VersioningConfiguration={"Status": "Enabled"})
    yield from call("PutObjectLockConfiguration", **bucket,
                    ObjectLockConfiguration={"ObjectLockEnabled": "Enabled"})
    yield from call("PutObject", **key, Body=b"with a version id")
    yield from call("CopyObject", **bucket, Key="copy", CopySource="locked/key")
    yield from call("PutObjectTagging", **key, Tagging=TAGS)
    yield from call("DeleteObjectTagging", **key)
    yield from call("PutObjectAcl", **key, ACL="public-read")
    yield from call("PutObjectLegalHold", **key, LegalHold={"Status": "ON"})
    yield from call("PutObjectRetention", **key,
                    Retention={"Mode": "GOVERNANCE", "RetainUntilDate": TOMORROW})
    yield from call("DeleteObject", **bucket, Key="copy")
    yield from call("DeleteObjects", **bucket, Delete={"Objects": [{"Key": "other"}]})

    for last in ("CompleteMultipartUpload", "AbortMultipartUpload"):
        created = yield from call("CreateMultipartUpload", **bucket, Key="parts")
        upload = {**bucket, "Key": "parts", "UploadId": created["UploadId"]}
        yield from call("UploadPartCopy", **upload, PartNumber=2, CopySource="locked/key")
        part = yield from call("UploadPart", **upload, PartNumber=1, Body=b"part")
        parts = {"MultipartUpload": {"Parts": [{"PartNumber": 1, "ETag": part["ETag"]}]}}
        yield from call(last, **upload, **(parts if last.startswith("Complete") else {}))

    yield from call("PutBucketAcl", **bucket, ACL="authenticated-read")
    add_remote(cluster, "away", None, url="http://127.0.0.1:1", key=cluster.key)
    yield "remote add"
    with Webhook() as hook:
        hook.add_to(cluster, "hook")
    yield "target add"
    yield from call("PutBucketNotificationConfiguration", **bucket, NotificationConfiguration={
        "QueueConfigurations": [queue("hook", ["s3:ObjectRestore:*"])]})
    settings = {
        "BucketReplication": {"ReplicationConfiguration": {
            "Role": "", "Rules": [rule("away", "copies")]}},
        "BucketTagging": {"Tagging": TAGS},
        "BucketPolicy": {"Policy": json.dumps({"Statement": [{
            "Effect": "Deny", "Principal": "*", "Action": "s3:GetObject",
            "Resource": "arn:aws:s3:::locked/secret"}]})},
        "BucketEncryption": {"ServerSideEncryptionConfiguration": {
            "Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}]}},
        "BucketCors": {"CORSConfiguration": {
            "CORSRules": [{"AllowedMethods": ["GET"], "AllowedOrigins": ["*"]}]}},
        "BucketWebsite": {"WebsiteConfiguration": {"IndexDocument": {"Suffix": "index.html"}}},
        "BucketOwnershipControls": {"OwnershipControls": {
            "Rules": [{"ObjectOwnership": "BucketOwnerPreferred"}]}},
        "PublicAccessBlock": {"PublicAccessBlockConfiguration": {"BlockPublicAcls": True}},
        "BucketLifecycleConfiguration": {"LifecycleConfiguration": {"Rules": [
            {"Status": "Enabled", "Filter": {"Prefix": "tmp/"}, "Expiration": {"Days": 1}}]}},
    }
    for name, arguments in settings.items():
        yield from call(f"Put{name}", **bucket, **arguments)
        yield from call(f"Delete{name.removesuffix('Configuration')}", **bucket)
    yield from call("CreateBucket", Bucket="brief")
    yield from call("DeleteBucket", Bucket="brief")

    for command in ("key create brief", "qos key brief --priority high", "key delete brief",
                    "bucket create brief", "bucket set-quota brief --size 1G",
                    "user set-quota brief --size 1G",
                    "bucket set-owner brief brief", "bucket set-layout brief raid1:3",
                    "bucket set-compression brief zstd",
                    "class set GLACIER --layout raid1:3", "class remove GLACIER",
                    "target set hook --secret=", "target remove hook --force",
                    "disk label 1 hdd", "config set scrub.rate 1M",
                    "config unset scrub.rate", "remote set away --rate 1M", "remote remove away"):
        cluster.storectl(*command.split())
        yield command


def test_the_journal_has_every_change_but_a_plain_put_before_its_answer(make_cluster):
    cluster = make_cluster(settings=STILL)
    stop_shipping(cluster)
    cluster.kill("repaird")
    segments = cluster.failpoint("gateway", "journal.stored", "fail 1000000")  # only counts
    made = set()
    for name in changes(cluster):
        # Recording may follow the answer, but only of segments that were stored before it.
        stored = segments.passes()
        wait_until(lambda: lacks_nothing(cluster), f"the journal to have {name}", 20)
        assert segments.passes() == stored, f"{name} was answered before the disks had it"
        made.add(name)

    table = (ROOT / "gateway/s3/route_table.c").read_text()
    writes = re.findall(r'\{"(\w+)", ON_\w+\((?:PUT|POST|DELETE),', table)
    assert set(writes) - made == {"PostObject", "RestoreObject"}  # which changes nothing

    cluster.s3().put_object(Bucket="brief", Key="plain", Body=b"in its manifest")
    assert not lacks_nothing(cluster)


def test_the_last_changes_come_back(make_cluster):
    cluster = make_cluster(settings=STILL)
    s3, bucket = cluster.s3(), cluster.bucket()
    for key in ("db", "deleted"):
        s3.put_object(Bucket=bucket, Key=key, Body=b"the only bytes")
    fired = cluster.create_key("fired")
    upload = begin_upload(s3, bucket, "joined")
    parts = put_parts(s3, upload)
    cluster.kill("repaird")

    failpoints = stop_shipping(cluster)
    s3.delete_object(Bucket=bucket, Key="deleted")
    s3.complete_multipart_upload(**upload, MultipartUpload=parts)
    cluster.storectl("key", "delete", "fired")
    s3.copy_object(Bucket=bucket, Key="db.bak", CopySource=f"{bucket}/db")
    s3.put_object(Bucket=bucket, Key="db", Body=b"new")
    before = picture(cluster)
    lose_catalog(cluster, failpoints)

    assert recover(cluster)["later_objects"] == 1
    cluster.up()
    assert body_of(cluster, bucket, "db.bak") == b"the only bytes"
    assert picture(cluster) == before
    with expect_error("InvalidAccessKeyId"):
        cluster.s3(fired).list_buckets()


@pytest.mark.parametrize("finder", ["nobody", "collect", "scrub"])
def test_a_change_whose_segment_was_never_recorded_comes_back(make_cluster, finder):
    """Invariant 5. Whoever finds that segment an orphan has the change shipped again first."""
    cluster = make_cluster(gateways=2, settings={**STILL, "collect.grace": "0s"})
    bucket = cluster.bucket()
    failpoints = stop_shipping(cluster) + [cluster.failpoint("gateway2", "journal.ship", "fail"),
                                           cluster.failpoint("gateway2", "journal.stored", "fail")]
    earlier = journal_stripes_on_disks(cluster)
    cluster.s3(gateway=2).put_bucket_tagging(Bucket=bucket, Tagging=TAGS)
    cluster.kill("gateway2")
    unrecorded = journal_stripes_on_disks(cluster) - earlier
    assert unrecorded and not lacks_nothing(cluster)

    if finder == "scrub":
        failpoints.append(cluster.failpoint("repaird", "collect.list", "fail"))
    if finder != "nobody":
        expire(cluster, open_leases(cluster, "gateway2"))
        if finder == "scrub":
            cluster.storectl("scrub", "--wait")
        wait_until(lambda: not unrecorded & journal_stripes_on_disks(cluster), "its deletion")
    lose_catalog(cluster, failpoints)

    recover(cluster)
    cluster.up()
    assert cluster.s3().get_bucket_tagging(Bucket=bucket)["TagSet"] == TAGS["TagSet"]


def test_a_segment_that_was_slow_to_store_answers_only_once_recorded(make_cluster):
    """Meanwhile a recovery may have read the disks without it."""
    cluster = make_cluster(settings=STILL)
    bucket = cluster.bucket()
    stop_shipping(cluster)

    with held(cluster, "gateway", "journal.stored", cluster.request, "DELETE",
              f"/{bucket}") as delete:
        time.sleep(2.6)  # a node's word for the catalog lasts 2.5 seconds
        cluster.failpoint("gateway", "catalog.commit", "fail")
    assert delete.result().status == 503


def test_an_unanswered_put_changes_no_version_id(make_cluster):
    cluster = make_cluster(gateways=2, settings=STILL)
    s3, bucket = cluster.s3(), cluster.bucket()
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    failpoints = stop_shipping(cluster) + [cluster.failpoint("gateway2", "journal.ship", "fail")]

    with concurrent.futures.ThreadPoolExecutor() as pool:
        with cluster.failpoint("gateway2", "upload.commit", "hold") as hold:
            cut = pool.submit(cluster.request, "PUT", f"/{bucket}/key", body=b"cut", gateway=2)
            hold.wait_reached()
            version = s3.put_object(Bucket=bucket, Key="key", Body=b"answered")["VersionId"]
            lose_catalog(cluster, failpoints)
        assert cut.exception()

    recover(cluster)
    cluster.up()
    assert s3.get_object(Bucket=bucket, Key="key", VersionId=version)["Body"].read() == b"answered"


@pytest.mark.sanitize
def test_without_a_journal_only_what_may_mend_the_cluster_succeeds(make_cluster):
    cluster = make_cluster(settings=STILL)
    bucket = cluster.bucket()
    cluster.s3().put_object(Bucket=bucket, Key="key", Body=b"")
    cluster.create_key("fired")
    cluster.kill(*cluster.zones)

    refusal = cluster.request("DELETE", f"/{bucket}/key")
    assert refusal.status == 503 and b"journal" in refusal.body
    assert "the journal cannot be written" in cluster.storectl(
        "key", "delete", "fired", expect=1).stderr
    assert "the journal cannot be written" in cluster.storectl(
        "config", "set", "repair.delay", "1m").stderr

    cluster.start(*cluster.zones)
    cluster.wait_journaled()
    assert cluster.request("DELETE", f"/{bucket}/key").status == 204


def test_a_checkpoint_that_fails_with_the_catalog_holds_off_no_other(make_cluster):
    cluster = make_cluster(settings=STILL)
    cluster.bucket()
    cluster.kill("repaird")

    with cluster.failpoint("gateway", "journal.checkpoint", "hold") as claimed:
        cluster.catalog.change("UPDATE journal SET requests = requests + 1")
        claimed.wait_reached()
        with cluster.failpoint("gateway", "catalog.commit", "fail"):
            claimed.clear()
            wait_until(lambda: "cannot write a checkpoint" in cluster.log("gateway"), "a failure")
            assert cluster.request("PUT", "/after-the-claim-was-to-be-dropped").status == 503
    wait_until(lambda: cluster.query("SELECT 1 FROM journal WHERE requests_served = requests"),
               "another checkpoint")
