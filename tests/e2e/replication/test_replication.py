"""Replication between two clusters, over HTTPS."""

import concurrent.futures
import datetime
import json

import pytest

from harness import KIB, MIB, expect_error, random_bytes, unique_name, wait_until
from harness.vault import Vault
from harness.webhook import Webhook, histories, notify, queue
from replication_support import (CUSTOMER_KEY, SMALL, add_remote, catch_up, links, listed,
                                 put_in_parts, rule, set_rules, snapshot, status_of,
                                 versioned_bucket, wait_for_link)

ON, OFF = {"Status": "Enabled"}, {"Status": "Disabled"}
ODD_KEYS = ("a//b/../c", "sp ace+%41&?#é😀", "/lead", "end/", "x" * 1024)
TEXT = b"a line of a log, much like the others\n" * 9000
FIVE_MIB = (TEXT * 16)[:5 * MIB]


@pytest.fixture(scope="module")
def sites(make_module_cluster):
    """Two clusters that share a KMS, and know each other as `a` and `b`."""
    with Vault() as vault:
        vault.create_key("usual")
        a, b = (make_module_cluster(settings=vault.settings(default_key="usual"), **SMALL)
                for _ in range(2))
        add_remote(a, "b", b)
        add_remote(b, "a", a)
        yield a, b


@pytest.fixture
def webhook():
    with Webhook() as started:
        yield started


def in_days(days):
    now = datetime.datetime.now(datetime.timezone.utc)
    return (now + datetime.timedelta(days=days)).replace(microsecond=0)


def tag(s3, bucket, key, **tags):
    s3.put_object_tagging(Bucket=bucket, Key=key, Tagging={
        "TagSet": [{"Key": name, "Value": value} for name, value in tags.items()]})


def keys(s3, bucket):
    return sorted(entry["Key"] for entry in listed(s3, bucket))


def replicate(cluster, bucket, remote, *options, **settings):
    return cluster.json("replicate", bucket, f"{remote}/{bucket}", *options, **settings)


def write_all_kinds(s3, bucket, prefix):
    def put(key, body=b"body", **options):
        s3.put_object(Bucket=bucket, Key=key + prefix, Body=body, **options)

    put("empty", b"")
    put("described", ContentType="text/x; a=b", CacheControl="no-cache", ContentEncoding="gzip",
        Metadata={"colour": "dark  red", "none": ""}, Tagging="a=1&b+c=%26%C3%A9",
        ChecksumAlgorithm="SHA256", ServerSideEncryption="AES256")
    put("streamed", random_bytes(700 * KIB, 1))
    put("text", TEXT)
    put("cold", StorageClass="STANDARD_IA")
    put("sse-c", random_bytes(200 * KIB, 2), ChecksumAlgorithm="CRC32", **CUSTOMER_KEY)
    put("sse-c-empty", b"", **CUSTOMER_KEY)
    put("kms", TEXT, ServerSideEncryption="aws:kms")
    for body in (b"one", b"two"):
        put("history", body)
        s3.delete_object(Bucket=bucket, Key="history" + prefix)


@pytest.mark.sanitize
def test_every_kind_of_version_arrives_as_it_is(sites):
    a, b = sites
    s3, bucket = a.s3(https=True), a.bucket()
    a.storectl("bucket", "set-compression", bucket, "zstd")
    s3.put_object(Bucket=bucket, Key="history-old", Body=b"from before versioning")
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration=ON)
    write_all_kinds(s3, bucket, "-old")
    put_in_parts(s3, bucket, "parts", [FIVE_MIB, b"end"], checksum=True, Tagging="a=1")

    replicate(a, bucket, "b", "--wait")
    write_all_kinds(s3, bucket, "-new")
    put_in_parts(s3, bucket, "sse-c-parts", [FIVE_MIB + b"x", b"end"], True, customer_key=True)
    put_in_parts(s3, bucket, "kms-parts", [FIVE_MIB, TEXT], ServerSideEncryption="aws:kms")
    put_in_parts(s3, bucket, "one-empty-part", [b""])
    for key in ODD_KEYS:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/parts")
    tag(s3, bucket, "described-old", later="<&>")
    s3.delete_object_tagging(Bucket=bucket, Key="parts")
    catch_up(bucket, a)

    assert snapshot(b.s3(https=True), bucket) == snapshot(s3, bucket)
    saved = {each["name"]: each["saved_bytes"] for each in a.json("bucket", "list")}
    assert saved[bucket] > 9 * MIB
    assert status_of(s3, bucket, "copy") == "COMPLETED"
    assert status_of(b.s3(), bucket, "copy") == "REPLICA"
    verified = replicate(a, bucket, "b", "--verify")["pass"]
    assert (verified["keys"], verified["differing"]) == (len(set(keys(s3, bucket))), 0)


