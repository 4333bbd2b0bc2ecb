"""SSE-KMS, on a cluster that caches no key, so that each request shows whether it needs the KMS."""

import base64
import concurrent.futures
import hashlib
import json
import re
import urllib.parse

import pytest
import requests

from access.test_revocation import held_open
from compression_support import (assert_ranges, compressing_bucket, mixed, put_in_parts,
                                 stored_size, text)
from harness import KIB, MIB, expect_error, query, random_bytes, unique_name, wait_until
from harness.managed import managed_cluster
from harness.vault import FOREIGN_KEY, Vault
from iam_support import document, make_user, statement
from recovery_support import CUSTOMER_KEY

BLOCK = 16 * KIB
SERVER = "x-amz-server-side-encryption"
KEY_ID = SERVER + "-aws-kms-key-id"
ARN = "arn:aws:kms:us-east-1:000000000000:key/"


def encoded(data):
    return base64.b64encode(data).decode()


CONTEXT = encoded(b'{"department": "finance"}')


@pytest.fixture(scope="module")
def vault():
    with Vault() as started:
        for name in ("usual", "one", "two"):
            started.create_key(name)
        yield started


@pytest.fixture(scope="module")
def session_cluster(vault):
    """Takes the place of the one behind `shared_cluster`, `s3` and `bucket`."""
    settings = vault.settings(cache="0s", default_key="usual")
    with managed_cluster(settings=settings, nodes_per_zone=1, layout="rs:2+1") as cluster:
        cluster.up()
        yield cluster


def under(key_id, **others):
    return {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": key_id, **others}


def key_id_of(reply):
    assert (reply.get("ServerSideEncryption") == "aws:kms") == ("SSEKMSKeyId" in reply)
    return reply.get("SSEKMSKeyId")


def read(s3, bucket, key, **options):
    return s3.get_object(Bucket=bucket, Key=key, **options)["Body"].read()


def set_default(s3, bucket, key_id, has_bucket_key=False):
    choice = {"SSEAlgorithm": "aws:kms", **({"KMSMasterKeyID": key_id} if key_id else {})}
    setting = {"Rules": [{"ApplyServerSideEncryptionByDefault": choice,
                          "BucketKeyEnabled": has_bucket_key}]}
    s3.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration=setting)
    assert s3.get_bucket_encryption(Bucket=bucket)["ServerSideEncryptionConfiguration"] == setting


@pytest.mark.sanitize
def test_an_object_reads_back_whole_and_in_ranges(s3, bucket):
    name = {"Bucket": bucket, "Key": "a"}
    for size in (0, 1, BLOCK, 3 * BLOCK + 1):
        body = random_bytes(size, size)
        checksum = encoded(hashlib.sha256(body).digest())
        put = s3.put_object(Body=body, ChecksumAlgorithm="SHA256", **name,
                            **under("one", SSEKMSEncryptionContext=CONTEXT))
        assert (key_id_of(put), put["SSEKMSEncryptionContext"]) == ("one", CONTEXT)
        assert put["ETag"].strip('"') != hashlib.md5(body).hexdigest()

        got = s3.get_object(ChecksumMode="ENABLED", **name)
        assert got["Body"].read() == body
        assert (key_id_of(got), got["ChecksumSHA256"]) == ("one", checksum)
        head = s3.head_object(ChecksumMode="ENABLED", **name)
        assert (head["ContentLength"], head["ETag"]) == (size, put["ETag"])
        assert head["ChecksumSHA256"] == put["ChecksumSHA256"] == checksum
        attributes = s3.get_object_attributes(ObjectAttributes=["Checksum"], **name)
        assert attributes["Checksum"]["ChecksumSHA256"] == checksum
    for first, last in ((0, 0), (BLOCK - 1, BLOCK), (5, 3 * BLOCK), (3 * BLOCK, 3 * BLOCK)):
        assert read(s3, bucket, "a", Range=f"bytes={first}-{last}") == body[first:last + 1]


