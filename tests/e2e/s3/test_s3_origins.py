"""Versions that keep the id and the time that they had at another site or store."""

import base64
import concurrent.futures
import datetime
import hashlib
import hmac
import json
import re
import time
import urllib.parse

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from harness import expect_error, random_bytes, unique_name, wait_until
from recovery_support import CUSTOMER_KEY, lose_catalog, picture, recover, stop_shipping

P = "x-amz-stripestore-"
UUID = "0b5bd1a4-6f0e-4c1b-9d55-3a1f0c7e2b90"
AWS_ID = "3/L4kqtJlcpXroDTDmJ+rmSpXd3dIbrHY+MTRCxf3vjVBH40Nr8X8gdRQBpUMLUo"
YEAR_2020_MS = 1_577_836_800_000


def given(version, time_ms, **more):
    return {f"{P}version-id": version, f"{P}modified": str(time_ms),
            **{P + name.replace("_", "-"): str(value) for name, value in more.items()}}


def send(cluster, method, target, headers=None, body=b"", expect="stored", **options):
    """`expect` is the outcome, or the error's code."""
    target += ("&" if "?" in target else "?") + "origin=replica"
    response = cluster.request(method, target, headers=headers, body=body, **options)
    assert (response.code or response.headers[f"{P}outcome"]) == expect, response
    return response


def send_in_parts(cluster, path, headers, parts, expect="stored", part_headers=None):
    created = send(cluster, "POST", f"{path}?uploads=", headers, expect=None)
    upload = f"uploadId={re.search(rb'<UploadId>(.*?)<', created.body)[1].decode()}"
    document = ""
    for number, part in enumerate(parts, 1):
        etag = send(cluster, "PUT", f"{path}?partNumber={number}&{upload}",
                    part_headers and part_headers[number - 1], part, expect=None).headers["ETag"]
        document += f"<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>"
    document = f"<CompleteMultipartUpload>{document}</CompleteMultipartUpload>".encode()
    assert cluster.request("POST", f"{path}?{upload}", body=document).code == "InvalidRequest"
    send(cluster, "POST", f"{path}?{upload}", body=document, expect=expect)


def versioned(cluster, **options):
    name = unique_name()
    cluster.s3().create_bucket(Bucket=name, **options)
    cluster.s3().put_bucket_versioning(Bucket=name, VersioningConfiguration={"Status": "Enabled"})
    return name


def history(cluster, bucket):
    """The ids of the versions and markers, newest first, read one page for each."""
    pages = cluster.s3().get_paginator("list_object_versions").paginate(Bucket=bucket, MaxKeys=1)
    return [each["VersionId"] for page in pages
            for each in page.get("Versions", []) + page.get("DeleteMarkers", [])]


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


@pytest.mark.sanitize
def test_a_version_keeps_its_id_time_and_etag_and_takes_its_place(shared_cluster, s3):
    bucket = versioned(shared_cluster)
    path = f"/{bucket}/key"
    local = s3.put_object(Bucket=bucket, Key="key", Body=b"local")["VersionId"]
    send(shared_cluster, "PUT", path, given(UUID, YEAR_2020_MS + 2000, etag="no-md5"), b"uuid")
    send(shared_cluster, "PUT", path, given("null", YEAR_2020_MS), b"null")
    send(shared_cluster, "DELETE", path, given(AWS_ID, YEAR_2020_MS + 1000))
    assert history(shared_cluster, bucket) == [local, UUID, AWS_ID, "null"]

    got = s3.get_object(Bucket=bucket, Key="key", VersionId=UUID, IfMatch='"no-md5"')
    assert (got["Body"].read(), got["ETag"], got["VersionId"]) == (b"uuid", '"no-md5"', UUID)
    assert got["LastModified"].timestamp() == YEAR_2020_MS / 1000 + 2
    assert s3.get_object(Bucket=bucket, Key="key", VersionId=local)["Body"].read() == b"local"

    send(shared_cluster, "PUT", path, given(UUID, YEAR_2020_MS + 2000, etag="no-md5"), b"uuid",
         "present")
    send(shared_cluster, "DELETE", path, given(AWS_ID, YEAR_2020_MS + 1000), expect="present")
    send(shared_cluster, "PUT", path, given(UUID, YEAR_2020_MS + 2000), b"else", "VersionConflict")
    assert shared_cluster.query("SELECT used_bytes FROM buckets WHERE name = ?", bucket) == [
        (len(b"localuuidnull"),)]

    send(shared_cluster, "PUT", path, given("ahead", 4_000_000_000_000), b"from a fast clock")
    source = {"Bucket": bucket, "Key": "key", "VersionId": UUID}
    copy = s3.copy_object(Bucket=bucket, Key="key", CopySource=source)["VersionId"]
    ids = history(shared_cluster, bucket)
    assert ids == [copy, "ahead", local, UUID, AWS_ID, "null"]

    s3.delete_object(Bucket=bucket, Key="key", VersionId=local)
    rest = s3.list_object_versions(Bucket=bucket, KeyMarker="key", VersionIdMarker=local)
    assert {UUID, "null"} <= {each["VersionId"] for each in rest["Versions"]}
    objects = [{"Key": "key", "VersionId": each} for each in ids]
    assert "Errors" not in s3.delete_objects(Bucket=bucket, Delete={"Objects": objects})
    s3.delete_bucket(Bucket=bucket)


