"""Compression: space beside `zstd -1`, the cost for noise, and rates beside MinIO's (root)."""

import argparse
import collections
import contextlib
import statistics
import subprocess
import tempfile
from pathlib import Path

import samples
import servers
from harness import BIN, KIB, MIB, disk_usage, run
from loads import BUCKET, argument_parser, print_table, running_cluster, s3load

OBJECT_MIB = 16
PARTS = ("space", "noise", "rates")
NOISE_LOADS = [("4K", 64, 4096), ("1M", 16, 160), ("64M", 4, 4)]  # size, connections, objects


def measure_space(files: dict[str, Path], arguments: argparse.Namespace) -> None:
    rows = []
    with running_cluster(arguments.dir) as cluster:
        cluster.storectl("bucket", "set-compression", cluster.bucket(BUCKET), "zstd")
        for name, file in files.items():
            cluster.storectl("put", file, f"{BUCKET}/file")
            extents = cluster.json("stat", f"{BUCKET}/file")["extents"]
            stored = sum(each["length"] for each in extents)
            whole = len(subprocess.run(["zstd", "-1", "--stdout", file], check=True,
                                       capture_output=True).stdout)
            sizes = file.stat().st_size, whole, stored
            rows.append([name, *(f"{size / KIB:,.0f}" for size in sizes), f"{stored / whole:.3f}"])
    print_table(["file", "KiB", "zstd -1", "stored", "stored / zstd -1"], rows)


def spread(ratios: list[float]) -> str:
    low, middle, high = statistics.quantiles(ratios)
    return f"{middle:.3f} ({low:.2f} to {high:.2f})"


def measure_noise(arguments: argparse.Namespace) -> None:
    """The machine drifts by more than the cost, so two buckets of one cluster take many short
    turns. Each goes first in every other pair, and nothing is collected during one."""
    rows = []
    settings = {"collect.grace": "0s", "rewrite.enabled": "off"}
    with running_cluster(arguments.dir, settings=settings) as cluster:
        for codec in "off", "zstd":
            cluster.storectl("bucket", "set-compression", cluster.bucket(codec), codec, "--wait")
        for size, connections, count in NOISE_LOADS:
            rates = []
            for number in range(arguments.pairs):
                turns = ("off", "zstd") if number % 2 else ("zstd", "off")
                load = {"size": size, "conns": connections, "keys": count, "seconds": 600}
                rate = {codec: s3load(cluster.env, "fill", codec, **load)["mib_per_s"]
                        for codec in turns}
                rates.append(rate["zstd"] / rate["off"])
                for codec in turns:
                    s3load(cluster.env, "delete", codec, **load)
                cluster.storectl("compact", "--wait")
            rows.append([f"PUT {size}, {connections} connections", spread(rates)])
    print_table(["noise", "rate, on / off: median (quartiles)"], rows)


def measure_rates(files: dict[str, Path], arguments: argparse.Namespace) -> None:
    names = [servers.OURS, "minio"]
    rates = collections.defaultdict(list)
    with contextlib.ExitStack() as stack:
        environments = {name: stack.enter_context(servers.running(
            servers.Server(name, disks=arguments.disks, compresses=True), arguments.dir))
            for name in names}
        for name, environment in environments.items():
            servers.warm_up(environment)
            if name == servers.OURS:
                run(BIN / "storectl", "bucket", "set-compression", BUCKET, "zstd", env=environment)
            for kind, file in files.items():
                before = disk_usage(environment["HOME"])
                s3load(environment, "fill", data=file, size=f"{OBJECT_MIB}M", conns=4, keys=8,
                       seconds=600, prefix=f"{kind}/")
                share = (disk_usage(environment["HOME"]) - before) / (8 * OBJECT_MIB * MIB)
                rates[kind, "on the disks, with parity", name].append(100 * share)
        for _ in range(arguments.rounds):
            for (kind, file), operation, name in (
                    (each, operation, name) for each in files.items()
                    for operation in ("put", "reread") for name in names):
                report = s3load(environments[name], operation, data=file, size=f"{OBJECT_MIB}M",
                                conns=arguments.connections, seconds=arguments.seconds, keys=8,
                                prefix=f"{kind}/" if operation == "reread" else "new/")
                title = "PUT, MiB/s" if operation == "put" else "GET, MiB/s"
                rates[kind, title, name].append(report["mib_per_s"])

    rows = []
    for kind, title in dict.fromkeys(key[:2] for key in rates):
        ours, theirs = (statistics.median(rates[kind, title, name]) for name in names)
        unit = "" if "MiB" in title else "%"
        rows.append([f"{kind}, {title}", f"{ours:,.0f}{unit}", f"{theirs:,.0f}{unit}",
                     f"{ours / theirs:.2f}"])
    print_table(["load", *names, "ratio"], rows)


def main() -> None:
    parser = argument_parser(__doc__, seconds=4)
    parser.add_argument("--only", choices=PARTS, action="append", help="a part to run")
    parser.add_argument("--file", type=Path, action="append", default=[],
                        help="one of your own, for the table of space")
    parser.add_argument("--pairs", type=int, default=20, help="of turns with noise (default 20)")
    parser.add_argument("--connections", type=int, default=4, help="for the rates (default 4)")
    parser.add_argument("--disks", type=int, default=0,
                        help="for the rates: one server on that many, in place of six nodes")
    arguments = parser.parse_args()
    parts = arguments.only or PARTS

    with tempfile.TemporaryDirectory(prefix="stripestore-bench-", dir=arguments.dir) as scratch:
        files = {kind: Path(scratch) / kind for kind in samples.KINDS if set(parts) != {"noise"}}
        for kind, file in files.items():
            file.write_bytes(samples.sample(kind, (OBJECT_MIB + 1) * MIB))
        if "space" in parts:
            measure_space(files | {file.name: file for file in arguments.file}, arguments)
        if "noise" in parts:
            measure_noise(arguments)
        if "rates" in parts:
            measure_rates(files, arguments)


if __name__ == "__main__":
    main()
