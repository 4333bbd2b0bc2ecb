"""The time and memory to recover the catalog of many small objects, beside the time to write them.

Every daemon is killed as the writing ends, and the catalog and one zone's disks are destroyed. The
recovery's time includes starting the nodes.
"""

import argparse
import json
import os
import pathlib
import shutil
import subprocess
import sys
import tempfile
import time

from bench_peers import S3LOAD
from harness import BIN, MIB, Cluster, processes, run

WORST_SHARE = 0.1
WORST_BYTES = 512 * MIB
READ_SECONDS = 1
SAMPLES = 200


def write(cluster, options):
    """Returns the seconds that it took. s3load's `get` first writes an exact number of keys."""
    started = time.perf_counter()
    run(S3LOAD, f"{cluster.endpoint()}/bench", "get", "--keys", options.objects, "--prefix", "k",
        "--size", options.size, "--conns", 64, "--seconds", READ_SECONDS, env=cluster.env,
        timeout=3600)
    return time.perf_counter() - started - READ_SECONDS


def sample(cluster, count):
    keys = [f"k{number:010}" for number in (*range(0, count, count // SAMPLES + 1), count - 1)]
    return [cluster.s3().get_object(Bucket="bench", Key=key)["Body"].read() for key in keys]


def destroy(cluster):
    cluster.kill("all")
    shutil.rmtree(cluster.catalog_file.parent)
    for disk in cluster.disks("z2"):
        shutil.rmtree(disk)
        disk.mkdir()


def recover(cluster):
    """Returns the report, the seconds, and the most resident bytes of it or any node."""
    started = time.perf_counter()
    with subprocess.Popen([BIN / "storectl", "recover", "--dev", cluster.dir, "--json"],
                          stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        sys.exit("the recovery failed")
    return json.loads(output), time.perf_counter() - started, usage.ru_maxrss * 1024


def measure(cluster, options):
    write_s = write(cluster, options)
    before = sample(cluster, options.objects)
    destroy(cluster)
    report, recover_s, peak_bytes = recover(cluster)
    cluster.up()
    if (report["objects"], report["lost_count"]) != (options.objects, 0):
        sys.exit(f"objects are missing: {report}")
    if sample(cluster, options.objects) != before:
        sys.exit("an object came back with other bytes")

    print(f"{options.objects:,} objects of {options.size} were written in {write_s:.1f} s.")
    print(f"They were recovered in {recover_s:.1f} s, from {report['journal_bytes'] / MIB:.0f} MiB "
          f"of changes, into {cluster.catalog_file.stat().st_size / MIB:.0f} MiB.")
    print(f"That is {recover_s / write_s:.1%} of the time, in {peak_bytes / MIB:.0f} MiB; the goal "
          f"is under {WORST_SHARE:.0%}, in under {WORST_BYTES // MIB} MiB.")
    return recover_s / write_s < WORST_SHARE and peak_bytes < WORST_BYTES


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=1_000_000)
    parser.add_argument("--size", default="4K", help="of each (default 4K)")
    parser.add_argument("--dir", default="/var/tmp", help="on the disk to use (default /var/tmp)")
    options = parser.parse_args()

    processes.adopt_orphans()
    with tempfile.TemporaryDirectory(prefix="stripestore-bench-", dir=options.dir) as scratch:
        cluster = Cluster(pathlib.Path(scratch) / "cluster")
        try:
            cluster.up()
            return not measure(cluster, options)
        finally:
            cluster.close()


if __name__ == "__main__":
    sys.exit(main())
