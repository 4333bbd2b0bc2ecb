"""Buckets, their settings and quotas, and the table of operations in docs/reference/s3.md."""

import concurrent.futures
import re

import pytest

from harness import ROOT, expect_error, unique_name, wait_until

OPERATIONS = re.findall(r"^\| (\w+) \| `(\w+) (\S+)` \| (yes|unset|501) \|$",
                        (ROOT / "docs/reference/s3.md").read_text(), re.MULTILINE)


def test_the_docs_name_every_operation(s3):
    documented = {name for name, *_ in OPERATIONS}
    renamed = {"GetBucketLifecycle", "PutBucketLifecycle", "GetBucketNotification",
               "PutBucketNotification"}
    elsewhere = {"ListDirectoryBuckets", "WriteGetObjectResponse"}
    assert set(s3.meta.service_model.operation_names) - renamed - elsewhere <= documented

    table = (ROOT / "gateway" / "s3" / "route_table.c").read_text()
    # Reading one report configuration by its id shares the row that lists them.
    assert set(re.findall(r'^    \{"(\w+)"', table, re.MULTILINE)) == {
        name for name, _, path, status in OPERATIONS if status != "501" and "&id" not in path}


@pytest.mark.sanitize
def test_exactly_the_documented_operations_get_501(shared_cluster, s3, bucket):
    for name, method, path, status in OPERATIONS:
        s3.put_object(Bucket=bucket, Key="a", Body=b"kept")
        target = path.replace("BUCKET", bucket).replace("KEY", "a")
        response = shared_cluster.request(method, target)
        assert (response.status == 501) == (status == "501"), (name, response)
        assert response.status < 500 or response.code == "NotImplemented", (name, response)
        if status == "501":
            assert shared_cluster.request("GET", f"/{bucket}/a").body == b"kept"


def test_an_unknown_subresource_deletes_nothing(shared_cluster, s3, bucket):
    assert shared_cluster.request("DELETE", f"/{bucket}?somethingUnsupported").status == 501
    s3.head_bucket(Bucket=bucket)


@pytest.mark.parametrize("option", [
    {"ServerSideEncryption": "aws:kms"}, {"SSEKMSKeyId": "key"}],
    ids=lambda option: next(iter(option)))
def test_a_header_that_would_be_ignored_gets_501(s3, bucket, option):
    with expect_error("NotImplemented", 501):
        s3.put_object(Bucket=bucket, Key="a", **option)
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_every_unset_setting_has_its_own_answer(s3, bucket):
    for getter, expected in {
            "get_bucket_accelerate_configuration": {}, "get_bucket_logging": {},
            "get_bucket_notification_configuration": {}, "get_bucket_versioning": {},
            "get_bucket_location": {"LocationConstraint": None},
            "get_bucket_request_payment": {"Payer": "BucketOwner"},
            "list_bucket_metrics_configurations": {"IsTruncated": False}}.items():
        got = getattr(s3, getter)(Bucket=bucket)
        del got["ResponseMetadata"]
        assert got == expected, getter
    for getter, code in {
            "get_bucket_cors": "NoSuchCORSConfiguration",
            "get_bucket_encryption": "ServerSideEncryptionConfigurationNotFoundError",
            "get_bucket_lifecycle_configuration": "NoSuchLifecycleConfiguration",
            "get_bucket_ownership_controls": "OwnershipControlsNotFoundError",
            "get_bucket_policy": "NoSuchBucketPolicy",
            "get_bucket_replication": "ReplicationConfigurationNotFoundError",
            "get_bucket_tagging": "NoSuchTagSet",
            "get_bucket_website": "NoSuchWebsiteConfiguration",
            "get_object_lock_configuration": "ObjectLockConfigurationNotFoundError",
            "get_public_access_block": "NoSuchPublicAccessBlockConfiguration"}.items():
        with expect_error(code, 404):
            getattr(s3, getter)(Bucket=bucket)


@pytest.mark.parametrize("name", [
    "ab", "a" * 64, "Upper", "under_score", "-ab", "a..b", "10.0.0.1"])
def test_bad_bucket_names(shared_cluster, name):
    response = shared_cluster.request("PUT", f"/{name}")
    assert (response.status, response.code) == (400, "InvalidBucketName")