@pytest.mark.sanitize
def test_sites_that_wrote_apart_end_alike_and_fall_silent(sites):
    a, b = sites
    bucket = versioned_bucket(a.s3(), lock=True)
    replicate(a, bucket, "b")
    replicate(b, bucket, "a")
    for key in ("tags", "lock", "hold", "deleted"):
        a.s3().put_object(Bucket=bucket, Key=key, Body=b"first")
    catch_up(bucket, a, b)

    def retain(s3, days):
        s3.put_object_retention(Bucket=bucket, Key="lock",
                                Retention={"Mode": "COMPLIANCE", "RetainUntilDate": in_days(days)})

    with a.failpoint("repaird", "feed.sending", "hold"), \
            b.failpoint("repaird", "feed.sending", "hold"):
        for number, site in enumerate([a, b, a, b]):
            site.s3().put_object(Bucket=bucket, Key="both", Body=b"%d" % number)
            tag(site.s3(), bucket, "tags", by=str(number))
        retain(a.s3(), 2)
        retain(b.s3(), 1)
        b.s3().put_object_legal_hold(Bucket=bucket, Key="hold", LegalHold={"Status": "ON"})
        b.s3().delete_object(Bucket=bucket, Key="deleted")
        assert status_of(a.s3(), bucket, "both") == status_of(a.s3(), bucket, "tags") == "PENDING"
    catch_up(bucket, a, b)

    found = snapshot(a.s3(), bucket)
    assert found == snapshot(b.s3(), bucket)
    latest = {each["Key"]: each for each in found if each["IsLatest"]}
    assert a.s3().get_object(Bucket=bucket, Key="both")["Body"].read() == b"3"
    assert latest["tags"]["tags"] == [("by", "3")] and "ETag" not in latest["deleted"]
    assert latest["lock"]["ObjectLockRetainUntilDate"] > in_days(1.5)
    assert latest["hold"]["ObjectLockLegalHoldStatus"] == "ON"
    assert {status_of(a.s3(), bucket, key) for key in ("tags", "lock", "hold")} == {"COMPLETED"}
    assert [link["backlog"] for site in sites for link in links(site, bucket)] == [0, 0]


def test_a_version_is_deleted_there_only_if_that_was_asked_for_before(sites):
    a, b = sites
    s3, bucket = a.s3(), versioned_bucket(a.s3())
    replicate(a, bucket, "b")
    ids = {key: s3.put_object(Bucket=bucket, Key=key)["VersionId"] for key in "xyz"}
    catch_up(bucket, a)

    s3.delete_object(Bucket=bucket, Key="x", VersionId=ids["x"])
    with a.failpoint("repaird", "feed.sending", "hold"):
        s3.delete_object(Bucket=bucket, Key="y", VersionId=ids["y"])
        assert replicate(a, bucket, "b", "--deletes")["deletes"]
    s3.delete_object(Bucket=bucket, Key="z", VersionId=ids["z"])
    catch_up(bucket, a)
    assert keys(b.s3(), bucket) == ["x", "y"]


def test_a_deletion_that_a_rule_kept_back_stays_back_when_that_rule_goes(sites):
    a, b = sites
    s3, bucket = a.s3(), versioned_bucket(a.s3())
    versioned_bucket(b.s3(), bucket)

    def put_rules(**deletes):
        rules = "".join(
            f"<Rule><Status>Enabled</Status><Priority>{len(prefix)}</Priority>"
            f"<Filter><Prefix>{prefix}</Prefix></Filter>"
            "<DeleteMarkerReplication><Status>Enabled</Status></DeleteMarkerReplication>"
            f"<DeleteReplication><Status>{status}</Status></DeleteReplication>"
            f"<Destination><Bucket>arn:stripestore:s3:b::{bucket}</Bucket></Destination></Rule>"
            for prefix, status in deletes.items())
        body = f"<ReplicationConfiguration><Role/>{rules}</ReplicationConfiguration>"
        assert a.request("PUT", f"/{bucket}?replication", body=body.encode()).status == 200

    put_rules(k="Enabled", kept="Disabled", other="Enabled")
    ids = {key: s3.put_object(Bucket=bucket, Key=key)["VersionId"] for key in ("kept", "other")}
    catch_up(bucket, a)
    with a.failpoint("repaird", "feed.sending", "hold"):
        for key, version in ids.items():
            s3.delete_object(Bucket=bucket, Key=key, VersionId=version)
        put_rules(k="Enabled", other="Enabled")
    catch_up(bucket, a)
    assert keys(b.s3(), bucket) == ["kept"]


