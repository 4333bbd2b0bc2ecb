"""A request that holds its body open gains nothing by it: its commit checks its rights again."""

import concurrent.futures
import contextlib
import json

import pytest

from harness import expect_error, Key, postgres, unique_name
from held_requests import held_open
from iam_support import client, document, make_user, statement

pytestmark = pytest.mark.sanitize

HOLD = b"<LegalHold><Status>OFF</Status></LegalHold>"
TAGGING = b"<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>"
DELETE = b"<Delete><Object><Key>kept</Key></Object></Delete>"


def allow(s3, bucket, user):
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Statement": [{
        "Effect": "Allow", "Principal": {"AWS": f"arn:aws:iam:::user/{user}"}, "Action": "s3:*",
        "Resource": [f"arn:aws:s3:::{bucket}", f"arn:aws:s3:::{bucket}/*"]}]}))


def contents(s3, bucket):
    uploads = s3.list_multipart_uploads(Bucket=bucket).get("Uploads", [])
    return (s3.list_object_versions(Bucket=bucket)["Versions"],
            s3.get_object(Bucket=bucket, Key="kept")["Body"].read(),
            s3.get_object_tagging(Bucket=bucket, Key="kept")["TagSet"],
            s3.get_object_legal_hold(Bucket=bucket, Key="kept")["LegalHold"],
            s3.get_bucket_tagging(Bucket=bucket)["TagSet"],
            [s3.list_parts(Bucket=bucket, Key=each["Key"], UploadId=each["UploadId"])["Parts"]
             for each in uploads])


@pytest.mark.parametrize("revoked", ["key", "policy", "nothing"])
def test_s3_writes(shared_cluster, s3, revoked):
    user, bucket = unique_name("user"), unique_name()
    key = shared_cluster.create_key(user)
    s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
    s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": [{"Key": "k", "Value": "v"}]})
    s3.put_object(Bucket=bucket, Key="kept", Body=b"kept", ObjectLockLegalHoldStatus="ON")
    upload = s3.create_multipart_upload(Bucket=bucket, Key="parts")["UploadId"]
    etag = s3.upload_part(Bucket=bucket, Key="parts", UploadId=upload, PartNumber=1)["ETag"]
    completion = ("<CompleteMultipartUpload><Part><PartNumber>1</PartNumber>"
                  f"<ETag>{etag}</ETag></Part></CompleteMultipartUpload>").encode()
    allow(s3, bucket, user)
    before = contents(s3, bucket)
    requests = [("PUT", "/kept?tagging", TAGGING), ("PUT", "/kept?legal-hold", HOLD),
                ("PUT", "?tagging", TAGGING), ("PUT", "/kept", b"replaced"),
                ("PUT", f"/parts?partNumber=2&uploadId={upload}", b"part"),
                ("POST", f"/parts?uploadId={upload}", completion), ("POST", "?delete", DELETE)]

    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(held_open(shared_cluster, key, verb, f"/{bucket}{rest}", body))
                for verb, rest, body in requests]
        if revoked == "key":
            shared_cluster.storectl("key", "delete", user)
        elif revoked == "policy":
            s3.delete_bucket_policy(Bucket=bucket)
        else:
            s3.put_bucket_acl(Bucket=bucket, ACL="authenticated-read")
        codes = [finish().code for finish in held]

    code = {"key": "InvalidAccessKeyId", "policy": "AccessDenied", "nothing": None}[revoked]
    assert codes == [code] * len(requests)
    if code:
        assert contents(s3, bucket) == before


