"""Replication to a store that gives its own version ids: here a cluster that hides what it is,
and in ../minio/ a real MinIO."""

import datetime

import pytest

from harness import MIB, random_bytes
from harness.clients import s3_client
from replication_support import (CUSTOMER_KEY, SMALL, add_remote, catch_up, disguise, put_in_parts,
                                 rule, set_rules, snapshot, status_of, versioned_bucket,
                                 wait_for_link)

CHOSEN = {"Key": "send", "Value": "yes"}


@pytest.fixture(scope="module")
def sites(make_module_cluster):
    return make_module_cluster(**SMALL), make_module_cluster(**SMALL)


def contents(s3, bucket):
    """Without what each store decides for itself."""
    own = ("VersionId", "LastModified", "ServerSideEncryption")
    return [{name: value for name, value in each.items() if name not in own}
            for each in snapshot(s3, bucket) if not each["Key"].startswith("sse-c")]


def check_replication_to(cluster, url, key):
    s3, there = cluster.s3(https=True), s3_client(url, key, None)
    bucket = versioned_bucket(s3, "photos", lock=True)
    today = datetime.datetime.now(datetime.timezone.utc).replace(microsecond=0)
    add_remote(cluster, "other", None, url=url, key=key)

    def put(name, body=b"body", **options):
        return s3.put_object(Bucket=bucket, Key=name, Body=body, **options)["VersionId"]

    def replicate(*options, expect=0):
        return cluster.json("replicate", bucket, "other/copies", *options, expect=expect)

    ids = [put("history", b"%d" % number) for number in range(40)]
    put("sp ace+%41&?#é", ContentType="text/x", Metadata={"colour": "dark  red"}, Tagging="a=b+c")
    put_in_parts(s3, bucket, "parts", [random_bytes(5 * MIB), b"end"], Tagging="a=1")
    put("locked", ObjectLockMode="GOVERNANCE", ObjectLockLegalHoldStatus="ON",
        ObjectLockRetainUntilDate=today + datetime.timedelta(days=2))
    with cluster.failpoint("repaird", "replication.page", "hold"):
        replicate("--deletes")
        put("history", b"newest")
    catch_up(bucket, cluster)
    assert contents(there, "copies") == contents(s3, bucket)

    put("streamed", random_bytes(MIB))
    put("empty", b"")
    s3.delete_object(Bucket=bucket, Key="empty")
    s3.delete_object(Bucket=bucket, Key="history", VersionId=ids[3])
    s3.put_object_tagging(Bucket=bucket, Key="history", VersionId=ids[0],
                          Tagging={"TagSet": [{"Key": "k", "Value": "v"}]})
    s3.delete_object_tagging(Bucket=bucket, Key="parts")
    s3.put_object_legal_hold(Bucket=bucket, Key="locked", LegalHold={"Status": "OFF"})
    s3.put_object_retention(Bucket=bucket, Key="locked", BypassGovernanceRetention=True, Retention={
        "Mode": "GOVERNANCE", "RetainUntilDate": today + datetime.timedelta(days=1)})
    assert replicate("--verify")["pass"]["differing"] == 0
    assert contents(there, "copies") == contents(s3, bucket)

    oldest = there.list_object_versions(Bucket="copies", Prefix="history")["Versions"][-1]
    there.delete_object(Bucket="copies", Key="history", VersionId=oldest["VersionId"])
    there.put_object_tagging(Bucket="copies", Key="streamed",
                             Tagging={"TagSet": [{"Key": "k", "Value": "v"}]})
    assert replicate("--mend")["pass"]["mended"] == 2
    assert there.get_object(Bucket="copies", Key="history")["Body"].read() == b"newest"
    assert len(there.list_object_versions(Bucket="copies", Prefix="history")["Versions"]) == 40
    assert there.get_object_tagging(Bucket="copies", Key="streamed")["TagSet"] == []

    put("sse-c", **CUSTOMER_KEY)
    link = replicate("--wait", expect=1)
    assert link["state"] == "incomplete" and "SSE-C" in link["pass"]["finding"]
    assert status_of(s3, bucket, "sse-c", **CUSTOMER_KEY) == "FAILED"


def test_versions_arrive_in_order_with_their_tags_and_locks(sites):
    cluster, other = sites
    with disguise(other.endpoint()) as url:
        check_replication_to(cluster, url, other.create_key())


@pytest.mark.parametrize("fault", ["old-refused", "newest-refused", "one-503"])
def test_the_newest_ends_on_top_when_tags_choose_an_older_version(sites, fault):
    cluster, other = sites
    s3, bucket, statuses = cluster.s3(), versioned_bucket(cluster.s3()), []
    versioned_bucket(other.s3(), bucket)
    with disguise(other.endpoint(), statuses=statuses) as url:
        add_remote(cluster, fault, other, url=url)
        set_rules(s3, bucket, rule(fault, bucket, Filter={"Tag": CHOSEN},
                                   DeleteMarkerReplication={"Status": "Disabled"}))
        old = s3.put_object(Bucket=bucket, Key="k", Body=bytes(10))["VersionId"]
        s3.put_object(Bucket=bucket, Key="k", Body=bytes(100), Tagging="send=yes")
        catch_up(bucket, cluster)

        if fault == "one-503":
            cluster.storectl("remote", "set", fault, "--rate", "1G")  # it forgets what it knew
            statuses.append(503)
        else:
            other.storectl("bucket", "set-quota", bucket, "--size",
                           "105" if fault == "old-refused" else "150")
        s3.put_object_tagging(Bucket=bucket, Key="k", VersionId=old, Tagging={"TagSet": [CHOSEN]})
        wait_for_link(cluster, bucket, lambda link: link["failing"] or not link["backlog"])
        other.storectl("bucket", "set-quota", bucket, "--size", "0")
        cluster.storectl("replicate", bucket, "--wait")
    assert not statuses
    assert contents(other.s3(), bucket) == contents(s3, bucket)