def test_another_null_version_there_is_neither_changed_nor_deleted(sites):
    a, b = sites
    s3, bucket = a.s3(), unique_name()
    for site in sites:
        site.s3().create_bucket(Bucket=bucket)
    for key in ("copied", "own"):
        s3.put_object(Bucket=bucket, Key=key, Body=b"of a")
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Suspended"})
    for key in ("copied-marker", "own-marker"):
        s3.delete_object(Bucket=bucket, Key=key)
    for key in ("own", "own-marker"):
        b.s3().put_object(Bucket=bucket, Key=key, Body=b"of b")
    before = snapshot(b.s3(), bucket)
    replicate(a, bucket, "b", "--deletes", "--wait")

    for key in ("copied", "own"):
        tag(s3, bucket, key, changed="at a")
    catch_up(bucket, a)
    assert [each.get("tags") for each in snapshot(b.s3(), bucket)] == [
        [("changed", "at a")], [], [], None]
    for key in keys(s3, bucket):
        s3.delete_object(Bucket=bucket, Key=key, VersionId="null")
    catch_up(bucket, a)
    assert snapshot(b.s3(), bucket) == before


def test_filters_and_priorities_choose_for_each_destination(sites):
    a, b = sites
    s3, bucket = a.s3(), versioned_bucket(a.s3())
    logs, red = versioned_bucket(b.s3()), versioned_bucket(b.s3())
    s3.put_object(Bucket=bucket, Key="logs/before")
    rules = [rule("b", logs, ID="all", Priority=1, Filter={"Prefix": "logs/"}),
             rule("b", logs, ID="kept", Priority=2, Filter={"Prefix": "logs/kept"},
                  DeleteMarkerReplication=OFF),
             rule("b", red, ID="red", Priority=3, DeleteMarkerReplication=OFF, Filter={
                 "And": {"Prefix": "l", "Tags": [{"Key": "colour", "Value": "red"}]}}),
             rule("b", red, ID="off", Priority=4, Status="Disabled")]
    set_rules(s3, bucket, *rules)
    assert s3.get_bucket_replication(Bucket=bucket)["ReplicationConfiguration"]["Rules"] == rules

    for key in ("logs/1", "logs/kept", "lamp", "other"):
        colour = "blue" if key == "logs/kept" else "red"
        s3.put_object(Bucket=bucket, Key=key, Tagging=f"colour={colour}")
    s3.put_object(Bucket=bucket, Key="logs/kms", ServerSideEncryption="aws:kms")
    for key in ("logs/1", "logs/kept"):
        s3.delete_object(Bucket=bucket, Key=key)
    catch_up(bucket, a)
    assert keys(b.s3(), logs) == ["logs/1", "logs/1", "logs/kept"]
    assert keys(b.s3(), red) == ["lamp", "logs/1"]
    assert [status_of(s3, bucket, key) for key in ("lamp", "other", "logs/before", "logs/kms")] == [
        "COMPLETED", None, None, None]

    with expect_error("InvalidBucketState", 409):
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Suspended"})
    assert "is replicated to it" in a.storectl("remote", "remove", "b", expect=1).stderr
    s3.delete_bucket_replication(Bucket=bucket)
    with expect_error("ReplicationConfigurationNotFoundError", 404):
        s3.get_bucket_replication(Bucket=bucket)
    assert not links(a, bucket)