def test_versions_that_arrive_together_stand_in_the_order_of_time_and_id(shared_cluster):
    bucket = versioned(shared_cluster)
    versions = [(YEAR_2020_MS + number * 7 % 5, f"v{number:02}") for number in range(20)]
    with concurrent.futures.ThreadPoolExecutor(10) as pool:
        replies = list(pool.map(lambda each: shared_cluster.request(
            "PUT", f"/{bucket}/key?origin=replica", headers=given(each[1], each[0]), body=b"x",
            gateway=1 + each[0] % 2), versions * 2))
    assert sorted(each.headers[f"{P}outcome"] for each in replies) == (
        ["present"] * 20 + ["stored"] * 20)
    assert history(shared_cluster, bucket) == [name for _, name in sorted(versions, reverse=True)]


def test_parts_keep_their_boundaries_and_checksum(shared_cluster, s3):
    bucket = versioned(shared_cluster)
    parts = [b"first", random_bytes(70_000), b"last"]
    headers = {**given(UUID, YEAR_2020_MS), "x-amz-checksum-algorithm": "SHA256"}
    send_in_parts(shared_cluster, f"/{bucket}/key", headers, parts)
    send_in_parts(shared_cluster, f"/{bucket}/key", headers, parts, "present")

    def joined(digest):
        return digest(b"".join(digest(part).digest() for part in parts))

    head = s3.head_object(Bucket=bucket, Key="key", ChecksumMode="ENABLED")
    assert head["ETag"] == f'"{joined(hashlib.md5).hexdigest()}-3"'
    assert head["ChecksumSHA256"] == base64.b64encode(
        joined(hashlib.sha256).digest()).decode() + "-3"
    assert head["LastModified"].timestamp() == YEAR_2020_MS / 1000
    assert s3.get_object(Bucket=bucket, Key="key", PartNumber=2)["Body"].read() == parts[1]
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)


def test_only_an_admin_may_and_bad_requests_store_nothing(shared_cluster, s3, bucket):
    owner = shared_cluster.create_key()
    theirs = unique_name()
    shared_cluster.s3(owner).create_bucket(Bucket=theirs)
    good = given("null", YEAR_2020_MS)
    for method, query in (("PUT", ""), ("POST", "?uploads="), ("DELETE", "")):
        send(shared_cluster, method, f"/{theirs}/key{query}", good, expect="AccessDenied",
             key=owner)

    path = f"/{bucket}/key"
    assert shared_cluster.request("PUT", path, headers=good).code == "InvalidRequest"
    for headers, code in (
            ({}, "MissingSecurityHeader"), (given("a b", 1), "InvalidArgument"),
            (given("x" * 129, 1), "InvalidArgument"), (given("null", 0), "InvalidArgument"),
            (given("null", 10**15), "InvalidArgument"),
            (given("null", 1, etag='"'), "InvalidArgument"),
            (given("null", 1, order=-1), "InvalidArgument"),
            (given("null", 1, typo=1), "InvalidRequest"),
            (given("null", 1, sealed="AAAA"), "InvalidArgument"),
            (given(UUID, 1), "InvalidBucketState")):
        send(shared_cluster, "PUT", path, headers, b"x", code)
    send(shared_cluster, "DELETE", path, good, expect="InvalidBucketState")
    with expect_error("InvalidArgument"):
        s3.get_object(Bucket=bucket, Key="key", VersionId=UUID)

    shared_cluster.storectl("bucket", "set-quota", bucket, "--objects", "1")
    send(shared_cluster, "PUT", path, good, b"x")
    send(shared_cluster, "PUT", path, good, b"x", "present")
    send(shared_cluster, "PUT", f"{path}2", good, b"x", "QuotaExceeded")


