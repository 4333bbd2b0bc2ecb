"""Replication between two clusters on this machine, over HTTPS: the lag under a steady load, and
how fast a backlog moves with 50 ms between the sites and with none.

A delaying proxy stands between the sites, also when it adds no delay. Times come from the gateways'
access logs: an object's lag is from the answer to its PUT at the first site to that at the second.
"""

import argparse
import contextlib
import datetime
import json
import statistics
import subprocess
import tempfile
import urllib.parse
from collections.abc import Iterator
from pathlib import Path

from harness import BIN, MIB, Cluster, postgres, random_bytes, wait_until
from loads import BUCKET, argument_parser, print_table, running_cluster, s3load
from replication_support import add_remote, links

FAR_MS = 50
BACKLOGS = {"20,000 of 4 KiB": ("4K", 20_000), "500 of 1 MiB": ("1M", 500),
            "one of 512 MiB, in parts": None}


@contextlib.contextmanager
def sites(arguments: argparse.Namespace, round_trip_ms: int) -> Iterator[tuple[Cluster, Cluster]]:
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(postgres.Server()) if arguments.postgres else None
        logs = stack.enter_context(tempfile.TemporaryDirectory(dir=arguments.dir))
        a, b = (stack.enter_context(running_cluster(
            arguments.dir, settings={"gateway.access_log": f"{logs}/{name}", "log.format": "json"},
            **{"catalog": postgres.create_database(server.url)} if server else {}))
            for name in "ab")
        port = urllib.parse.urlsplit(b.endpoint(https=True)).port
        proxy = stack.enter_context(subprocess.Popen(
            [BIN.parent / "bench" / "delay", str(port)], stdin=subprocess.PIPE,
            stdout=subprocess.PIPE, text=True))
        assert proxy.stdin and proxy.stdout
        url = f"https://127.0.0.1:{int(proxy.stdout.readline())}"
        print(round_trip_ms * 1000, file=proxy.stdin, flush=True)
        add_remote(a, "b", b, "--ca", b.ca_file, url=url)
        a.storectl("replicate", a.bucket(BUCKET), f"b/{BUCKET}", "--wait")
        yield a, b


def arrivals(cluster: Cluster) -> dict[str, float]:
    """When each object was first stored. The gateway is stopped, so that its log is whole."""
    cluster.down()
    log = Path(cluster.settings["gateway.access_log"])
    found: dict[str, float] = {}
    for line in map(json.loads, log.read_text().splitlines()):
        if line["operation"] in ("PutObject", "CompleteMultipartUpload") and line["status"] == 200:
            time = datetime.datetime.fromisoformat(line["time"])
            found.setdefault(line["path"], time.timestamp())
    return found


def drain(cluster: Cluster) -> None:
    wait_until(lambda: not links(cluster, BUCKET)[0]["backlog"], timeout=600)


def measure_lag(arguments: argparse.Namespace, round_trip_ms: int) -> list[float]:
    with sites(arguments, round_trip_ms) as (a, b):
        load = s3load(a.env, "put", size="4K", conns=64, rate=1000, seconds=arguments.seconds)
        drain(a)
        written, copied = arrivals(a), arrivals(b)
    lags = sorted(copied[path] - at for path, at in written.items())
    assert len(lags) == load["ops"]
    return [load["ops_per_s"], lags[len(lags) // 2], lags[len(lags) * 99 // 100], lags[-1]]


def measure_backlog(arguments: argparse.Namespace, name: str, round_trip_ms: int) -> float:
    """The seconds from when the sender may begin to the last object's arrival."""
    with sites(arguments, round_trip_ms) as (a, b):
        with a.failpoint("repaird", "feed.sending", "hold"):
            if objects := BACKLOGS[name]:
                s3load(a.env, "fill", size=objects[0], keys=objects[1], conns=64, seconds=600)
            else:
                file = Path(a.dir.parent, "large")
                file.write_bytes(random_bytes(512 * MIB))
                a.storectl("put", file, f"{BUCKET}/large")
            began = datetime.datetime.now().timestamp()
        drain(a)
        written, copied = arrivals(a), arrivals(b)
    assert written.keys() == copied.keys()
    return max(copied.values()) - began


def main() -> None:
    parser = argument_parser(__doc__, seconds=20)
    parser.add_argument("--postgres", action="store_true", help="keep the catalogs in PostgreSQL")
    parser.add_argument("--only", choices=("lag", "backlog"))
    arguments = parser.parse_args()
    rounds = range(arguments.rounds)

    if arguments.only != "backlog":
        rows = []
        for round_trip_ms in (0, FAR_MS):
            rate, *lags = map(statistics.median,
                              zip(*[measure_lag(arguments, round_trip_ms) for _ in rounds]))
            rows.append([f"{round_trip_ms} ms", f"{rate:,.0f}", *(f"{lag:.2f} s" for lag in lags)])
        print_table(["between the sites", "PUTs a second", "median lag", "p99", "most"], rows)
    if arguments.only != "lag":
        rows = []
        for name in BACKLOGS:
            near, far = map(statistics.median, zip(*[
                [measure_backlog(arguments, name, each) for each in (0, FAR_MS)] for _ in rounds]))
            rows.append([name, f"{near:.1f} s", f"{far:.1f} s", f"{near / far:.0%}"])
        print_table(["backlog", "no delay", f"{FAR_MS} ms", "rate kept"], rows)


if __name__ == "__main__":
    main()
