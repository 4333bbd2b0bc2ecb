"""Large-object throughput with encryption at rest on and off, in alternating rounds."""

import argparse
import collections
import statistics

import bench_peers

SETTINGS = ["on", "off"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=8, help="for each load (default 8)")
    parser.add_argument("--dir", default="/var/tmp", help="on the disk to use (default /var/tmp)")
    arguments = parser.parse_args()
    cases = [case for case in bench_peers.CASES if case.size == "64M"]
    rates = collections.defaultdict(list)

    for _ in range(arguments.rounds):
        for setting in SETTINGS:
            arguments.set = [f"encryption.at_rest={setting}"]
            with bench_peers.server(bench_peers.OURS, arguments) as environment:
                for case in cases:
                    report = bench_peers.measure(case, environment, arguments.seconds)
                    rates[case, setting].append(report[case.figure])

    print("| load | on | off | cost |\n|---|---|---|---|")
    for case in cases:
        on, off = (statistics.median(rates[case, setting]) for setting in SETTINGS)
        print(f"| {bench_peers.title(case)} | {on:,.0f} | {off:,.0f} | {1 - on / off:.0%} |")


if __name__ == "__main__":
    main()
