"""Random 4 KiB writes all over a huge volume: its server's memory, and the time to open it, to take
a snapshot and to clone that, as the volume ages."""

import re
import tempfile
import time
from pathlib import Path

from bench_volume import fio
from harness import KIB, MIB
from harness.volumes import volume_servers
from loads import argument_parser, print_table, running_cluster

VOLUME = "disks/huge"


def seconds_of(call, *arguments):
    started = time.monotonic()
    result = call(*arguments)
    return f"{time.monotonic() - started:.2f}", result


def peak_mib(server):
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) // KIB


def measure(cluster, serve, server, number, arguments):
    """Leaves a new server, which has opened the volume after a crash."""
    report = fio(server.uri, f"rw=randwrite bs=4k iodepth=32 fsync=4096 end_fsync=1 norandommap "
                 f"randseed={number} io_size={arguments.gib}g", arguments.tib * MIB)
    memory, log = peak_mib(server), server.metric("log_bytes")
    snapshot, _ = seconds_of(cluster.storectl, "volume", "snapshot", VOLUME, "now")
    clone, _ = seconds_of(cluster.storectl, "volume", "clone", f"{VOLUME}@now", "disks/clone")
    for name in ("disks/clone", f"{VOLUME}@now"):
        cluster.storectl("volume", "delete", name)
    server.kill()
    opening, server = seconds_of(serve, cluster, VOLUME)
    return server, [number * arguments.gib, f"{report['ops_per_s']:,.0f}", memory, snapshot, clone,
                    f"{log / MIB:.0f}", opening]


def main():
    parser = argument_parser(__doc__, seconds=0)
    parser.add_argument("--tib", type=int, default=1, help="the volume's size (default 1)")
    parser.add_argument("--gib", type=int, default=2, help="written in each round (default 2)")
    arguments = parser.parse_args()
    rows = []

    with (tempfile.TemporaryDirectory(dir=arguments.dir) as directory,
          running_cluster(arguments.dir) as cluster, volume_servers(Path(directory)) as serve):
        cluster.bucket("disks")
        cluster.storectl("volume", "create", VOLUME, f"{arguments.tib}T")
        server = serve(cluster, VOLUME)
        for number in range(1, arguments.rounds + 1):
            server, row = measure(cluster, serve, server, number, arguments)
            rows.append(row)
    print_table(["GiB written", "writes per second", "peak MiB", "snapshot, s", "clone, s",
                 "log, MiB", "open after a crash, s"], rows)


if __name__ == "__main__":
    main()