def test_a_key_has_several_spellings(s3, bucket):
    for key_id in (ARN + "one", "alias/one", "arn:aws:kms:one", "arn:aws:kms:::alias/one"):
        s3.put_object(Bucket=bucket, Key="a", Body=b"data", **under(key_id))
        got = s3.get_object(Bucket=bucket, Key="a")
        assert (got["Body"].read(), key_id_of(got)) == (b"data", key_id)


@pytest.mark.sanitize
def test_bad_requests_store_nothing(shared_cluster, s3, bucket):
    kms = {SERVER: "aws:kms"}
    for headers, code in [
            ({**kms, KEY_ID: "missing"}, "KMS.NotFoundException"),
            ({**kms, KEY_ID: FOREIGN_KEY}, "AccessDenied"),
            *(({**kms, KEY_ID: key_id}, "InvalidArgument")
              for key_id in ("", "..", "../keys/one", "one?x", "one%2f", "k" * 65,
                             "arn:aws:kms:us-east-1:111111111111:key/one")),
            *(({**kms, SERVER + "-context": context}, "InvalidArgument")
              for context in ("{}", encoded(b"[]"), encoded(b'{"a": 1}'),
                              encoded(b'{"a": "%s"}' % (b"x" * 2000)))),
            ({**kms, SERVER + "-bucket-key-enabled": "yes"}, "InvalidArgument"),
            ({KEY_ID: "one"}, "InvalidArgument"),
            ({SERVER: "AES256", KEY_ID: "one"}, "InvalidArgument"),
            ({SERVER + "-context": CONTEXT}, "InvalidArgument"),
            ({SERVER: "aws:kms:dsse"}, "NotImplemented")]:
        for method, target in (("PUT", "a"), ("POST", "a?uploads")):
            reply = shared_cluster.request(method, f"/{bucket}/{target}", headers=headers)
            assert reply.code == code, headers
    with expect_error("InvalidArgument"):
        s3.put_object(Bucket=bucket, Key="a", **under("one"), **CUSTOMER_KEY)
    with expect_error("KMS.NotFoundException"):
        set_default(s3, bucket, "missing")
    assert "Contents" not in s3.list_objects_v2(Bucket=bucket)
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)

    s3.put_object(Bucket=bucket, Key="a", **under("one"))
    for headers in (kms, {KEY_ID: "one"}):
        assert shared_cluster.request("GET", f"/{bucket}/a", headers=headers).status == 400
    with expect_error("InvalidRequest"):
        read(s3, bucket, "a", **CUSTOMER_KEY)


def test_a_bucket_default_applies_unless_the_request_says_otherwise(s3, bucket):
    def stored(**options):
        put = s3.put_object(Bucket=bucket, Key="a", Body=b"data", **options)
        key = CUSTOMER_KEY if "SSECustomerKey" in options else {}
        got = s3.get_object(Bucket=bucket, Key="a", **key)
        assert (got["Body"].read(), key_id_of(got)) == (b"data", key_id_of(put))
        return key_id_of(got), got.get("BucketKeyEnabled", False)

    assert stored(ServerSideEncryption="aws:kms") == ("usual", False)
    set_default(s3, bucket, None)
    assert stored() == ("usual", False)
    set_default(s3, bucket, "one", has_bucket_key=True)
    assert stored() == stored(ServerSideEncryption="aws:kms") == ("one", True)
    assert stored(**under("two", BucketKeyEnabled=False)) == ("two", False)
    assert stored(ServerSideEncryption="AES256") == stored(**CUSTOMER_KEY) == (None, False)
    s3.delete_bucket_encryption(Bucket=bucket)
    assert stored() == (None, False)


