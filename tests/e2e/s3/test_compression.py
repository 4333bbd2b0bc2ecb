"""A bucket that compresses: clients see no difference, and the disks hold less."""

import concurrent.futures
import hashlib
import re
import socket
import urllib.parse

import pytest
import requests

from compression_support import (FRAME, assert_ranges, bucket_row, complete, compressing_bucket,
                                 mixed, put_in_parts, stored_size, text)
from harness import KIB, MIB, expect_error, random_bytes, wait_until
from harness.clients import sign
from recovery_support import CUSTOMER_KEY, begin_upload


@pytest.fixture
def packed(shared_cluster):
    return compressing_bucket(shared_cluster)


def metric(cluster, name):
    metrics = cluster.request("GET", "/_metrics", key=None).body.decode()
    return float(re.search(rf"^stripestore_{name} (\S+)", metrics, re.M)[1])


@pytest.mark.sanitize
def test_random_ranges_are_the_plain_bytes(shared_cluster, s3, packed):
    bodies = [b"", b"a", text(200), text(FRAME), text(FRAME + 1), bytes(3 * MIB), mixed(3 * MIB, 1),
              random_bytes(FRAME + 5, 1) + text(2 * FRAME), random_bytes(FRAME, 2) + text(300)]
    for number, body in enumerate(bodies):
        etag = s3.put_object(Bucket=packed, Key=str(number), Body=body)["ETag"]
        assert etag.strip('"') == hashlib.md5(body).hexdigest()
        assert_ranges(shared_cluster.s3(gateway=2), packed, str(number), body, count=15)

    listed = s3.list_objects_v2(Bucket=packed)["Contents"]
    assert [each["Size"] for each in listed] == [len(body) for body in bodies]
    stored = [stored_size(shared_cluster, packed, each["Key"]) for each in listed]
    assert stored[3] < FRAME / 3 and stored[5] < KIB
    row = bucket_row(shared_cluster, packed)
    assert (row["bytes"], row["saved_bytes"]) == (sum(map(len, bodies)), row["bytes"] - sum(stored))

    for each in listed:
        s3.delete_object(Bucket=packed, Key=each["Key"])
    assert bucket_row(shared_cluster, packed)["saved_bytes"] == 0


def test_parts_are_compressed_each_by_itself(shared_cluster, s3, bucket):
    parts = [text(5 * MIB + 1), random_bytes(5 * MIB, 1), mixed(5 * MIB + 77, 2), text(1000), b""]
    upload = begin_upload(s3, bucket, "k")
    etags = []
    for number, part in enumerate(parts[:4], 1):
        etags.append(s3.upload_part(**upload, PartNumber=number, Body=part)["ETag"])
        shared_cluster.storectl("bucket", "set-compression", bucket, "zstd")  # after the first
    assert [each["Size"] for each in s3.list_parts(**upload)["Parts"]] == list(map(len, parts[:4]))
    complete(s3, upload, etags)

    body = b"".join(parts)
    assert stored_size(shared_cluster, bucket, "k") < len(body) - MIB
    assert_ranges(s3, bucket, "k", body, edges=[len(b"".join(parts[:n])) for n in (1, 2, 3)])
    for number, part in enumerate(parts[:4], 1):
        assert s3.get_object(Bucket=bucket, Key="k", PartNumber=number)["Body"].read() == part


def test_a_copy_is_stored_as_its_bucket_wants(shared_cluster, s3, bucket, packed):
    body = text(MIB)
    for source in bucket, packed:
        s3.put_object(Bucket=source, Key="source", Body=body, ChecksumAlgorithm="SHA256")
        for target in bucket, packed:
            s3.copy_object(Bucket=target, Key="whole", CopySource=f"{source}/source")
            upload = begin_upload(s3, target, "part")
            part = s3.upload_part_copy(**upload, PartNumber=1, CopySource=f"{source}/source",
                                       CopySourceRange="bytes=300000-899999")
            complete(s3, upload, [part["CopyPartResult"]["ETag"]])
            s3.copy_object(Bucket=target, Key="of-part", CopySource=f"{target}/part")

            for key, wanted in ("whole", body), *((key, body[300000:900000])
                                                  for key in ("part", "of-part")):
                assert_ranges(s3, target, key, wanted, count=3, ChecksumMode="ENABLED")
                has_shrunk = stored_size(shared_cluster, target, key) < len(wanted)
                assert has_shrunk == (target == packed)


