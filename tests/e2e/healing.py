"""What the tests of repair, scrub and the disk monitor share."""

import collections
import json
import os
import pathlib
import shutil
import struct
import uuid

from harness import BIN, KIB, MIB, random_bytes, run, wait_until

BLOCK = 4096

# No other job touches a stripe, so that what changes is repair's doing.
STILL = {"rewrite.enabled": "off", "move.enabled": "off", "repair.rate": "0", "scrub.rate": "0"}
ON_REQUEST = {**STILL, "repair.enabled": "off"}

# From one fragment to the full width of every layout that the tests use.
SIZES = (1, 4 * KIB, 70 * KIB, 150 * KIB, 300 * KIB, MIB + 17)

Fragment = collections.namedtuple("Fragment", "stripe position node disk lease serial length")


class Objects:
    """Objects in a bucket of their own. They are put one at a time, so each has its own stripe."""

    def __init__(self, cluster, sizes=SIZES, layout=None):
        self.cluster = cluster
        self.bucket = cluster.bucket(layout=layout)
        self.sizes = []
        self.add(sizes)

    def add(self, sizes):
        for size in sizes:
            key = len(self.sizes)
            self.cluster.s3().put_object(Bucket=self.bucket, Key=str(key),
                                         Body=random_bytes(size, key))
            self.sizes.append(size)

    def verify(self):
        for key, size in enumerate(self.sizes):
            body = self.cluster.s3().get_object(Bucket=self.bucket, Key=str(key))["Body"].read()
            assert body == random_bytes(size, key), f"object {key} has other bytes"

    def verify_without(self, *names):
        self.cluster.kill(*names)
        self.verify()
        self.cluster.start(*names)


def fragments(cluster, name=""):
    """Those that the catalog places on a node, a zone or anywhere, in order of stripe."""
    rows = cluster.query(
        "SELECT stripe, position, nodes.name, disk, lease, serial, fragment_bytes FROM fragments"
        " JOIN stripes ON stripes.id = stripe JOIN disks ON disks.id = disk"
        " JOIN nodes ON nodes.id = disks.node WHERE ?1 IN ('', nodes.name, zone)"
        " ORDER BY stripe, position", name)
    return [Fragment(*row) for row in rows]


def recorded_damage(cluster):
    """{stripe: a bit for each damaged position}"""
    return dict(cluster.query("SELECT stripe, positions FROM damage"))


def change_catalog(cluster, sql, *values):
    cluster.catalog.change(sql, *values)


def catalog_locked(cluster):
    return cluster.catalog.locked()


def disks(cluster):
    """{id: the disk as status describes it}"""
    return {disk["id"]: disk for node in cluster.status()["nodes"] for disk in node["disks"]}


def disk_of(cluster, node):
    disk, = [disk for disk in disks(cluster).values() if disk["node"] == node]
    return disk


def wait_state(cluster, disk, state):
    wait_until(lambda: disks(cluster)[disk]["state"] == state, f"disk {disk} to be {state}")


def wait_healthy(cluster):
    return cluster.wait_status(lambda status: status["health"] == "ok")


def run_job(cluster, *command):
    """Runs a job that must succeed, and returns its counts."""
    return cluster.json(*command, "--wait")["counts"]


def failed_job(cluster, *command):
    """Runs a job that must fail, and returns what it says."""
    return cluster.storectl(*command, "--wait", expect=1).stderr


def job_counts(cluster, job="repair"):
    return cluster.status()["jobs"][job]["counts"]


def configure(cluster, name, value):
    cluster.storectl("config", "set", name, value)


def snapshot(cluster, node, target):
    """Copies a node's disk while the node is down."""
    cluster.kill(node)
    shutil.copytree(cluster.disks(node)[0], target)
    cluster.start(node)


def restore(cluster, node, source):
    cluster.kill(node)
    disk = cluster.disks(node)[0]
    shutil.rmtree(disk)
    shutil.copytree(source, disk)
    cluster.start(node)


def records(disk):
    listing = run(BIN / "stripestore-storaged", "inspect", disk, "--json", "--records").stdout
    return json.loads(listing)["records"]


def stored_copies(cluster, name="all"):
    """How many copies the disks of a node, a zone or all hold, apart from the journal's."""
    return sum(not record["stripe"].startswith("ff")
               for disk in cluster.disks(name) for record in records(disk))


def record_of(cluster, fragment):
    """Where a fragment lies, with "file" as a full path."""
    disk, = cluster.query("SELECT path FROM disks WHERE id = ?", fragment.disk)[0]
    name = (str(uuid.UUID(bytes=fragment.stripe)), fragment.position, fragment.serial)
    record, = [each for each in records(disk)
               if (each["stripe"], each["position"], each["serial"]) == name]
    return {**record, "file": pathlib.Path(disk) / record["file"]}


def flip_bit(file, offset, bit=0):
    with open(file, "r+b") as opened:
        byte = os.pread(opened.fileno(), 1, offset)[0]
        os.pwrite(opened.fileno(), bytes([byte ^ 1 << bit]), offset)
        os.fsync(opened.fileno())


def corrupt(cluster, fragment):
    record = record_of(cluster, fragment)
    flip_bit(record["file"], record["payload_offset"])


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    return crc ^ 0xFFFFFFFF


def alter_unseen(cluster, fragment):
    """Changes a fragment's first block, and makes that block's checksum good."""
    record = record_of(cluster, fragment)
    flip_bit(record["file"], record["payload_offset"], fragment.position % 8)
    with open(record["file"], "r+b") as opened:
        block = os.pread(opened.fileno(), min(BLOCK, fragment.length), record["payload_offset"])
        checksum = crc32c(fragment.stripe + struct.pack("<II", fragment.position, 0) + block)
        os.pwrite(opened.fileno(), struct.pack("<I", checksum), record["sums_offset"])
        os.fsync(opened.fileno())


def add_repaird(cluster):
    cluster.add_node("repaird")
    cluster.wait_status(lambda status: status["repairds"] == 2)