@pytest.mark.sanitize
def test_parts_are_uploaded_and_copied_under_the_uploads_key(s3, bucket):
    first, source = random_bytes(5 * MIB + 1, 1), random_bytes(2 * BLOCK, 2)
    s3.put_object(Bucket=bucket, Key="source", Body=source, **under("two"))
    created = s3.create_multipart_upload(Bucket=bucket, Key="a", ChecksumAlgorithm="SHA256",
                                         **under("one", SSEKMSEncryptionContext=CONTEXT))
    upload = {"Bucket": bucket, "Key": "a", "UploadId": created["UploadId"]}
    sent = s3.upload_part(PartNumber=1, Body=first, ChecksumAlgorithm="SHA256", **upload)
    copied = s3.upload_part_copy(PartNumber=2, CopySource=f"{bucket}/source",
                                 CopySourceRange=f"bytes=7-{BLOCK + 7}", **upload)
    bodies = [first, source[7:BLOCK + 8]]
    digests = [hashlib.sha256(body).digest() for body in bodies]

    parts = [{name: part[name] for name in ("PartNumber", "ETag", "ChecksumSHA256")}
             for part in s3.list_parts(**upload)["Parts"]]
    assert [part["ChecksumSHA256"] for part in parts] == [encoded(each) for each in digests]
    for _ in range(2):  # a client that missed the answer asks again
        done = s3.complete_multipart_upload(MultipartUpload={"Parts": parts}, **upload)
        assert done["ChecksumSHA256"] == encoded(hashlib.sha256(b"".join(digests)).digest()) + "-2"
    assert {key_id_of(reply) for reply in (created, sent, copied, done)} == {"one"}

    whole = b"".join(bodies)
    assert read(s3, bucket, "a") == whole
    assert read(s3, bucket, "a", Range=f"bytes={5 * MIB - 1}-") == whole[5 * MIB - 1:]
    second = s3.get_object(Bucket=bucket, Key="a", PartNumber=2, ChecksumMode="ENABLED")
    assert (second["Body"].read(), second["ChecksumSHA256"]) == (bodies[1], encoded(digests[1]))


def test_a_part_may_repeat_its_uploads_headers_but_not_change_them(shared_cluster, s3, bucket):
    upload = s3.create_multipart_upload(Bucket=bucket, Key="a", **under("one"))["UploadId"]
    for headers, status in (({SERVER: "aws:kms", KEY_ID: ARN + "one"}, 200), ({KEY_ID: "two"}, 400),
                            ({SERVER: "AES256"}, 400), ({SERVER + "-context": CONTEXT}, 400)):
        assert shared_cluster.request("PUT", f"/{bucket}/a?partNumber=1&uploadId={upload}",
                                      headers=headers, body=b"data").status == status


@pytest.mark.sanitize
def test_a_destroyed_key_takes_its_objects_and_no_copy_of_them(vault, s3, bucket):
    doomed, body = vault.create_key(), random_bytes(BLOCK + 1, 1)
    s3.put_object(Bucket=bucket, Key="plain", Body=body)
    s3.put_object(Bucket=bucket, Key="own", Body=body, **CUSTOMER_KEY)
    s3.copy_object(Bucket=bucket, Key="a", CopySource=f"{bucket}/plain", **under(doomed))
    s3.copy_object(Bucket=bucket, Key="b", CopySource=f"{bucket}/own", **under(doomed),
                   **{f"CopySource{name}": value for name, value in CUSTOMER_KEY.items()})
    copies = {"to-plain": {}, "to-own": CUSTOMER_KEY, "to-other": under("two")}
    for key, mode in copies.items():
        s3.copy_object(Bucket=bucket, Key=key, CopySource=f"{bucket}/a", **mode)
    assert read(s3, bucket, "a") == read(s3, bucket, "b") == body

    vault.destroy_key(doomed)
    with expect_error("KMS.NotFoundException", 400):
        read(s3, bucket, "a")
    with expect_error("KMS.NotFoundException", 400):
        s3.copy_object(Bucket=bucket, Key="late", CopySource=f"{bucket}/b")
    assert read(s3, bucket, "to-plain") == read(s3, bucket, "to-other") == body
    assert read(s3, bucket, "to-own", **CUSTOMER_KEY) == body

    vault.create_key(doomed)
    with expect_error("KMS.KMSInvalidStateException", 400):
        read(s3, bucket, "a")
    s3.delete_object(Bucket=bucket, Key="a")