def test_what_would_not_be_honoured_is_refused(sites):
    a, b = sites
    s3, bucket = a.s3(), versioned_bucket(a.s3())
    there = versioned_bucket(b.s3())
    good = rule("b", there)
    add_remote(a, "self", a)
    add_remote(a, "as-user", b, key=(user := b.create_key()))
    owned = versioned_bucket(b.s3(user))

    def to(**more):
        return good | {"Destination": good["Destination"] | more}

    for code, cause, *rules in [
        ("InvalidArgument", "ARN", to(Bucket=f"arn:aws:s3:::{there}")),
        ("InvalidRequest", "no remote", rule("nowhere", there)),
        ("InvalidRequest", "no bucket", rule("b", unique_name())),
        ("InvalidRequest", "versioning", rule("b", b.bucket())),
        ("InvalidRequest", "itself", rule("self", bucket)),
        ("InvalidRequest", "admin key", rule("as-user", owned)),
        ("InvalidRequest", "priority", good | {"Priority": 1}, good | {"Priority": 1}),
        ("InvalidRequest", "overlapping", good, good),
        ("InvalidArgument", "ID", good | {"ID": "x"}, good | {"ID": "x"}),
        ("InvalidRequest", "Tag", good | {"Filter": {"Tag": {"Key": "k", "Value": "v"}}}),
        ("InvalidRequest", "DeleteMarker", {"Status": "Enabled", "Filter": {},
                                            "Destination": good["Destination"]}),
        ("MalformedXML", "Status", good | {"Status": "enabled"}),
        ("MalformedXML", "not both", good | {"Prefix": "p"}),
        ("NotImplemented", "Time Control", to(ReplicationTime=ON | {"Time": {"Minutes": 15}})),
        ("NotImplemented", "keeps its key", to(EncryptionConfiguration={"ReplicaKmsKeyID": "k"})),
        ("NotImplemented", "owns", to(AccessControlTranslation={"Owner": "Destination"})),
    ]:
        with expect_error(code) as caught:
            set_rules(s3, bucket, *rules)
        assert cause in str(caught.value)
    for source, cause in [(a.bucket(), "Versioning"), (versioned_bucket(s3, lock=True), "lock")]:
        with expect_error("InvalidRequest") as caught:
            set_rules(s3, source, good)
        assert cause in str(caught.value)
    assert not links(a, bucket)


def test_a_bucket_has_so_many_rules_and_destinations(sites):
    a, b = sites
    s3, bucket = a.s3(), versioned_bucket(a.s3())
    there = [versioned_bucket(b.s3()) for _ in range(9)]

    def rules(count, destinations):
        return [rule("b", there[number % destinations], Priority=number) for number in range(count)]

    set_rules(s3, bucket, *rules(1000, 8))
    with expect_error("MalformedXML"):
        set_rules(s3, bucket, *rules(1001, 8))
    with expect_error("InvalidRequest"):
        set_rules(s3, bucket, *rules(9, 9))
    s3.delete_bucket_replication(Bucket=bucket)


def test_an_owner_uses_a_remote_only_as_far_as_a_policy_allows(sites, tmp_path):
    a, b = sites
    user = unique_name("user")
    key = a.create_key(user)
    s3 = a.s3(key)
    bucket, allowed, other = map(versioned_bucket, (s3, b.s3(), b.s3()))
    with expect_error("AccessDenied", 403):
        set_rules(s3, bucket, rule("b", allowed))

    (tmp_path / "policy").write_text(json.dumps({"Version": "2012-10-17", "Statement": [{
        "Effect": "Allow", "Action": "admin:UseRemote",
        "Resource": f"arn:stripestore:s3:b::{allowed}"}, {
        "Effect": "Allow", "Action": "admin:SetReplication", "Resource": "*"}]}))
    a.storectl("policy", "create", user, tmp_path / "policy")
    a.storectl("policy", "attach", user, user)
    with expect_error("AccessDenied", 403):
        set_rules(s3, bucket, rule("b", allowed, Priority=1), rule("b", other, Priority=2))
    set_rules(s3, bucket, rule("b", allowed))

    document = a.request("GET", f"/{bucket}?replication", key).body
    deleting = document.replace(
        b"</Rule>", b"<DeleteReplication><Status>Enabled</Status></DeleteReplication></Rule>")
    assert a.request("PUT", f"/{bucket}?replication", key, body=deleting).status == 403
    assert a.request("PUT", f"/{bucket}?replication", body=deleting).status == 200
    for there, right, *options in [(other, "UseRemote"), (allowed, "ReplicateDeletes", "--deletes"),
                                   (allowed, "ReplicateDeletes", "--prefix", "")]:
        refusal = a.storectl("replicate", bucket, f"b/{there}", *options, key=key, expect=1)
        assert f"admin:{right}" in refusal.stderr


def test_verify_finds_what_differs_and_mend_sends_it(sites):
    a, b = sites
    s3, bucket = a.s3(), versioned_bucket(a.s3())
    ids = {key: s3.put_object(Bucket=bucket, Key=key, Body=b"x")["VersionId"] for key in "abc"}
    ids["c"] = s3.delete_object(Bucket=bucket, Key="c")["VersionId"]
    replicate(a, bucket, "b", "--wait")
    for key in "ac":
        b.s3().delete_object(Bucket=bucket, Key=key, VersionId=ids[key])

    found = replicate(a, bucket, "b", "--verify", expect=1)
    assert found["pass"]["differing"] == 2 and "missing" in found["pass"]["finding"]
    assert keys(b.s3(), bucket) == ["b", "c"]
    assert any(f"{bucket} --mend" in each["command"] for each in a.status()["problems"])
    assert replicate(a, bucket, "b", "--mend")["pass"]["mended"] == 2
    assert snapshot(b.s3(), bucket) == snapshot(s3, bucket)

    tag(b.s3(), bucket, "b", changed="there")
    assert "keeps that" in replicate(a, bucket, "b", "--mend", expect=1)["pass"]["finding"]

    for entry in list(listed(b.s3(), bucket)):
        b.s3().delete_object(Bucket=bucket, Key=entry["Key"], VersionId=entry["VersionId"])
    b.s3().delete_bucket(Bucket=bucket)
    replicate(a, bucket, "b", "--wait")
    assert snapshot(b.s3(), bucket) == snapshot(s3, bucket)
    a.storectl("replicate", bucket, f"b/{bucket}", "--stop")


