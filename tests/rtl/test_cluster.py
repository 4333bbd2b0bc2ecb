"""The simulated engine rebuilds what a real cluster has written to a zone's disks."""

import collections
import json

import pytest

import designs
from models import check

pytestmark = pytest.mark.long

# Each survives the loss of one zone in three, with four disks in each.
LAYOUTS = ["rs:4+2", "rs:8+4", "rs:3+6", "lrc:4+2+3", "raid1:3", "raid6:4", "raid10:2x3",
           "raid60:2x4"]
SIZES = [100, 70_001, 300_000]


@pytest.fixture(scope="module")
def stripes(tmp_path_factory):
    """{stripe id: its records}, from the disks of a cluster that has stopped."""
    # The short tests collect this file too, and need none of the packages that the harness does.
    from harness import BIN, Cluster, processes, random_bytes, run

    processes.adopt_orphans()
    cluster = Cluster(tmp_path_factory.mktemp("rtl") / "cluster", nodes_per_zone=4,
                      settings={"write.min_fragment": "16KiB"})
    try:
        cluster.up()
        for layout in LAYOUTS:
            bucket = cluster.bucket(layout=layout)
            for size in SIZES:
                cluster.s3().put_object(Bucket=bucket, Key=str(size), Body=random_bytes(size, size))
        cluster.down()

        found = collections.defaultdict(list)
        for disk in cluster.disks():
            listing = json.loads(run(BIN / "stripestore-storaged", "inspect", disk, "--json",
                                     "--records").stdout)
            for record in listing["records"]:
                found[record["stripe"]].append(with_bytes(record, disk, listing["zone"]))
    finally:
        cluster.close()
    # The journal's stripes may have been half deleted when the cluster stopped.
    return {stripe: records for stripe, records in found.items() if not stripe.startswith("ff")}


def with_bytes(record, disk, zone):
    segment = (disk / record["file"]).read_bytes()
    blocks = -(-record["length"] // 4096)
    return {**record, "zone": zone,
            "payload": segment[record["payload_offset"]:][:record["length"]],
            "sums": segment[record["sums_offset"]:][:4 * blocks]}


@pytest.mark.parametrize("zone", ["z1", "z2", "z3"])
def test_a_lost_zone_comes_back_with_its_checksums(stripes, zone, tmp_path):
    rebuilt = []
    for stripe, records in stripes.items():
        lost = [record for record in records if record["zone"] == zone]
        if not lost:
            continue
        folder = tmp_path / stripe
        folder.mkdir()
        for record in records:
            if record["zone"] != zone:
                (folder / str(record["position"])).write_bytes(record["payload"])

        check(designs.ENGINE, test="rebuild", folder=folder, stripe=stripe,
              layout=records[0]["layout"], width=records[0]["width"])
        for record in lost:
            file = folder / str(record["position"])
            assert file.read_bytes() == record["payload"]
            assert file.with_suffix(".sums").read_bytes() == record["sums"]
            checksum = check(designs.FRAGMENT_CRC, test="crc_of_file", file=file).split()[0]
            assert int(checksum, 16) == int(record["checksum"], 16)
        rebuilt += lost

    assert len({record["layout"] for record in rebuilt}) == len(LAYOUTS)
    assert {1, 8} <= {record["width"] for record in rebuilt}
    print(f"{len(rebuilt)} fragments, {sum(record['length'] for record in rebuilt)} bytes")
