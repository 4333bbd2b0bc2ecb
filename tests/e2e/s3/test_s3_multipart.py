"""Multipart uploads."""

import base64
import concurrent.futures
import contextlib
import hashlib
import os
import sqlite3

import botocore.exceptions
import pytest

from harness import GIB, MIB, expect_error, random_bytes
from space_support import stored_copies

PART = random_bytes(5 * MIB, seed=1)


class Upload:
    def __init__(self, s3, bucket, key="a", **options):
        self.s3 = s3
        created = s3.create_multipart_upload(Bucket=bucket, Key=key, **options)
        self.object = {"Bucket": bucket, "Key": key}
        self.names = {**self.object, "UploadId": created["UploadId"]}
        self.parts = {}

    def add(self, number, body, **options):
        reply = self.s3.upload_part(PartNumber=number, Body=body, **self.names, **options)
        self.parts[number] = reply["ETag"]
        return reply

    def complete(self, *numbers, **options):
        chosen = [{"PartNumber": number, "ETag": self.parts[number]}
                  for number in numbers or sorted(self.parts)]
        return self.s3.complete_multipart_upload(MultipartUpload={"Parts": chosen}, **self.names,
                                                 **options)

    def read(self, **options):
        return self.s3.get_object(**self.object, **options)["Body"].read()


def etag_of(*parts):
    digests = b"".join(hashlib.md5(part).digest() for part in parts)
    return f'"{hashlib.md5(digests).hexdigest()}-{len(parts)}"'


def contents_and_usage(cluster, bucket):
    return cluster.query("SELECT (SELECT count(*) FROM contents WHERE bucket = buckets.id"
                         " AND released = 0), used_bytes FROM buckets WHERE name = ?", bucket)[0]


@pytest.mark.sanitize
def test_chosen_parts_become_the_object(shared_cluster, s3, bucket):
    upload = Upload(s3, bucket, ContentType="a/b", Metadata={"m": "1"}, Tagging="t=1")
    upload.add(10000, b"end")
    upload.add(2, b"replaced")
    upload.add(2, PART)
    upload.add(7, b"left out")
    pages = s3.get_paginator("list_parts").paginate(PaginationConfig={"PageSize": 2},
                                                    **upload.names)
    assert [(part["PartNumber"], part["Size"]) for page in pages for part in page["Parts"]] == [
        (2, len(PART)), (7, 8), (10000, 3)]

    assert upload.complete(2, 10000)["ETag"] == etag_of(PART, b"end")
    assert s3.list_objects(Bucket=bucket)["Contents"][0]["ETag"] == etag_of(PART, b"end")
    assert upload.read() == PART + b"end"
    assert upload.read(Range=f"bytes={len(PART) - 1}-{len(PART)}") == PART[-1:] + b"e"
    got = s3.get_object(PartNumber=2, **upload.object)
    assert (got["Body"].read(), got["PartsCount"], got["TagCount"]) == (b"end", 2, 1)
    assert (got["ContentType"], got["Metadata"]) == ("a/b", {"m": "1"})
    with expect_error("InvalidPartNumber", 416):
        upload.read(PartNumber=3)
    assert contents_and_usage(shared_cluster, bucket) == (1, len(PART) + 3)


@pytest.mark.sanitize
def test_a_refused_completion_can_be_corrected(s3, bucket):
    upload = Upload(s3, bucket)
    upload.add(1, PART[1:])
    upload.add(2, b"end")
    upload.parts.update({3: upload.parts[2], 4: "not an etag"})
    for numbers, code in [((1, 2), "EntityTooSmall"), ((2, 1), "InvalidPartOrder"),
                          ((2, 2), "InvalidPartOrder"), ((3,), "InvalidPart"),
                          ((4,), "InvalidPart")]:
        with expect_error(code, 400):
            upload.complete(*numbers)
    for number in (0, 10001):
        with expect_error("InvalidArgument", 400):
            upload.add(number, b"x")
    upload.add(1, PART)
    upload.complete(1, 2)
    assert upload.read() == PART + b"end"


