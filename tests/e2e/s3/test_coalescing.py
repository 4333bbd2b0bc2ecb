"""Small writes share stripes, and no client can hold the gateway's memory against the others."""

import concurrent.futures
import contextlib
import socket
import time
import urllib.parse

import pytest

from compression_support import FRAME, compressing_bucket
from harness import KIB, MIB, clients, disk_usage, random_bytes, wait_until

QUIET = {"rewrite.enabled": "off"}


def put_many(cluster, bucket, bodies):
    s3 = cluster.s3()
    with concurrent.futures.ThreadPoolExecutor(24) as pool:
        list(pool.map(lambda key: s3.put_object(Bucket=bucket, Key=key, Body=bodies[key]), bodies))
    for key, body in bodies.items():
        assert s3.get_object(Bucket=bucket, Key=key)["Body"].read() == body


def start_put(cluster, target, length, first_bytes=b""):
    """A socket on which a PUT of `length` bytes has been begun."""
    url = cluster.endpoint() + target
    headers = clients.sign("PUT", url, cluster.key, {"x-amz-content-sha256": "UNSIGNED-PAYLOAD",
                                                     "Content-Length": str(length)})
    lines = [f"PUT {target} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items())]
    address = urllib.parse.urlsplit(url)
    connection = socket.create_connection((address.hostname, address.port), timeout=60)
    connection.sendall("\r\n".join([*lines, "", ""]).encode() + first_bytes)
    return connection


@pytest.mark.sanitize
@pytest.mark.parametrize("coalesce, workers", [("on", 1), ("on", 24), ("off", 1)])
def test_writes_that_wait_together_share_a_stripe(make_cluster, coalesce, workers):
    cluster = make_cluster(settings={**QUIET, "write.coalesce": coalesce,
                                     "gateway.workers": workers, "write.coalesce_deadline": "1s"})
    s3, bucket = cluster.s3(), cluster.bucket()
    bodies = [random_bytes(number * 500 + 1) for number in range(40)]

    with contextlib.ExitStack() as stack:
        with cluster.failpoint("all", "storaged.sync", "hold") as hold:
            connections = [stack.enter_context(start_put(cluster, f"/{bucket}/{key}", len(body),
                                                         body))
                           for key, body in enumerate(bodies)]
            hold.wait_reached()
        for connection in connections:
            assert connection.recv(4096).startswith(b"HTTP/1.1 200")

    stripes = cluster.status()["stripes"]["total"]
    assert stripes < len(bodies) / 2 if coalesce == "on" else stripes == len(bodies)
    for key, body in enumerate(bodies):
        assert s3.get_object(Bucket=bucket, Key=str(key))["Body"].read() == body


@pytest.mark.sanitize
def test_stalled_uploads_that_fill_the_pool_hold_up_nobody(make_cluster):
    cluster = make_cluster(settings={**QUIET, "gateway.memory": "16M", "gateway.workers": 1})
    s3, bucket, body = cluster.s3(), cluster.bucket(), random_bytes(3 * MIB)

    with contextlib.ExitStack() as stack:
        stalled = [stack.enter_context(start_put(cluster, f"/{bucket}/slow{number}", len(body),
                                                 body[:200 * KIB]))
                   for number in range(20)]
        put_many(cluster, bucket, {f"k{size}": random_bytes(size)
                                   for size in [0, 1, 4 * KIB, 200 * KIB, MIB, 9 * MIB]})

        # What they had sent was written out of the way, and nothing of it is lost.
        def finish(connection):
            connection.sendall(body[200 * KIB:])
            return connection.recv(4096)

        with concurrent.futures.ThreadPoolExecutor(len(stalled)) as pool:
            for reply in pool.map(finish, stalled):
                assert reply.startswith(b"HTTP/1.1 200")

    for number in range(len(stalled)):
        assert s3.get_object(Bucket=bucket, Key=f"slow{number}")["Body"].read() == body


@pytest.mark.long
def test_an_upload_that_waits_for_a_frame_is_not_cut_as_idle(make_cluster):
    cluster = make_cluster(settings={**QUIET, "gateway.memory": "16M", "gateway.workers": 1})
    plain, packed, body = cluster.bucket(), compressing_bucket(cluster), bytes(6 * FRAME)
    sent = 5 * FRAME + KIB  # one frame in its buffer, four that are held, and a start of the next

    with contextlib.ExitStack() as stack:
        counter = cluster.failpoint("gateway", "frame.compress", "fail 1000")
        waiting = stack.enter_context(start_put(cluster, f"/{packed}/key", len(body), body[:FRAME]))
        wait_until(counter.passes, "the first frame")
        with cluster.failpoint("gateway", "frame.compress", "hold"):
            waiting.sendall(body[FRAME:sent])
            idle = stack.enter_context(start_put(cluster, f"/{plain}/idle", MIB, bytes(KIB)))
            time.sleep(6)  # the gateway's patience with a client that has stopped
            for number in range(20):
                stack.enter_context(start_put(cluster, f"/{plain}/{number}", 3 * MIB,
                                              bytes(200 * KIB)))
            assert idle.recv(4096).startswith(b"HTTP/1.1 503")
        waiting.sendall(body[sent:])
        assert waiting.recv(4096).startswith(b"HTTP/1.1 200")
    assert cluster.s3().get_object(Bucket=packed, Key="key")["Body"].read() == body


def test_a_stripe_that_costs_more_than_the_pool_is_cut_to_fit(make_cluster):
    cluster = make_cluster(settings={**QUIET, "gateway.memory": "16M", "gateway.workers": 1})
    bucket = cluster.bucket(layout="raid1:3")
    put_many(cluster, bucket, {"k": random_bytes(12 * MIB)})
    (first,), (second,) = cluster.query(
        "SELECT length FROM extents ORDER BY content_offset LIMIT 2")
    assert first == second > MIB


def test_an_upload_whose_disks_were_removed_under_it_is_refused(make_cluster):
    cluster = make_cluster(settings={"write.stripe_size": "256K"})
    s3, bucket, body = cluster.s3(), cluster.bucket(layout="raid0:2"), random_bytes(32 * MIB)

    with start_put(cluster, f"/{bucket}/k", len(body) + 1, body) as connection:
        wait_until(lambda: disk_usage(*cluster.disks("z1n1")) > MIB, "a part of the upload")
        cluster.storectl("node", "drain", "z1n1", "--wait")
        cluster.storectl("node", "remove", "z1n1")
        connection.sendall(b"!")
        assert connection.recv(4096).startswith(b"HTTP/1.1 503")

    assert "Contents" not in s3.list_objects_v2(Bucket=bucket)
    assert cluster.status()["stripes"]["lost"] == 0
