"""What the tests of compression share."""

import functools
import random

from harness import KIB, MIB, random_bytes

FRAME = 256 * KIB


@functools.cache
def _lines():
    generator = random.Random(0)
    return b"".join(b"%d GET /page/%d 200 took a while\n" % (number, generator.randrange(1000))
                    for number in range(MIB // 30))


def text(size, seed=0):
    """Bytes that shrink to about a fifth, and differ for each seed."""
    return (b"%d " % seed + _lines() * (size // MIB + 1))[:size]


def mixed(size, seed):
    """Runs of text and of noise, so that some frames shrink and some do not."""
    generator = random.Random(seed)
    body = b""
    while len(body) < size:
        make = generator.choice([text, random_bytes])
        body += make(generator.randrange(1, 3 * FRAME), generator.randrange(1000))
    return body[:size]


def compressing_bucket(cluster):
    """Its walk over what it holds has ended, so only its writes can compress."""
    bucket = cluster.bucket()
    cluster.storectl("bucket", "set-compression", bucket, "zstd", "--wait")
    return bucket


def stored_size(cluster, bucket, key):
    reply = cluster.request("GET", f"/_admin/object?bucket={bucket}&key={key}")
    return sum(extent["length"] for extent in reply.json()["extents"])


def bucket_row(cluster, bucket):
    return cluster.request("GET", f"/_admin/buckets?first={bucket}").json()["buckets"][0]


def put_in_parts(s3, bucket, key, parts, **options):
    upload = {"Bucket": bucket, "Key": key,
              "UploadId": s3.create_multipart_upload(Bucket=bucket, Key=key, **options)["UploadId"]}
    return complete(s3, upload, [s3.upload_part(**upload, PartNumber=number, Body=part)["ETag"]
                                 for number, part in enumerate(parts, 1)])


def complete(s3, upload, etags):
    return s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [
        {"PartNumber": number, "ETag": etag} for number, etag in enumerate(etags, 1)]})


def assert_ranges(s3, bucket, key, body, edges=(), count=25, **options):
    """The whole object, and then random ranges, most of which begin or end at an edge."""
    generator = random.Random(len(body))
    edges = [0, len(body), *edges]

    def some_offset():
        near = generator.choice(edges) + generator.randint(-3, 3) * FRAME + generator.randint(-1, 1)
        return near if 0 <= near < len(body) else generator.randrange(len(body))

    assert s3.get_object(Bucket=bucket, Key=key, **options)["Body"].read() == body
    for _ in range(count if body else 0):
        first, last = sorted((some_offset(), some_offset()))
        if generator.random() < 0.3:
            last = min(last, first + generator.randrange(100))
        got = s3.get_object(Bucket=bucket, Key=key, Range=f"bytes={first}-{last}", **options)
        is_right = got["Body"].read() == body[first:last + 1]
        assert is_right, f"bytes {first}-{last} of {key}"