def test_a_copy_onto_itself_moves_an_object_to_the_newest_version(vault, s3, bucket):
    key_id = vault.create_key()
    for key in ("moved", "left"):
        s3.put_object(Bucket=bucket, Key=key, Body=b"data", **under(key_id))
    vault.rotate_key(key_id)
    s3.put_object(Bucket=bucket, Key="new", Body=b"data", **under(key_id))
    assert read(s3, bucket, "left") == b"data"
    s3.copy_object(Bucket=bucket, Key="moved", CopySource=f"{bucket}/moved", **under(key_id))

    vault.set_oldest_version(key_id, 2)
    assert read(s3, bucket, "moved") == read(s3, bucket, "new") == b"data"
    with expect_error("KMS.KMSInvalidStateException", 400):
        read(s3, bucket, "left")


@pytest.mark.sanitize
def test_a_browser_form_names_a_key(s3, bucket):
    body = random_bytes(MIB, 1)
    with requests.Session() as browser:
        browser.trust_env = False
        for key_id, content, status in (("one", b"small", 204), ("missing", b"small", 400),
                                        ("two", body, 204)):
            fields = {SERVER: "aws:kms", KEY_ID: key_id}
            form = s3.generate_presigned_post(bucket, key_id, dict(fields),
                                              [{name: value} for name, value in fields.items()])
            reply = browser.post(form["url"], form["fields"], files={"file": content})
            assert reply.status_code == status, reply.text
    got = s3.get_object(Bucket=bucket, Key="two")
    assert (got["Body"].read(), key_id_of(got)) == (body, "two")
    assert read(s3, bucket, "one") == b"small"


def test_a_public_bucket_gives_no_key_to_the_anonymous(shared_cluster, s3, bucket):
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Statement": [
        {"Effect": "Allow", "Principal": "*", "Action": ["s3:GetObject", "s3:PutObject"],
         "Resource": f"arn:aws:s3:::{bucket}/*"}]}))
    anonymous = shared_cluster.s3(None)
    anonymous.put_object(Bucket=bucket, Key="plain", Body=b"data")
    set_default(s3, bucket, None)
    s3.put_object(Bucket=bucket, Key="a", Body=b"data")
    assert read(anonymous, bucket, "plain") == b"data"
    with expect_error("AccessDenied"):
        read(anonymous, bucket, "a")
    with expect_error("AccessDenied"):
        anonymous.put_object(Bucket=bucket, Key="b", Body=b"data")


def test_a_policy_names_a_key_in_any_spelling(shared_cluster, bucket):
    s3 = shared_cluster.s3(shared_cluster.create_key())
    bucket += "-own"
    s3.create_bucket(Bucket=bucket)

    def deny_if(operator, value):
        s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Statement": [
            {"Effect": "Deny", "Principal": "*", "Action": "s3:PutObject",
             "Resource": f"arn:aws:s3:::{bucket}/*",
             "Condition": {operator: {f"s3:{KEY_ID}": value}}}]}))

    deny_if("StringNotEquals", ARN + "one")
    upload = {"Bucket": bucket, "Key": "a"}
    upload["UploadId"] = s3.create_multipart_upload(**upload, **under(ARN + "one"))["UploadId"]
    s3.upload_part(PartNumber=1, Body=b"data", **upload)
    for options in ({}, under(ARN + "two")):
        with expect_error("AccessDenied"):
            s3.put_object(Bucket=bucket, Key="a", **options)

    for denied in (ARN + "two", "two"):
        deny_if("StringEquals", denied)
        s3.put_object(Bucket=bucket, Key="a", **under("one"))
        for key_id in ("two", "alias/two", ARN + "two", "arn:aws:kms:elsewhere::key/two"):
            with expect_error("AccessDenied"):
                s3.put_object(Bucket=bucket, Key="a", **under(key_id))