def test_a_form_is_compressed(shared_cluster, s3, packed):
    form = s3.generate_presigned_post(packed, "k")
    body = text(2 * FRAME + 9)
    assert requests.post(form["url"], form["fields"], files={"file": body}, timeout=60).ok
    assert stored_size(shared_cluster, packed, "k") < len(body) / 3
    assert_ranges(s3, packed, "k", body, count=3)


def test_noise_and_a_customers_secrets_are_not_compressed(shared_cluster, s3, packed):
    s3.put_object(Bucket=packed, Key="noise", Body=random_bytes(MIB + 1))
    assert stored_size(shared_cluster, packed, "noise") == MIB + 1

    s3.put_object(Bucket=packed, Key="text", Body=text(MIB))
    s3.put_object(Bucket=packed, Key="put", Body=text(MIB), **CUSTOMER_KEY)
    s3.copy_object(Bucket=packed, Key="copy", CopySource=f"{packed}/text", **CUSTOMER_KEY)
    for key in "put", "copy":
        assert stored_size(shared_cluster, packed, key) > MIB
        assert_ranges(s3, packed, key, text(MIB), count=2, **CUSTOMER_KEY)


def test_a_quota_counts_plain_bytes(shared_cluster, s3, packed):
    shared_cluster.storectl("bucket", "set-quota", packed, "--size", "1M")
    s3.put_object(Bucket=packed, Key="a", Body=bytes(MIB))
    with expect_error("QuotaExceeded"):
        s3.put_object(Bucket=packed, Key="b", Body=bytes(KIB))


def test_the_command_says_what_is_saved_and_off_keeps_objects_readable(shared_cluster, s3, packed):
    put_in_parts(s3, packed, "before", [bytes(MIB)])
    line, = (line for line in shared_cluster.storectl("bucket", "list").stdout.splitlines()
             if packed in line)
    assert re.search(r"zstd +1(023\.\d KiB|\.0 MiB|024 KiB)$", line), line

    shared_cluster.storectl("bucket", "set-compression", packed, "off")
    s3.put_object(Bucket=packed, Key="after", Body=bytes(MIB))
    assert stored_size(shared_cluster, packed, "after") == MIB
    assert_ranges(s3, packed, "before", bytes(MIB), count=2)
    refusal = shared_cluster.storectl("bucket", "set-compression", packed, "gzip", expect=1)
    assert "use zstd or off" in refusal.stderr


@pytest.mark.long
def test_slow_writers_and_readers_stay_within_the_memory(make_cluster):
    """More clients than the gateway has frames for."""
    cluster = make_cluster(settings={"gateway.memory": "16M", "gateway.workers": "1"})
    s3, bucket = cluster.s3(), compressing_bucket(cluster)
    address = urllib.parse.urlsplit(cluster.endpoint())
    body = mixed(2 * FRAME, 3)[:FRAME] + text(FRAME)

    def begin(method, key, length=0):
        headers = sign(method, f"{cluster.endpoint()}/{bucket}/{key}", cluster.key,
                       {"x-amz-content-sha256": "UNSIGNED-PAYLOAD", "Content-Length": str(length)})
        connection = socket.socket()
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        connection.connect((address.hostname, address.port))
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        connection.sendall(f"{method} /{bucket}/{key} HTTP/1.1\r\n{lines}\r\n".encode())
        return connection

    writers = [begin("PUT", f"slow-{number}", len(body)) for number in range(12)]
    for writer in writers:
        writer.sendall(body[:20 * KIB])
    s3.put_object(Bucket=bucket, Key="quick", Body=text(40 * MIB))
    assert stored_size(cluster, bucket, "quick") < 15 * MIB

    def finish(writer):
        with writer:
            writer.sendall(body[20 * KIB:])
            return writer.recv(12)

    with concurrent.futures.ThreadPoolExecutor(len(writers)) as pool:
        assert set(pool.map(finish, writers)) == {b"HTTP/1.1 200"}
    for number in range(len(writers)):
        assert_ranges(s3, bucket, f"slow-{number}", body, count=5)
    assert metric(cluster, "compression_plain_bytes_total") == 40 * MIB + len(writers) * len(body)

    before = cluster.memory("gateway")
    readers = [begin("GET", "quick") for _ in range(100)]
    wait_until(lambda: all(reader.recv(12, socket.MSG_PEEK) for reader in readers))
    assert_ranges(s3, bucket, "quick", text(40 * MIB), count=5)
    assert cluster.memory("gateway") - before < 100 * MIB
    for reader in readers:
        reader.close()