def test_locks_count_from_the_original_time_and_the_later_change_wins(shared_cluster, s3):
    bucket = versioned(shared_cluster, ObjectLockEnabledForBucket=True)
    s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration={
        "ObjectLockEnabled": "Enabled",
        "Rule": {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 1}}})
    send(shared_cluster, "PUT", f"/{bucket}/key", given(AWS_ID, YEAR_2020_MS), b"x")
    name = {"Bucket": bucket, "Key": "key", "VersionId": AWS_ID}
    assert s3.get_object_retention(**name)["Retention"]["RetainUntilDate"] == datetime.datetime(
        2020, 1, 2, tzinfo=datetime.timezone.utc)

    def change(subresource, header, time_ms, document, expect):
        target = f"/{bucket}/key?{subresource}=&versionId={urllib.parse.quote(AWS_ID, safe='')}"
        send(shared_cluster, "PUT", target, {f"{P}{header}-changed": str(time_ms)},
             document.encode(), expect)

    for time_ms, value, expect in ((20, "b", "stored"), (10, "z", "superseded"),
                                   (20, "a", "present"), (20, "c", "stored")):
        change("tagging", "tags", time_ms, "<Tagging><TagSet><Tag><Key>k</Key>"
               f"<Value>{value}</Value></Tag></TagSet></Tagging>", expect)
    assert s3.get_object_tagging(**name)["TagSet"] == [{"Key": "k", "Value": "c"}]

    s3.put_object_legal_hold(**name, LegalHold={"Status": "ON"})
    change("legal-hold", "hold", 20, "<LegalHold><Status>OFF</Status></LegalHold>", "superseded")
    assert s3.get_object_legal_hold(**name)["LegalHold"]["Status"] == "ON"

    for time_ms, mode, year, expect in (
            (20, "GOVERNANCE", 2190, "stored"), (30, "GOVERNANCE", 2180, "stored"),
            (10, "COMPLIANCE", 2170, "stored"), (40, "COMPLIANCE", 2160, "superseded"),
            (50, "GOVERNANCE", 2190, "superseded")):
        change("retention", "retention", time_ms, f"<Retention><Mode>{mode}</Mode><RetainUntilDate>"
               f"{year}-01-01T00:00:00Z</RetainUntilDate></Retention>", expect)
    assert s3.get_object_retention(**name)["Retention"]["RetainUntilDate"].year == 2170


def derive(key, purpose, salt):
    return hmac.digest(key, purpose.encode() + b"\0" + salt + b"\1", "sha256")


def test_lifecycle_counts_from_when_a_version_was_first_written_and_replaced(shared_cluster, s3):
    bucket = versioned(shared_cluster)
    lately_ms = int(time.time() * 1000) - 1000
    for name, time_ms in (("current", lately_ms), ("expired", YEAR_2020_MS),
                          ("kept", YEAR_2020_MS + 1)):
        send(shared_cluster, "PUT", f"/{bucket}/key", given(name, time_ms), b"x")
    send(shared_cluster, "PUT", f"/{bucket}/a-stale", given("stale", YEAR_2020_MS), b"x")
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [{
        "Status": "Enabled", "Filter": {}, "Expiration": {"Days": 30},
        "NoncurrentVersionExpiration": {"NoncurrentDays": 30}}]})
    wait_until(lambda: "expired" not in history(shared_cluster, bucket), "the lifecycle's pass")
    assert history(shared_cluster, bucket)[1:] == ["stale", "current", "kept"]