def test_a_copy_loses_the_right_to_the_tags_of_its_source(shared_cluster, s3, bucket):
    """It is held on one gateway, while the other changes the right."""
    s3.put_object(Bucket=bucket, Key="source", Body=b"body", Tagging="a=b")

    def copy_while_denied(directive):
        user, key = make_user(shared_cluster, statement("Allow", "s3:*"))
        headers = {"x-amz-copy-source": f"{bucket}/source", "x-amz-tagging-directive": directive,
                   "x-amz-checksum-algorithm": "SHA256"}  # so that the bytes are read
        with concurrent.futures.ThreadPoolExecutor() as pool:
            with shared_cluster.failpoint("gateway", "download.read", "hold") as point:
                reply = pool.submit(shared_cluster.request, "PUT", f"/{bucket}/{directive}", key,
                                    headers=headers)
                point.wait_reached()
                client(shared_cluster, gateway=2).put_user_policy(
                    UserName=user, PolicyName="no",
                    PolicyDocument=document(statement("Deny", "s3:GetObjectTagging")))
            return reply.result().code

    assert [copy_while_denied(each) for each in ("COPY", "REPLACE")] == ["AccessDenied", None]
    assert [each["Key"] for each in s3.list_objects_v2(Bucket=bucket)["Contents"]] == [
        "REPLACE", "source"]


def test_a_public_acl_does_not_get_past_a_new_block(shared_cluster, s3, bucket):
    upload = {"Bucket": bucket, "Key": "parts"}
    upload["UploadId"] = s3.create_multipart_upload(**upload, ACL="public-read")["UploadId"]
    part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"x")["ETag"]}
    with held_open(shared_cluster, shared_cluster.key, "PUT", f"/{bucket}/key", b"secret",
                   {"x-amz-acl": "public-read"}) as finish:
        s3.put_public_access_block(Bucket=bucket,
                                   PublicAccessBlockConfiguration={"BlockPublicAcls": True})
        assert finish().code == "AccessDenied"
    with expect_error("AccessDenied"):
        s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})
    assert "Contents" not in s3.list_objects_v2(Bucket=bucket)


def test_an_old_owner_finishes_no_write(shared_cluster, s3):
    user, bucket = unique_name("user"), unique_name()
    key = shared_cluster.create_key(user)
    shared_cluster.s3(key).create_bucket(Bucket=bucket)
    with held_open(shared_cluster, key, "PUT", f"/{bucket}/key", b"late") as finish:
        shared_cluster.storectl("bucket", "set-owner", bucket, "admin")
        assert finish().code == "AccessDenied"
    assert "Contents" not in s3.list_objects_v2(Bucket=bucket)


def test_a_deleted_admin_key_makes_no_new_one(shared_cluster):
    user, heir = unique_name("admin"), unique_name("heir")
    key = shared_cluster.create_key(user, admin=True)
    body = json.dumps({"user": heir, "admin": True}).encode()

    with held_open(shared_cluster, key, "POST", "/_admin/keys", body) as finish:
        shared_cluster.storectl("key", "delete", user)
        reply = finish()
    assert (reply.status, reply.json()["code"]) == (403, "InvalidAccessKeyId")
    assert heir not in shared_cluster.storectl("key", "list").stdout


def test_a_key_may_delete_itself(shared_cluster):
    user = unique_name("admin")
    key = shared_cluster.create_key(user, admin=True)
    shared_cluster.storectl("key", "delete", user, key=key)
    assert user not in shared_cluster.storectl("key", "list").stdout


def test_nothing_is_looked_up_for_a_wrong_signature(make_cluster):
    """PostgreSQL's log shows every value that a query was given."""
    with postgres.Server() as server:
        cluster = make_cluster(catalog=postgres.create_database(server.url), zones=3,
                               nodes_per_zone=1, layout="rs:2+1")
        server.set("log_statement", "all")
        forged = Key(cluster.key.access_key, "not the secret")

        for _ in "before the gateway has seen the key", "and after":
            assert cluster.request("GET", "/forged/key", key=forged).code == "SignatureDoesNotMatch"
            assert cluster.request("GET", "/signed/key").code == "NoSuchBucket"
        assert "'signed'" in server.log() and "'forged'" not in server.log()
        cluster.kill("all")
