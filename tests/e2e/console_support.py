"""What the tests of the console share."""

from concurrent.futures import ThreadPoolExecutor

from harness import Key
from healing import crc32c

MARKUP = "<img src=x onerror=alert(1)>"


def put_all(s3, bucket, keys):
    """Each holds its own name."""
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda key: s3.put_object(Bucket=bucket, Key=key, Body=key), keys))


def keys_in(s3, bucket):
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket=bucket)
    return [entry["Key"] for page in pages for entry in page.get("Contents", [])]


def read(s3, bucket, key):
    return s3.get_object(Bucket=bucket, Key=key)["Body"].read()


def keep_versions(s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})


def resealed(head):
    """A volume's head, with the checksum of what it holds now."""
    return head[:12] + crc32c(head[16:]).to_bytes(4, "little") + head[16:]


def take_new_key(console):
    console.wait_text("never shown again", "dialog")
    key = Key(*console.texts("dialog code"))
    console.confirm("Close")
    return key
