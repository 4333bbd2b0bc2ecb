"""Storage nodes in a real cluster: their offline commands, disks that move, and power cuts."""

import json
import os
import shutil
import struct
import uuid

import pytest

from chaos.images import Image
from harness import BIN, KIB, MIB, random_bytes, run, wait_until

STORAGED = BIN / "stripestore-storaged"
NO_HEALING = {"repair.enabled": "off", "rewrite.enabled": "off"}


def format_options(**changes):
    options = {name: uuid.uuid4() for name in ("cluster", "node", "disk")}
    options = {**options, "zone": "z1", **changes}
    return [f"--{name}={value}" for name, value in options.items() if value is not None]


def inspect(disk, *options):
    return json.loads(run(STORAGED, "inspect", disk, "--json", *options).stdout)


def snapshot(directory):
    return {file.name: file.read_bytes() for file in directory.iterdir()}


def store_objects(cluster):
    """Returns a function that checks them all."""
    bucket = cluster.bucket()
    bodies = {f"{size}": random_bytes(size, size) for size in (100, 5 * KIB, 600 * KIB, 3 * MIB)}
    for key, body in bodies.items():
        cluster.s3().put_object(Bucket=bucket, Key=key, Body=body)

    def check():
        for key, body in bodies.items():
            assert cluster.s3().get_object(Bucket=bucket, Key=key)["Body"].read() == body

    return check


def test_format_makes_a_disk_once(tmp_path):
    disk, name = tmp_path / "new" / "disk", uuid.uuid4()
    run(STORAGED, "format", disk, *format_options(disk=name, capacity="64M"))
    shown = inspect(disk, "--records")
    assert (shown["disk"], shown["zone"], shown["capacity_bytes"]) == (str(name), "z1", 64 * MIB)
    assert (shown["sound_superblocks"], shown["records"]) == (2, [])

    before = snapshot(disk)
    assert str(name) in run(STORAGED, "format", disk, *format_options(), expect=1).stderr
    assert snapshot(disk) == before


@pytest.mark.parametrize("changes, named", [
    ({"disk": None}, "--disk"), ({"cluster": "nonsense"}, "nonsense"), ({"zone": "z" * 64}, "63"),
    ({"capacity": "5"}, "1M"), ({"colour": "red"}, "--colour"),
])
def test_format_refuses_bad_options(tmp_path, changes, named):
    result = run(STORAGED, "format", tmp_path, *format_options(**changes), expect=2)
    assert named in result.stderr.splitlines()[0]
    assert not snapshot(tmp_path)


def test_inspect_names_the_next_step_for_a_blank_directory(tmp_path):
    assert "have storectl format it" in run(STORAGED, "inspect", tmp_path, expect=1).stderr


@pytest.mark.sanitize
def test_inspect_finds_records_and_changes_nothing(make_cluster):
    cluster = make_cluster(layout="raid1:3", nodes_per_zone=1)
    store_objects(cluster)
    cluster.kill("z1")
    disk, = cluster.disks("z1")
    records = inspect(disk, "--records")["records"]
    assert len(records) >= 4
    for record in records:
        data = (disk / record["file"]).read_bytes()
        assert data[record["offset"]:][:8] == b"SSFR" + struct.pack("<I", record["length"])
        assert data[record["offset"] + 16:][:16] == uuid.UUID(record["stripe"]).bytes

    for cache in disk.glob("*.index"):
        cache.unlink()
    (disk / "superblock.0").write_bytes(b"")
    before = snapshot(disk)
    shown = inspect(disk, "--records")
    assert (shown["records"], shown["sound_superblocks"]) == (records, 1)
    assert records[0]["stripe"] in run(STORAGED, "inspect", disk, "--records").stdout
    assert snapshot(disk) == before


def test_disks_are_found_in_other_nodes(make_cluster):
    cluster = make_cluster()
    check = store_objects(cluster)
    cluster.kill(*cluster.zones)
    pairs = [cluster.disks(zone) for zone in cluster.zones]
    owners = [inspect(first)["node"] for first, _ in pairs]
    for first, second in pairs:
        first.rename(first.with_name("aside"))
        second.rename(first)
        first.with_name("aside").rename(second)
    cluster.up()

    cluster.wait_status(lambda status: status["health"] == "ok")
    check()
    assert [inspect(first)["node"] for first, _ in pairs] == owners


def test_blank_and_foreign_disks_are_left_alone_until_the_disk_is_back(make_cluster):
    cluster = make_cluster(settings=NO_HEALING)
    check = store_objects(cluster)
    blank, foreign = cluster.disks("z1")
    for disk in (blank, foreign):
        disk.rename(disk.with_name("unmounted"))
        disk.mkdir()
    run(STORAGED, "format", foreign, *format_options())
    before = snapshot(foreign)

    wait_until(lambda: "has no superblock" in cluster.log("z1n1"), "z1n1 to miss its disk")
    wait_until(lambda: "foreign" in cluster.log("z1n2"), "z1n2 to refuse the foreign disk")
    store_objects(cluster)()
    assert (snapshot(blank), snapshot(foreign)) == ({}, before)

    for disk in (blank, foreign):
        shutil.rmtree(disk)
        disk.with_name("unmounted").rename(disk)
    for node in ("z1n1", "z1n2"):
        wait_until(lambda: cluster.log(node).count("serving disk") == 2, f"{node} to serve again")
    cluster.kill("z2")
    check()


@pytest.fixture
def cluster_on_image(make_cluster):
    if os.geteuid() != 0 or not os.path.exists("/dev/loop-control"):
        pytest.skip("mounting an image takes root and a loop device")
    cluster = make_cluster(settings=NO_HEALING)
    cluster.down()
    image = Image(cluster.dir / "image", cluster.dir / "nodes", "1G")
    image.format(image.directory.rename(cluster.dir / "aside"))
    image.mount()
    try:
        cluster.up()
        yield cluster, image
    finally:
        cluster.down()
        image.unmount()


def test_a_power_cut_of_every_disk_loses_no_acknowledged_write(cluster_on_image):
    cluster, image = cluster_on_image
    for seed in range(2):
        with cluster.load(threads=4, pause=0, tolerate_errors=True, seed=seed) as load:
            load.wait_for(100)
            proof = image.directory / f"unsynced-{seed}"  # ext4 flushes a file that is rewritten
            proof.write_text("that the cut drops writes")
            image.cut_power()
            cluster.kill(*cluster.zones)
            load.stop()
            image.remount()
            cluster.start(*cluster.zones)
        assert not proof.exists() or not proof.read_text()