@pytest.mark.sanitize
def test_completing_twice_gives_the_same_answer(s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    upload = Upload(s3, bucket)
    upload.add(1, b"one")
    upload.add(2, b"two")
    first = upload.complete(1)
    s3.put_object(Body=b"newer", **upload.object)
    again = upload.complete(1)
    assert (again["ETag"], again["VersionId"]) == (first["ETag"], first["VersionId"])
    assert upload.read() == b"newer"
    for attempt in (lambda: upload.complete(2), lambda: upload.add(3, b"x"),
                    lambda: s3.abort_multipart_upload(**upload.names)):
        with expect_error("NoSuchUpload", 404):
            attempt()
    assert upload.read(VersionId=first["VersionId"]) == b"one"


def succeeds(call, **arguments):
    try:
        call(**arguments)
        return True
    except botocore.exceptions.ClientError as error:
        assert error.response["Error"]["Code"] == "NoSuchUpload"
        return False


def test_complete_races_abort(shared_cluster, s3, bucket):
    other = shared_cluster.s3(gateway=2)
    completed = 0
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        for number in range(20):
            upload = Upload(s3, bucket, f"k{number}")
            upload.add(1, b"part")
            complete = pool.submit(succeeds, upload.complete)
            abort = pool.submit(succeeds, other.abort_multipart_upload, **upload.names)
            assert complete.result() != abort.result()
            if complete.result():
                assert upload.read() == b"part"
                completed += 1
    assert contents_and_usage(shared_cluster, bucket) == (completed, 4 * completed)


def test_an_upload_belongs_to_its_key(s3, bucket):
    upload = Upload(s3, bucket)
    with expect_error("NoSuchUpload", 404):
        s3.upload_part(PartNumber=1, **{**upload.names, "Key": "other"})


@pytest.mark.sanitize
def test_part_copies(s3, bucket):
    s3.put_object(Bucket=bucket, Key="source", Body=b"ab" + PART)
    upload = Upload(s3, bucket)
    for number, span in ((1, {"CopySourceRange": f"bytes=1-{len(PART)}"}), (2, {})):
        reply = s3.upload_part_copy(PartNumber=number, CopySource=f"{bucket}/source", **span,
                                    **upload.names)
        upload.parts[number] = reply["CopyPartResult"]["ETag"]
    for span, code in (("bytes=0-", "InvalidArgument"), ("bytes=0-99999999", "InvalidRange")):
        with expect_error(code):
            s3.upload_part_copy(PartNumber=3, CopySource=f"{bucket}/source", CopySourceRange=span,
                                **upload.names)
    assert upload.complete()["ETag"] == etag_of(b"b" + PART[:-1], b"ab" + PART)
    assert upload.read() == b"b" + PART[:-1] + b"ab" + PART


@pytest.mark.sanitize
def test_a_composite_checksum_and_attributes(s3, bucket):
    digests = [hashlib.sha256(body).digest() for body in (PART, b"end")]
    composite = base64.b64encode(hashlib.sha256(b"".join(digests)).digest()).decode() + "-2"
    upload = Upload(s3, bucket, ChecksumAlgorithm="SHA256")
    upload.add(1, PART, ChecksumAlgorithm="SHA256")
    with expect_error("InvalidRequest", 400):
        upload.add(2, b"end", ChecksumAlgorithm="CRC32")
    upload.add(2, b"end")
    with expect_error("BadDigest", 400):
        upload.complete(ChecksumSHA256=base64.b64encode(digests[0]).decode() + "-2")
    assert upload.complete(ChecksumSHA256=composite)["ChecksumSHA256"] == composite

    s3.copy_object(Bucket=bucket, Key="copy", CopySource=upload.object)
    s3.delete_object(**upload.object)
    got = s3.get_object_attributes(Bucket=bucket, Key="copy", PartNumberMarker=1, ObjectAttributes=[
        "ETag", "Checksum", "ObjectParts", "ObjectSize"])
    assert (got["ETag"], got["ObjectSize"]) == (etag_of(PART, b"end").strip('"'), len(PART) + 3)
    assert got["Checksum"]["ChecksumSHA256"] == composite
    assert got["ObjectParts"]["Parts"] == [
        {"PartNumber": 2, "Size": 3, "ChecksumSHA256": base64.b64encode(digests[1]).decode()}]


def test_crc64nvme_is_of_the_whole_object(shared_cluster, s3, bucket):
    upload = Upload(s3, bucket, ChecksumAlgorithm="CRC64NVME")
    for number, letter in enumerate((b"A", b"B", b"C"), 1):
        upload.add(number, letter * (5 * MIB))
    upload.complete()
    headers = shared_cluster.request("HEAD", f"/{bucket}/a",
                                     headers={"x-amz-checksum-mode": "ENABLED"}).headers
    assert headers["x-amz-checksum-crc64nvme"] == "i+6LR0y3eFo="
    assert headers["x-amz-checksum-type"] == "FULL_OBJECT"


def repeat_first_part(cluster, upload, count):
    """Gives a stopped cluster's upload `count` parts that all share the bytes of its first, since
    that many real ones would need 50 GiB."""
    parent = bytes.fromhex(upload.names["UploadId"])
    with contextlib.closing(sqlite3.connect(cluster.catalog_file)) as catalog, catalog:
        first, = catalog.execute("SELECT content FROM parts WHERE parent = ?", [parent]).fetchone()
        catalog.execute("CREATE TEMP TABLE clones (clone_number, clone)")
        catalog.executemany("INSERT INTO clones VALUES (?, ?)",
                            [(number, os.urandom(16)) for number in range(2, count + 1)])
        for statement in (
                "INSERT INTO contents (bucket, id, key, size)"
                " SELECT bucket, clone, key, size FROM contents, clones WHERE id = ?",
                "INSERT INTO extents SELECT bucket, clone, content_offset, stripe, stripe_offset,"
                " length FROM extents, clones WHERE content = ?",
                "INSERT INTO parts SELECT bucket, parent, clone_number, clone, object_offset, size,"
                " modified_at, md5, checksum_kind, checksum, packed_size, bare_size, content_offset"
                " FROM parts, clones WHERE content = ?"):
            catalog.execute(statement, [first])
        added = count - 1
        catalog.execute("UPDATE buckets SET used_bytes = used_bytes + ?", [added * len(PART)])
        catalog.execute("UPDATE totals SET contents = contents + ?,"
                        " logical_bytes = logical_bytes + ?", [added, added * len(PART)])
    upload.parts = dict.fromkeys(range(1, count + 1), upload.parts[1])


def test_completing_10000_parts_and_copying_5_gib_move_no_data(cluster):
    bucket = cluster.bucket()
    many, large = Upload(cluster.s3(), bucket, "many"), Upload(cluster.s3(), bucket, "large")
    many.add(1, PART)
    large.add(1, PART)
    cluster.down()
    repeat_first_part(cluster, many, 10000)
    repeat_first_part(cluster, large, 5 * GIB // len(PART))
    cluster.up()
    s3 = many.s3 = large.s3 = cluster.s3()
    cluster.kill("repaird")
    before = stored_copies(cluster)

    assert many.complete()["ETag"].endswith('-10000"')
    large.complete()
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=large.object)
    with expect_error("InvalidRequest", 400):
        s3.copy_object(Bucket=bucket, Key="too large", CopySource=many.object)
    assert stored_copies(cluster) == before

    s3.delete_object(**large.object)
    assert many.read(PartNumber=10000) == PART
    tail = s3.get_object(Bucket=bucket, Key="copy", Range=f"bytes=-{len(PART) + 1}")
    assert tail["ContentRange"].endswith(f"/{5 * GIB}")
    assert tail["Body"].read() == PART[-1:] + PART