@pytest.mark.sanitize
def test_a_bucket_belongs_to_its_maker(shared_cluster):
    key = shared_cluster.create_key()
    mine, theirs = shared_cluster.s3(key), shared_cluster.s3(shared_cluster.create_key())
    names = sorted(unique_name() for _ in range(3))
    for name in names + names[:1]:
        mine.create_bucket(Bucket=name)
    with expect_error("BucketAlreadyOwnedByYou", 409):
        mine.create_bucket(Bucket=names[0], ObjectLockEnabledForBucket=True)
    mine.put_bucket_acl(Bucket=names[0], ACL="public-read")
    with expect_error("BucketAlreadyOwnedByYou", 409):
        mine.create_bucket(Bucket=names[0], ACL="private")
    with expect_error("BucketAlreadyExists", 409):
        theirs.create_bucket(Bucket=names[0])
    with expect_error("InvalidLocationConstraint", 400):
        mine.create_bucket(Bucket=unique_name(),
                           CreateBucketConfiguration={"LocationConstraint": "elsewhere"})
    assert [bucket["Name"] for bucket in mine.list_buckets()["Buckets"]] == names
    assert theirs.list_buckets()["Buckets"] == []

    first = shared_cluster.request("GET", "/?max-buckets=2", key=key).body.decode()
    token = re.search("<ContinuationToken>(.*)</ContinuationToken>", first)[1]
    rest = shared_cluster.request("GET", f"/?continuation-token={token}", key=key).body.decode()
    assert [re.findall("<Name>(.*?)</Name>", page) for page in (first, rest)] == [
        names[:2], names[2:]]


@pytest.mark.sanitize
def test_deleting_a_bucket_takes_its_uploads_and_settings(shared_cluster, s3, bucket):
    tags = [{"Key": "a", "Value": "<1>"}]
    s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": tags})
    assert shared_cluster.s3(gateway=2).get_bucket_tagging(Bucket=bucket)["TagSet"] == tags
    for _ in range(70):
        upload = s3.create_multipart_upload(Bucket=bucket, Key="a")["UploadId"]
    s3.upload_part(Bucket=bucket, Key="a", UploadId=upload, PartNumber=1, Body=b"part")
    (old_id,), = shared_cluster.query("SELECT id FROM buckets WHERE name = ?", bucket)

    s3.delete_bucket(Bucket=bucket)
    wait_until(lambda: not shared_cluster.query("SELECT 1 FROM contents WHERE bucket = ?", old_id),
               "the part to be destroyed")
    s3.create_bucket(Bucket=bucket)
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)
    with expect_error("NoSuchTagSet", 404):
        s3.get_bucket_tagging(Bucket=bucket)


@pytest.mark.sanitize
def test_a_quota_counts_copies_and_parts(shared_cluster, s3, bucket):
    shared_cluster.storectl("bucket", "set-quota", bucket, "--size", "100")
    s3.put_object(Bucket=bucket, Key="a", Body=bytes(60))
    s3.put_object(Bucket=bucket, Key="a", Body=bytes(70))
    upload = {"Bucket": bucket, "Key": "b",
              "UploadId": s3.create_multipart_upload(Bucket=bucket, Key="b")["UploadId"]}
    etag = s3.upload_part(PartNumber=1, Body=bytes(30), **upload)["ETag"]
    for write in (lambda: s3.put_object(Bucket=bucket, Key="c", Body=b"x"),
                  lambda: s3.copy_object(Bucket=bucket, Key="c", CopySource=f"{bucket}/a"),
                  lambda: s3.upload_part(PartNumber=2, Body=b"x", **upload)):
        with expect_error("QuotaExceeded", 403):
            write()
    s3.complete_multipart_upload(MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": etag}]},
                                 **upload)
    s3.delete_object(Bucket=bucket, Key="a")
    s3.put_object(Bucket=bucket, Key="c", Body=bytes(70))


def test_racing_writes_cannot_pass_a_quota(shared_cluster, bucket):
    shared_cluster.storectl("bucket", "set-quota", bucket, "--objects", "5")

    def put(number):
        return shared_cluster.request("PUT", f"/{bucket}/{number}", gateway=1 + number % 2,
                                      body=b"x").status

    with concurrent.futures.ThreadPoolExecutor(20) as pool:
        assert sorted(pool.map(put, range(20))) == [200] * 5 + [403] * 15


def test_virtual_hosts(make_cluster):
    cluster = make_cluster(settings={"gateway.domain": "s3.test"})
    host = {"Host": "dotted.name.s3.test:9000"}
    assert cluster.request("PUT", "/", headers=host).status == 200
    for key in ("a/b", "_health"):
        assert cluster.request("PUT", f"/{key}", headers=host, body=b"mine").status == 200
        assert cluster.request("GET", f"/{key}", headers=host).body == b"mine"
        assert cluster.request("GET", f"/dotted.name/{key}",
                               headers={"Host": "s3.test"}).body == b"mine"
    assert b"<Key>a/b</Key>" in cluster.request("GET", "/?list-type=2", headers=host).body