def seal(size, salt, key_check=b""):
    """A packed object.Record under SSE-C."""
    packed = b"\x08\x01\x10\x01\x18" + varint(size) + b"\x32\x10" + salt + b"\xa0\x01\x02"
    return {f"{P}sealed": base64.b64encode(
        packed + b"\xaa\x01" + varint(len(key_check)) + key_check).decode()}


def test_an_object_under_a_customers_key_comes_without_the_key(shared_cluster):
    """The ciphertext is made here, as docs/internals/formats.md describes it."""
    bucket = versioned(shared_cluster)
    key = CUSTOMER_KEY["SSECustomerKey"].encode()
    key_check = b"c" * 16 + derive(key, "sse-c check", b"c" * 16)
    plain = [b"first part", b"second"]
    salts = [b"1" * 16, b"2" * 16]
    sealed = [AESGCM(derive(key, "sse-c data", salt)).encrypt(b"\0\0\0\0\1" + bytes(7), part, None)
              for part, salt in zip(plain, salts)]
    whole = {**given(UUID, YEAR_2020_MS), **seal(len(plain[0]), salts[0], key_check)}
    send(shared_cluster, "PUT", f"/{bucket}/one", whole, sealed[0] + b"!", "IncompleteBody")
    send(shared_cluster, "PUT", f"/{bucket}/one", whole, sealed[0])
    send_in_parts(shared_cluster, f"/{bucket}/two", whole, sealed,
                  part_headers=[seal(len(part), salt) for part, salt in zip(plain, salts)])

    secure = shared_cluster.s3(https=True)
    for name, body in (("one", plain[0]), ("two", b"".join(plain))):
        assert secure.get_object(Bucket=bucket, Key=name, **CUSTOMER_KEY)["Body"].read() == body
        with expect_error("InvalidRequest"):
            secure.get_object(Bucket=bucket, Key=name)


def test_recovery_brings_back_what_was_stored_and_nothing_else(cluster):
    plain, bucket = cluster.bucket(), versioned(cluster)
    cluster.s3().put_object(Bucket=bucket, Key="key", Body=b"local")
    failpoints = stop_shipping(cluster)
    send(cluster, "PUT", f"/{bucket}/key", given(UUID, YEAR_2020_MS), b"older")
    send(cluster, "PUT", f"/{bucket}/key", given(UUID, YEAR_2020_MS), b"older", "present")
    send(cluster, "PUT", f"/{plain}/key", given("null", 4_000_000_000_000), b"from a fast clock")
    cluster.s3().put_object(Bucket=plain, Key="key", Body=b"local")
    send(cluster, "PUT", f"/{plain}/key", given("null", YEAR_2020_MS), b"old", "superseded")
    before = picture(cluster)
    lose_catalog(cluster, failpoints)
    recover(cluster)
    cluster.up()
    assert picture(cluster) == before
    assert cluster.s3().get_object(Bucket=plain, Key="key")["Body"].read() == b"local"


def test_a_listing_shows_only_the_metadata_that_its_caller_may_read(shared_cluster, s3, bucket):
    for key in ("closed", "open", "untagged"):
        s3.put_object(Bucket=bucket, Key=key, Body=b"x", Metadata={"of": key}, Tagging=f"of={key}")
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Statement": [
        {"Effect": "Allow", "Principal": "*", "Action": action,
         "Resource": f"arn:aws:s3:::{bucket}{key}"}
        for action, key in (("s3:ListBucket", ""), ("s3:GetObject*", "/open"),
                            ("s3:GetObject", "/untagged"))]}))
    body = shared_cluster.request("GET", f"/{bucket}?list-type=2&metadata=true", key=None).body
    assert re.findall(rb"<(X-Amz-Meta-Of|UserTags)>(.*?)<", body) == [
        (b"X-Amz-Meta-Of", b"open"), (b"UserTags", b"of=open"), (b"X-Amz-Meta-Of", b"untagged")]


def test_minios_probes_are_answered_unless_they_are_signed(shared_cluster):
    for name in ("live", "ready", "cluster"):
        assert shared_cluster.request("GET", f"/minio/health/{name}", key=None).status == 200
        assert shared_cluster.request("GET", f"/minio/health/{name}").code == "NoSuchBucket"