@pytest.mark.sanitize
def test_a_sealed_kms_fails_only_what_needs_it(vault, shared_cluster, s3, bucket):
    def gauge():
        text = shared_cluster.request("GET", "/_metrics", key=None).body.decode()
        return re.search(r"^stripestore_kms_failing .*", text, re.MULTILINE)[0]

    name = {"Bucket": bucket, "Key": "a"}
    etag = s3.put_object(Body=b"data", **name, **under("one"))["ETag"]
    s3.put_object(Bucket=bucket, Key="b", **under("one"))
    with vault.sealed():
        with expect_error("ServiceUnavailable", 503):
            read(s3, bucket, "a")
        with expect_error("ServiceUnavailable", 503):
            s3.put_object(**name, **under("one"))
        with expect_error("304"):
            read(s3, bucket, "a", IfNoneMatch=etag)
        assert key_id_of(s3.head_object(**name)) == "one"
        s3.put_object_tagging(Tagging={"TagSet": [{"Key": "k", "Value": "v"}]}, **name)
        s3.delete_object(Bucket=bucket, Key="b")
        s3.put_object(Bucket=bucket, Key="plain", Body=b"data", ServerSideEncryption="AES256")
        assert read(s3, bucket, "plain") == b"data"
        assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 2

        status = shared_cluster.wait_status(lambda status: status["encryption"]["kms"]["failing"])
        assert status["writable"] and "sealed" in status["problems"][0]["problem"]
        wait_until(lambda: gauge().endswith(" 1"), gauge)
    assert read(s3, bucket, "a") == b"data"
    shared_cluster.wait_status(lambda status: not status["encryption"]["kms"]["failing"])
    wait_until(lambda: gauge().endswith(" 0"), gauge)


@pytest.mark.sanitize
def test_a_silent_kms_holds_up_no_other_request(vault, s3, bucket):
    s3.put_object(Bucket=bucket, Key="a", Body=b"data", **under("one"))
    with concurrent.futures.ThreadPoolExecutor(24) as pool:
        with vault.silent():
            waiting = [pool.submit(read, s3, bucket, "a") for _ in range(24)]
            for _ in range(5):
                s3.put_object(Bucket=bucket, Key="plain", Body=b"other")
                assert read(s3, bucket, "plain") == b"other"
            assert not any(each.done() for each in waiting)
        assert {each.result() for each in waiting} == {b"data"}


@pytest.mark.sanitize
def test_an_object_is_replaced_while_its_readers_wait_for_the_key(vault, s3, bucket):
    name = {"Bucket": bucket, "Key": "a", "ChecksumAlgorithm": "SHA256"}
    checksums = {encoded(hashlib.sha256(body).digest()) for body in (b"old", b"new")}
    s3.put_object(Body=b"old", **name, **under("one"))
    with concurrent.futures.ThreadPoolExecutor() as pool:
        with vault.silent():
            body = pool.submit(read, s3, bucket, "a")
            attributes = pool.submit(s3.get_object_attributes, Bucket=bucket, Key="a",
                                     ObjectAttributes=["Checksum"])
            for _ in range(5):
                s3.head_object(Bucket=bucket, Key="a")
            s3.put_object(Body=b"new", **name)
        assert body.result() in (b"old", b"new")
        assert attributes.result()["Checksum"]["ChecksumSHA256"] in checksums


def allow(iam, user, *statements):
    iam.put_user_policy(UserName=user, PolicyName="p", PolicyDocument=document(
        statement("Allow", "s3:*"), *(statement(*each) for each in statements)))


