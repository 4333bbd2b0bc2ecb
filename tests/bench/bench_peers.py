"""S3 throughput and latency of stripestore and of the peers asked for, on loopback.

In each round every server in turn starts empty, takes every load from s3load, and is removed, so
that no server's background work falls in another's time. The table gives the median of the rounds.
The peers need root, and install their Debian packages.
"""

import argparse
import collections
import contextlib
import json
import shlex
import signal
import statistics
import sys
import tempfile
from pathlib import Path

from harness import BIN, clean_environment, run

PEERS = Path(__file__).parent / "peers"
S3LOAD = BIN.parent / "bench" / "s3load"
OURS = "stripestore"
START_TIMEOUT_S = 1800  # a peer may have packages to install

Case = collections.namedtuple("Case", "operation size connections keys figure")
UNITS = {"ops_per_s": "per second", "p50_ms": "median ms", "mib_per_s": "MiB/s"}
SIZES = {"4K": "4 KiB", "1M": "1 MiB", "64M": "64 MiB"}

# A PUT always writes a new key. `keys` is how many objects a GET chooses from.
CASES = [
    Case(operation, *rest)
    for rest in [("4K", 64, 256, "ops_per_s"), ("4K", 1, 64, "p50_ms"),
                 ("1M", 16, 64, "mib_per_s"), ("64M", 4, 8, "mib_per_s")]
    for operation in ("put", "get")
]


def title(case):
    connections = f"{case.connections} connection" + "s" * (case.connections > 1)
    return f"{case.operation.upper()} {SIZES[case.size]}, {connections}, {UNITS[case.figure]}"


@contextlib.contextmanager
def server(name, arguments):
    """Starts a server, and gives the environment of its clients."""
    with tempfile.TemporaryDirectory(prefix="stripestore-bench-", dir=arguments.dir) as scratch:
        home = Path(scratch) / name
        control = [PEERS / name]
        options = []
        if name == OURS:
            control = [BIN / "storectl", "dev"]
            options = ["--port", "0", *(f"--set={setting}" for setting in arguments.set)]
        try:
            run(*control, "up", home, *options, timeout=START_TIMEOUT_S)
            words = shlex.split((home / "env").read_text(), comments=True)
            yield clean_environment() | dict(word.split("=", 1) for word in words if "=" in word)
        finally:
            run(*control, "down", home, expect=None)


def measure(case, environment, seconds):
    """s3load's report. Any failed request ends the benchmark."""
    keys = ["--keys", case.keys] if case.operation == "get" else []
    result = run(S3LOAD, f"{environment['AWS_ENDPOINT_URL']}/bench", case.operation,
                 "--size", case.size, "--conns", case.connections, "--seconds", seconds, *keys,
                 "--prefix", f"{case.operation}-{case.size}-{case.connections}/",
                 env=environment, timeout=seconds + 600)
    return json.loads(result.stdout)


def print_table(cases, servers, reports):
    peers = servers[1:]
    headings = ["load", *servers, *(f"against {peer}" for peer in peers)]
    print("\n| " + " | ".join(headings) + " |\n" + "|---" * len(headings) + "|")
    for case in cases:
        ours, *theirs = medians = [
            statistics.median(report[case.figure] for report in reports[name][title(case)])
            for name in servers
        ]
        is_latency = case.figure == "p50_ms"
        cells = [f"{median:.2f}" if is_latency else f"{median:,.0f}" for median in medians]
        cells += [f"{other / ours if is_latency else ours / other:.2f}x" for other in theirs]
        print("| " + " | ".join([title(case), *cells]) + " |")


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="+", default=[], choices=["ceph", "swift", "nginx"])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=8, help="for each load (default 8)")
    parser.add_argument("--only", default="", metavar="TEXT",
                        help="just the loads whose title has this, such as 'PUT 4 KiB'")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE",
                        help="a setting for stripestore")
    parser.add_argument("--dir", default="/var/tmp", help="on the disk to use (default /var/tmp)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also save every report")
    arguments = parser.parse_args()
    arguments.cases = [case for case in CASES if arguments.only in title(case)]
    if not arguments.cases:
        parser.error(f"no load has '{arguments.only}' in its title")
    if min(arguments.rounds, arguments.seconds) < 1:
        parser.error("--rounds and --seconds must be at least 1")
    return arguments


def main():
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # still stops the server
    arguments = parse_arguments()
    servers = [OURS, *dict.fromkeys(arguments.peers)]
    reports = {name: collections.defaultdict(list) for name in servers}

    for number in range(1, arguments.rounds + 1):
        for name in servers:
            with server(name, arguments) as environment:
                for case in arguments.cases:
                    report = measure(case, environment, arguments.seconds)
                    reports[name][title(case)].append(report)
                    print(f"round {number}, {name}: {title(case)}: {report[case.figure]}",
                          file=sys.stderr)

    print_table(arguments.cases, servers, reports)
    if arguments.json:
        arguments.json.write_text(json.dumps(reports, indent=1) + "\n")


if __name__ == "__main__":
    main()
