"""What small objects cost on disk after compaction, how much deletes give back, and a storage
node's memory and restart time while it holds them. A million objects need 14 GiB of free space."""

import argparse
import contextlib
import json
import pathlib
import random
import tempfile
import time

from harness import BIN, MIB, Cluster, disk_usage, processes, run

OBJECT_BYTES = 4096
DELETED_SHARE = 0.9
KEYS_PER_DELETE = 1000
TIMEOUT_SECONDS = 3600
NODE = "z1n1"


@contextlib.contextmanager
def timed(figures, name):
    started = time.monotonic()
    yield
    figures[name] = round(time.monotonic() - started, 2)


def write_objects(cluster, bucket, count):
    """s3load stores each of its keys once before it reads them."""
    result = run(BIN.parent / "bench/s3load", f"{cluster.endpoint()}/{bucket}", "get", "--size",
                 OBJECT_BYTES, "--conns", 32, "--seconds", 1, "--keys", count, "--prefix", "o/",
                 env=cluster.env, timeout=TIMEOUT_SECONDS)
    assert json.loads(result.stdout)["errors"] == 0
    assert cluster.status()["bytes"]["logical"] == count * OBJECT_BYTES


def delete_most(cluster, bucket, count):
    """At random, so that hardly a stripe dies whole."""
    numbers = sorted(random.Random(0).sample(range(count), int(count * DELETED_SHARE)))
    for first in range(0, len(numbers), KEYS_PER_DELETE):
        keys = [{"Key": f"o/{number:010}"} for number in numbers[first:first + KEYS_PER_DELETE]]
        reply = cluster.s3().delete_objects(Bucket=bucket, Delete={"Objects": keys, "Quiet": True})
        assert "Errors" not in reply
    assert cluster.status()["bytes"]["logical"] == (count - len(numbers)) * OBJECT_BYTES


def compact(cluster, figures, name):
    """Returns what the disks then hold, by du."""
    with timed(figures, name):
        cluster.storectl("compact", "--wait", timeout=TIMEOUT_SECONDS)
    return disk_usage(*cluster.disks())


def measure(cluster, count):
    figures = {"objects": count}
    bucket = cluster.bucket()
    with timed(figures, "write_seconds"):
        write_objects(cluster, bucket, count)
    figures["stripes_written"] = cluster.status()["stripes"]["total"]
    figures["overhead_written"] = round(disk_usage(*cluster.disks()) / (count * OBJECT_BYTES), 3)

    stored = compact(cluster, figures, "compact_seconds")
    figures["stripes"] = cluster.status()["stripes"]["total"]
    figures["overhead"] = round(stored / (count * OBJECT_BYTES), 3)
    figures["node_mib"] = round(cluster.memory(NODE) / MIB, 1)
    figures["node_peak_mib"] = round(cluster.memory(NODE, "VmHWM") / MIB, 1)
    cluster.kill(NODE)
    with timed(figures, "node_restart_seconds"):
        cluster.start(NODE)

    delete_most(cluster, bucket, count)
    left = compact(cluster, figures, "reclaim_seconds")
    figures["returned_share"] = round(1 - left / stored, 3)
    figures["repaird_peak_mib"] = round(cluster.memory("repaird", "VmHWM") / MIB, 1)
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=1_000_000)
    parser.add_argument("--dir", help="where to put the cluster")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()

    processes.adopt_orphans()
    with tempfile.TemporaryDirectory(prefix="stripestore-bench-", dir=options.dir) as scratch:
        cluster = Cluster(pathlib.Path(scratch) / "cluster",
                          settings={"collect.grace": "0s", "rewrite.enabled": "off"})
        with contextlib.closing(cluster):
            cluster.up()
            figures = measure(cluster, options.objects)
    if options.json:
        print(json.dumps(figures))
    else:
        for name, value in figures.items():
            print(f"{name.replace('_', ' '):24}{value:>12}")


if __name__ == "__main__":
    main()