def test_policies_say_who_may_use_a_key(shared_cluster, s3, bucket):
    iam, (user, key) = query.client(shared_cluster, "iam"), make_user(shared_cluster)
    for name in ("usual", "one", "two"):
        s3.put_object(Bucket=bucket, Key=name, Body=b"data", **under(name))
    upload = s3.create_multipart_upload(Bucket=bucket, Key="u", **under("one"))["UploadId"]
    set_default(s3, bucket, "alias/two")

    def is_said_to_allow(who, action, name):
        asked = f"action=s3%3A{action}&bucket={bucket}&key={name}&principal={who}"
        return shared_cluster.request("GET", f"/_admin/access?{asked}").json()["allowed"]

    def usable(key):
        """The keys that it can write with, read with, and copy from."""
        def allowed(method, target, headers=None):
            reply = shared_cluster.request(method, f"/{bucket}/{target}", key, headers=headers)
            assert reply.status in (200, 403), reply
            return reply.status == 200

        names = {"usual", "one", "two"}
        readable = {name for name in names if allowed("GET", name)}
        assert readable == {name for name in names if allowed(
            "PUT", "copy", {"x-amz-copy-source": f"{bucket}/{name}", SERVER: "AES256"})}
        assert allowed("PUT", f"u?partNumber=1&uploadId={upload}") == ("one" in readable)
        assert allowed("HEAD", "two")
        assert readable == {name for name in names
                            if is_said_to_allow(key.access_key, "GetObject", name)}
        assert readable == {name for name in names if shared_cluster.request(
            "GET", f"/_admin/access?action=kms%3ADecrypt&principal={key.access_key}"
                   f"&resource={urllib.parse.quote(ARN + name, safe='')}").json()["allowed"]}
        assert allowed("PUT", "new") == is_said_to_allow(key.access_key, "PutObject", "new")
        return {name for name in names
                if allowed("PUT", "new", {SERVER: "aws:kms", KEY_ID: "alias/" + name})}, readable

    allow(iam, user)
    assert usable(key) == ({"usual"}, {"usual"})
    allow(iam, user, ("Allow", "kms:Decrypt", "arn:aws:kms:*:*:key/one"),
          ("Allow", "kms:GenerateDataKey", ARN + "two"))
    assert usable(key) == ({"usual", "two"}, {"usual", "one"})
    assert "the KMS key two, and nothing allows kms:Decrypt" in shared_cluster.storectl(
        "access", "check", user, "s3:GetObject", f"{bucket}/two", expect=1).stdout
    allow(iam, user, ("Allow", "kms:*", "*"), ("Deny", "kms:*", ARN + "usual"))
    assert usable(key) == ({"one", "two"}, {"one", "two"})

    owner = unique_name("owner")
    key = shared_cluster.create_key(owner)
    allow(iam, owner, ("Deny", "kms:Decrypt", ARN + "one"))
    assert usable(key) == ({"usual", "one", "two"}, {"usual", "two"})


@pytest.mark.sanitize
def test_a_write_that_loses_its_right_to_the_key_does_not_commit(shared_cluster, s3, bucket):
    iam, (user, key) = query.client(shared_cluster, "iam"), make_user(shared_cluster)
    upload = s3.create_multipart_upload(Bucket=bucket, Key="a", **under("one"))["UploadId"]
    for target, headers in (("a", {SERVER: "aws:kms", KEY_ID: "one"}),
                            (f"a?partNumber=1&uploadId={upload}", {})):
        allow(iam, user, ("Allow", "kms:*", "*"))
        with held_open(shared_cluster, key, "PUT", f"/{bucket}/{target}", b"data",
                       headers) as finish:
            allow(iam, user)
            assert finish().code == "AccessDenied"


def test_a_body_is_compressed_before_it_is_encrypted(shared_cluster, s3):
    bucket = compressing_bucket(shared_cluster)
    parts = [text(5 * MIB + 1), mixed(MIB, 1)]
    put_in_parts(s3, bucket, "parts", parts, **under("one"))
    s3.copy_object(Bucket=bucket, Key="whole", CopySource=f"{bucket}/parts", **under("two"))
    for key in "parts", "whole":
        assert stored_size(shared_cluster, bucket, key) < 3 * MIB
        assert_ranges(s3, bucket, key, b"".join(parts), edges=[len(parts[0])], count=12)
