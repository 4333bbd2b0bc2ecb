"""A volume under fio, beside s3backer, nbdkit's file plugin and plain S3 requests. Needs root."""

import collections
import contextlib
import json
import os
import statistics
import subprocess
import tempfile
from pathlib import Path

from harness import MIB, run, wait_until
from harness.volumes import stored_objects, volume_servers
from loads import argument_parser, print_table, running_cluster, s3load

SIZE_MIB = 512
SPACE_MIB = 256
BLOCK_SIZES = ("4k", "16k", "128k")

# fio's options, and the S3 load that stands beside it. The order matters: reads follow the fill.
Load = collections.namedtuple("Load", "title options s3")
LOADS = [
    Load("sequential 1 MiB writes, depth 16, MiB/s", "rw=write bs=1m iodepth=16 end_fsync=1",
         {"operation": "put", "size": "64M", "conns": 4}),
    Load("sequential 1 MiB reads, depth 16, MiB/s", "rw=read bs=1m iodepth=16",
         {"operation": "get", "size": "64M", "conns": 4, "keys": SIZE_MIB // 64}),
    Load("random 4 KiB reads, depth 32, cold, per second", "rw=randread bs=4k iodepth=32",
         {"operation": "get", "size": "4K", "conns": 32, "keys": 256}),
    Load("one 4 KiB write and a flush, ms", "rw=randwrite bs=4k iodepth=1 fsync=1",
         {"operation": "put", "size": "4K", "conns": 1}),
    Load("random 4 KiB writes, depth 32, a flush every 256, per second",
         "rw=randwrite bs=4k iodepth=32 fsync=256 end_fsync=1", None),
]


def fio(uri, options, size_mib=SIZE_MIB):
    output = run("fio", "--name=load", "--ioengine=nbd", f"--uri={uri}", f"--size={size_mib}m",
                 "--output-format=json", *(f"--{option}" for option in options.split())).stdout
    job, = json.loads(output[output.index("{"):])["jobs"]
    assert not job["error"]
    side = "read" if job["read"]["total_ios"] else "write"
    seconds = job["job_runtime"] / 1000  # with the last flush
    return {"ops_per_s": job[side]["total_ios"] / seconds,
            "mib_per_s": job[side]["io_bytes"] / MIB / seconds}


def figure(load, report):
    if load.title.endswith("MiB/s"):
        return report["mib_per_s"]
    return 1000 / report["ops_per_s"] if load.title.endswith("ms") else report["ops_per_s"]


def timed(uri, load, seconds, size_mib=SIZE_MIB):
    return figure(load, fio(uri, f"{load.options} time_based runtime={seconds}", size_mib))


@contextlib.contextmanager
def file_server(path, scratch):
    socket = scratch / "file.sock"
    with subprocess.Popen(["nbdkit", "--foreground", "--threads=32", f"--unix={socket}", "file",
                           path]) as server:
        try:
            wait_until(socket.exists)
            yield f"nbd+unix:///?socket={socket}"
        finally:
            server.terminate()
    socket.unlink(missing_ok=True)


@contextlib.contextmanager
def s3backer(cluster, scratch, block_size):
    """It ignores fsync, so a flush is honoured only if its cache writes through."""
    mount, password = scratch / "mount", scratch / "password"
    mount.mkdir(exist_ok=True)
    password.write_text(":".join(cluster.key[:2]) + "\n")
    run("s3backer", f"--baseURL={cluster.endpoint()}/", f"--accessId={cluster.key.access_key}",
        f"--accessFile={password}", f"--size={SIZE_MIB}M", f"--blockSize={block_size}",
        "--blockCacheSync", "--blockCacheWriteDelay=0", "--listBlocks", "--minWriteDelay=0",
        "--md5CacheSize=0", "--md5CacheTime=0", cluster.bucket(), mount, env=cluster.env)
    try:
        wait_until(lambda: os.path.exists(mount / "file"))
        with file_server(mount / "file", scratch) as uri:
            yield uri
    finally:
        run("umount", "--lazy", mount)


def measure_volume(cluster, serve, seconds, results):
    """Each load has a new server, whose map is not in memory, and follows its S3 load."""
    volume = f"{cluster.bucket()}/disk"
    cluster.storectl("volume", "create", volume, f"{SIZE_MIB}M")
    for load in LOADS:
        if load.s3:
            report = s3load(cluster.env, bucket=cluster.bucket(), seconds=seconds, **load.s3)
            results[load.title, "S3"].append(figure(load, report))
        server = serve(cluster, volume)
        results[load.title, "volume"].append(timed(server.uri, load, seconds))
        if load is LOADS[0]:
            fio(server.uri, load.options)
        server.stop()
    cluster.storectl("volume", "delete", volume)


def measure_others(cluster, scratch, seconds, results):
    with open(scratch / "image", "wb") as image:
        image.truncate(SIZE_MIB * MIB)
    with file_server(scratch / "image", scratch) as uri:
        fio(uri, LOADS[0].options)
        for load in LOADS:
            results[load.title, "file"].append(timed(uri, load, seconds))

    for block_size in BLOCK_SIZES:
        with s3backer(cluster, scratch, block_size) as uri:
            for load in LOADS[-2:]:
                results[load.title, f"s3backer {block_size}"].append(timed(uri, load, seconds))


def measure_space(cluster, serve):
    volume = f"{cluster.bucket()}/space"
    cluster.storectl("volume", "create", volume, f"{SPACE_MIB}M")
    server = serve(cluster, volume)
    fio(server.uri, LOADS[0].options, SPACE_MIB)
    fio(server.uri, f"{LOADS[-1].options} norandommap io_size={5 * SPACE_MIB}m", SPACE_MIB)
    at_once = server.metric("stored_bytes")
    server.wait_at_rest()
    at_rest = sum(stored_objects(cluster, volume).values())
    print(f"\nAfter overwriting {SPACE_MIB} MiB five times at random, the objects take "
          f"{at_once / MIB / SPACE_MIB:.2f}x at once, and {at_rest / MIB / SPACE_MIB:.2f}x at "
          f"rest. The collector copied {server.metric('collected_bytes_total') / MIB:.0f} MiB.")


def print_results(results):
    def show(value):
        return f"{value:.2f}" if value < 100 else f"{value:,.0f}"

    rows = []
    for load in LOADS:
        medians = {name: statistics.median(values) for (title, name), values in results.items()
                   if title == load.title}
        best = min if load.title.endswith("ms") else max
        rival = best((name for name in medians if "s3backer" in name), key=medians.get, default="")
        rows.append([load.title, show(medians["volume"]), *(
            f"{show(medians[name])}{name[8:]} ({medians['volume'] / medians[name]:.2f}x)"
            if name in medians else "" for name in ("S3", rival, "file"))])
    print_table(["load", "volume", "S3 requests", "s3backer, and its block size", "file"], rows)


def main():
    parser = argument_parser(__doc__, seconds=2)
    parser.add_argument("--only", choices=["volume", "space"], help="leave the rest out")
    arguments = parser.parse_args()
    results = collections.defaultdict(list)

    with (tempfile.TemporaryDirectory(dir=arguments.dir) as directory,
          running_cluster(arguments.dir) as cluster, volume_servers(Path(directory)) as serve):
        if arguments.only != "space":
            for _ in range(arguments.rounds):
                measure_volume(cluster, serve, arguments.seconds, results)
            if not arguments.only:
                measure_others(cluster, Path(directory), arguments.seconds, results)
            print_results(results)
        if arguments.only != "volume":
            measure_space(cluster, serve)


if __name__ == "__main__":
    main()
