"""Joins clusters as sites, and compares what they hold."""

import asyncio
import base64
import contextlib
import hashlib
import socket
import threading
import urllib.parse

import botocore.exceptions

from harness import MIB, unique_name, wait_until

SMALL = {"zones": 1, "nodes_per_zone": 1, "layout": "raid0:1"}
CUSTOMER_KEY = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}
DESCRIBING = ("ContentLength", "ContentType", "ContentEncoding", "CacheControl", "Metadata", "ETag",
              "ObjectLockMode", "ObjectLockRetainUntilDate", "ObjectLockLegalHoldStatus",
              "ServerSideEncryption", "SSEKMSKeyId", "ChecksumCRC32", "ChecksumSHA256",
              "WebsiteRedirectLocation", "StorageClass")
MARK = b"x-amz-stripestore-cluster"
OK = b"HTTP/1.1 200"


@contextlib.contextmanager
def disguise(url, port=0, statuses=()):
    """Gives the URL of a relay that renames the header by which a stripestore is known. Each status
    that is put in the list `statuses` takes the place of one 200."""
    async def copy(reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(MIB):
                if statuses and data.startswith(OK):
                    data = data.replace(OK, b"HTTP/1.1 %d" % statuses.pop(0), 1)
                writer.write(data.replace(MARK, b"x" * len(MARK)))
                await writer.drain()

    async def relay(reader, writer):
        back, forth = await asyncio.open_connection("127.0.0.1", urllib.parse.urlsplit(url).port)
        await asyncio.gather(copy(reader, forth), copy(back, writer))

    async def serve():
        async with await asyncio.start_server(relay, sock=listener):
            await asyncio.to_thread(ended.wait)

    ended = threading.Event()
    with socket.create_server(("127.0.0.1", port)) as listener:
        thread = threading.Thread(target=asyncio.run, args=[serve()])
        thread.start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            ended.set()
            thread.join()


def add_remote(cluster, name, other, *options, url=None, key=None):
    """Over HTTPS, unless `url` is given."""
    key = key or other.key
    where = (url,) if url else (other.endpoint(https=True), "--ca", other.ca_file)
    cluster.storectl("remote", "add", name, *where, "--access-key", key.access_key, "--secret-key",
                     "-", *options, input=key.secret_key)


def versioned_bucket(s3, name=None, lock=False):
    name = name or unique_name()
    s3.create_bucket(Bucket=name, **{"ObjectLockEnabledForBucket": True} if lock else {})
    s3.put_bucket_versioning(Bucket=name, VersioningConfiguration={"Status": "Enabled"})
    return name


def rule(remote, bucket, **changes):
    return {"Status": "Enabled", "Filter": {}, "DeleteMarkerReplication": {"Status": "Enabled"},
            "Destination": {"Bucket": f"arn:stripestore:s3:{remote}::{bucket}"}, **changes}


def set_rules(s3, bucket, *rules):
    s3.put_bucket_replication(Bucket=bucket,
                              ReplicationConfiguration={"Role": "", "Rules": list(rules)})


def put_in_parts(s3, bucket, key, bodies, checksum=False, customer_key=False, **options):
    where = {"Bucket": bucket, "Key": key, **(CUSTOMER_KEY if customer_key else {})}
    algorithm = {"ChecksumAlgorithm": "SHA256"} if checksum else {}
    where["UploadId"] = s3.create_multipart_upload(**where, **algorithm, **options)["UploadId"]
    parts = []
    for number, body in enumerate(bodies, 1):
        digest = base64.b64encode(hashlib.sha256(body).digest()).decode()
        sums = {"ChecksumSHA256": digest} if checksum else {}
        etag = s3.upload_part(**where, PartNumber=number, Body=body, **sums)["ETag"]
        parts.append({"PartNumber": number, "ETag": etag, **sums})
    if customer_key:  # botocore encodes it for every operation but this one
        raw = where["SSECustomerKey"].encode()
        where |= {"SSECustomerKey": base64.b64encode(raw).decode(),
                  "SSECustomerKeyMD5": base64.b64encode(hashlib.md5(raw).digest()).decode()}
    return s3.complete_multipart_upload(**where, MultipartUpload={"Parts": parts})


def listed(s3, bucket):
    """Each key's versions and markers; those of each kind are newest first."""
    for page in s3.get_paginator("list_object_versions").paginate(Bucket=bucket):
        yield from page.get("Versions", [])
        yield from page.get("DeleteMarkers", [])


def describe(s3, bucket, entry):
    """All that a client can learn of a version. SSE-C objects have keys that start with sse-c."""
    where = {"Bucket": bucket, "Key": entry["Key"], "VersionId": entry["VersionId"]}
    found = {name: entry[name] for name in ("Key", "VersionId", "IsLatest", "LastModified")}
    if "ETag" not in entry:
        return found
    key = CUSTOMER_KEY if entry["Key"].startswith("sse-c") else {}
    got = s3.get_object(**where, **key, ChecksumMode="ENABLED")
    count = int(got["ETag"].strip('"').partition("-")[2] or 0)
    return found | {name: got[name] for name in DESCRIBING if name in got} | {
        "md5": hashlib.md5(got["Body"].read()).hexdigest(),
        "tags": sorted((tag["Key"], tag["Value"])
                       for tag in s3.get_object_tagging(**where)["TagSet"]),
        "parts": [s3.head_object(**where, **key, PartNumber=number + 1)["ContentLength"]
                  for number in range(count)]}


def snapshot(s3, bucket):
    return [describe(s3, bucket, entry) for entry in listed(s3, bucket)]


def status_of(s3, bucket, key, **options):
    with contextlib.suppress(botocore.exceptions.ClientError):
        return s3.head_object(Bucket=bucket, Key=key, **options).get("ReplicationStatus")


def links(cluster, bucket):
    return cluster.request("GET", f"/_admin/replication?bucket={bucket}").json()["replication"]


def wait_for_link(cluster, bucket, condition):
    seen = []

    def holds():
        seen[:] = links(cluster, bucket)
        return all(map(condition, seen))

    wait_until(holds, lambda: f"another state than {seen}")
    return seen[0]


def catch_up(bucket, *clusters):
    """Returns when none has anything to send, not even what another's changes have caused."""
    def is_idle(link):
        return not link["backlog"] and not link["pass"]["running"]

    for cluster in clusters * min(len(clusters), 2):
        wait_for_link(cluster, bucket, is_idle)
