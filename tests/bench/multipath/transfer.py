"""One S3 PUT or GET of one large object, with a record of its progress."""

import bisect
import contextlib
import http.client
import time
import urllib.parse
from collections.abc import Iterator

from harness import MIB, Cluster, random_bytes

MB = 1e6
CHUNK = random_bytes(MIB, seed=1)


class Progress:
    """When each MiB of the body left or reached the client."""

    def __init__(self) -> None:
        self.started = time.monotonic()
        self.times: list[float] = []
        self.seconds = 0.0

    def now(self) -> float:
        return time.monotonic() - self.started

    @property
    def rate(self) -> float:
        """MB/s from the request to the end of the answer."""
        return len(self.times) * MIB / MB / self.seconds

    def rate_between(self, start: float, end: float) -> float:
        count = bisect.bisect(self.times, end) - bisect.bisect(self.times, start)
        return count * MIB / MB / (end - start)


def body(mebibytes: int, progress: Progress) -> Iterator[bytes]:
    for _ in range(mebibytes):
        yield CHUNK
        progress.times.append(progress.now())


def transfer(cluster: Cluster, method: str, bucket: str, mebibytes: int) -> Progress:
    """PUT writes the bucket's one object. GET reads and checks its first `mebibytes`."""
    url = urllib.parse.urlsplit(cluster.s3().generate_presigned_url(
        f"{method.lower()}_object", {"Bucket": bucket, "Key": "object"}))
    target = f"{url.path}?{url.query}"
    size = mebibytes * MIB
    with contextlib.closing(http.client.HTTPConnection(url.netloc, timeout=300)) as connection:
        progress = Progress()
        if method == "PUT":
            connection.request(method, target, body(mebibytes, progress),
                               {"Content-Length": str(size)})
        else:
            connection.request(method, target, headers={"Range": f"bytes=0-{size - 1}"})
        response = connection.getresponse()
        if response.status not in (200, 206):
            raise RuntimeError(f"{method} failed with {response.status}: {response.read()!r}")
        while chunk := response.read(MIB):
            if chunk != CHUNK:
                raise RuntimeError(f"GET gave wrong bytes in MiB {len(progress.times)}")
            progress.times.append(progress.now())
        progress.seconds = progress.now()
    if len(progress.times) != mebibytes:
        raise RuntimeError(f"{method} moved {len(progress.times)} of {mebibytes} MiB")
    return progress