def test_a_verify_that_another_pass_cuts_short_gives_no_verdict(sites):
    a, _ = sites
    bucket = versioned_bucket(a.s3())
    replicate(a, bucket, "b", "--wait")
    with concurrent.futures.ThreadPoolExecutor() as pool:
        with a.failpoint("repaird", "replication.page", "hold"):
            verify = pool.submit(a.storectl, "replicate", bucket, f"b/{bucket}", "--verify",
                                 expect=1)
            wait_for_link(a, bucket, lambda link: link["state"] == "verifying")
            replicate(a, bucket, "b", "--prefix", "new/")
        assert "run it again" in verify.result().stderr


def test_a_lifecycle_marker_stays_here_when_a_rule_comes_to_cover_it(sites):
    a, b = sites
    s3, bucket = a.s3(), versioned_bucket(a.s3())
    replicate(a, bucket, "b")
    s3.put_object(Bucket=bucket, Key="k")
    catch_up(bucket, a)
    set_rules(s3, bucket, rule("b", bucket, Status="Disabled"))
    for name in ("lifecycle.day", "lifecycle.interval"):
        a.storectl("config", "set", name, "100ms")
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [
        ON | {"Filter": {}, "Expiration": {"Days": 1}}]})
    wait_until(lambda: keys(s3, bucket) == ["k", "k"])
    s3.delete_bucket_lifecycle(Bucket=bucket)
    catch_up(bucket, a)

    set_rules(s3, bucket, rule("b", bucket))
    catch_up(bucket, a)
    assert keys(b.s3(), bucket) == ["k"]


def test_a_refused_version_shows_as_failed_outlives_its_lifecycle_and_goes_later(sites, webhook):
    a, b = sites
    s3, bucket = a.s3(), versioned_bucket(a.s3())
    replicate(a, bucket, "b", "--prefix", "sent/")
    notify(s3, bucket, queue(webhook.add_to(a), ["s3:Replication:*"], prefix="sent/large"))
    b.storectl("bucket", "set-quota", bucket, "--size", "10")
    old = s3.put_object(Bucket=bucket, Key="sent/large", Body=bytes(100))["VersionId"]
    for key in ("sent/large", "sent/small", "unsent", "unsent"):
        s3.put_object(Bucket=bucket, Key=key)
    wait_until(lambda: status_of(s3, bucket, "sent/small") == "COMPLETED")
    assert "sent/large" in wait_for_link(a, bucket, lambda link: link["failing"])["trouble"]
    assert status_of(s3, bucket, "sent/large", VersionId=old) == "FAILED"
    metrics = a.request("GET", "/_metrics").body.decode()
    labels = f'bucket="{bucket}",remote="b",remote_bucket="{bucket}"'
    assert f"replication_failing{{{labels}}} 1" in metrics

    for name in ("lifecycle.day", "lifecycle.interval"):
        a.storectl("config", "set", name, "100ms")
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [
        ON | {"Filter": {}, "NoncurrentVersionExpiration": {"NoncurrentDays": 1}},
        ON | {"Filter": {"Prefix": "sent/small"}, "Expiration": {"Days": 1}}]})
    wait_until(lambda: keys(s3, bucket).count("unsent") == 1)
    assert keys(s3, bucket).count("sent/large") == 2

    b.storectl("bucket", "set-quota", bucket, "--size", "0")
    replicate(a, bucket, "b", "--wait")
    wait_until(lambda: keys(s3, bucket).count("sent/large") == 1)
    catch_up(bucket, a)
    assert keys(b.s3(), bucket) == ["sent/large", "sent/large", "sent/small"]
    s3.delete_bucket_lifecycle(Bucket=bucket)

    a.storectl("target", "flush")
    events, = histories(webhook.records).values()
    assert [each["eventName"] for each in events] == [
        f"Replication:Operation{outcome}Replication"
        for outcome in ("Failed", "Completed", "Completed")]
