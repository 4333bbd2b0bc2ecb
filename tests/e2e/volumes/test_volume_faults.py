"""Volumes while their server, the gateways or a zone fail, and in a full cluster."""

import concurrent.futures
import contextlib
import os
import sqlite3
import subprocess
import threading

import nbd
import pytest

from harness import MIB, random_bytes, run, wait_until
from harness.volumes import stored_objects
from recovery_support import lose_catalog, recover, stop_shipping

pytestmark = pytest.mark.long
VOLUME = "disks/db"


def create(cluster, size):
    cluster.bucket("disks")
    cluster.storectl("volume", "create", VOLUME, size)


@contextlib.contextmanager
def as_file(server, directory):
    """nbdfuse turns fsync into a flush."""
    directory.mkdir(exist_ok=True)
    with subprocess.Popen(["nbdfuse", directory / "disk", server.uri],
                          stderr=subprocess.DEVNULL) as fuse:
        try:
            wait_until(lambda: os.path.ismount(directory), "nbdfuse")
            yield directory / "disk"
        finally:
            run("umount", "--lazy", directory, expect=None)
            fuse.wait(120)


@contextlib.contextmanager
def mounted(disk, directory):
    directory.mkdir(exist_ok=True)
    run("mount", "-o", "loop,discard", disk, directory)
    try:
        yield directory
    finally:
        run("umount", directory)


class Ledger(threading.Thread):
    """Commits one numbered row after another, and keeps the newest 300 bodies."""

    def __init__(self, path):
        super().__init__()
        self.path, self.committed, self.error, self.is_ending = path, 0, None, False

    def run(self):
        try:
            with contextlib.closing(sqlite3.connect(self.path)) as db:
                db.execute("PRAGMA synchronous = EXTRA")
                db.execute("CREATE TABLE IF NOT EXISTS rows (id INTEGER PRIMARY KEY, body)")
                number, = db.execute("SELECT COUNT(*) FROM rows").fetchone()
                while not self.is_ending:
                    number += 1
                    with db:
                        db.execute("INSERT INTO rows VALUES (?, ?)", (number, self.body(number)))
                        db.execute("UPDATE rows SET body = NULL WHERE id = ?", (number - 300,))
                    self.committed = number
        except sqlite3.Error as error:
            self.error = error

    @staticmethod
    def body(number):
        return random_bytes(20_000, seed=number)

    def advance(self, count=40):
        goal = self.committed + count
        wait_until(lambda: self.committed >= goal or self.error, "more commits", timeout=180)
        assert not self.error

    def check(self):
        with contextlib.closing(sqlite3.connect(self.path)) as db:
            assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            rows = db.execute("SELECT id, body FROM rows ORDER BY id").fetchall()
        assert len(rows) in (self.committed, self.committed + 1)
        assert rows == [(number, self.body(number) if number > len(rows) - 300 else None)
                        for number in range(1, len(rows) + 1)]


@pytest.mark.skipif(os.geteuid() != 0 or not os.path.exists("/dev/loop-control"),
                    reason="mounting an image takes root and a loop device")
def test_sqlite_on_ext4_keeps_every_commit(make_cluster, serve_volume, tmp_path):
    cluster = make_cluster(gateways=2)
    create(cluster, "256M")
    server = serve_volume(cluster, VOLUME)
    with as_file(server, tmp_path / "fuse") as disk:
        run("mkfs.ext4", "-q", "-b", "4096", disk)

    # The server is killed after each, and the next starts without what is still down.
    for fault in [lambda: None, lambda: cluster.kill("gateway"), lambda: cluster.kill("z2"),
                  lambda: cluster.start("gateway", "z2"), lambda: cluster.pause("gateway2")]:
        with as_file(server, tmp_path / "fuse") as disk, mounted(disk, tmp_path / "ext4") as root:
            ledger = Ledger(root / "ledger.db")
            ledger.start()
            try:
                ledger.advance(1)
                ledger.advance()
                fault()
                ledger.advance()
                assert not server.metric("request_errors_total")
                server.kill()
                wait_until(lambda: ledger.error, "SQLite to notice")
            finally:
                ledger.is_ending = True
                ledger.join()

        server = serve_volume(cluster, VOLUME)
        with as_file(server, tmp_path / "fuse") as disk:
            with mounted(disk, tmp_path / "ext4"):
                ledger.check()
            run("e2fsck", "-fn", disk)
    cluster.resume("gateway2")


def test_requests_are_spread_and_wait_for_a_gateway(make_cluster, serve_volume):
    cluster = make_cluster(gateways=2)
    create(cluster, "64M")
    server = serve_volume(cluster, VOLUME)
    client = server.connect()
    for _ in range(20):
        client.pwrite(b"first", 0, nbd.CMD_FLAG_FUA)
    for gateway in (1, 2):
        metrics = cluster.request("GET", "/_metrics", key=None, gateway=gateway).body.decode()
        assert 'operation="PutObject"' in metrics and 'operation="GetObject"' in metrics

    cluster.kill("gateway", "gateway2")
    with concurrent.futures.ThreadPoolExecutor() as pool:
        write = pool.submit(client.pwrite, b"second", 0, nbd.CMD_FLAG_FUA)
        wait_until(lambda: server.metric("retries_total") > 8 or write.done())
        assert not write.done() and not server.metric("gateway_up")
        cluster.start("gateway", "gateway2")
        write.result()
    wait_until(lambda: client.pread(6, 0) and server.metric("gateway_up") == 2, "both gateways")
    server.stop()

    server = serve_volume(cluster, VOLUME, "--timeout", "1s")
    client = server.connect()
    client.pwrite(b"third", 4096, nbd.CMD_FLAG_FUA)
    cluster.kill("gateway", "gateway2")
    client.pwrite(b"4" * 4096, 8192)
    with pytest.raises(nbd.Error, match="Input/output"):
        client.flush()
    assert server.metric("stalled")
    cluster.start("gateway", "gateway2")
    client.flush()
    server.kill()
    client = serve_volume(cluster, VOLUME).connect()
    assert client.pread(8193, 0).replace(b"\0", b"") == b"secondthird4"


def test_a_hole_in_the_log_is_not_taken_for_its_end(cluster, serve_volume, tmp_path):
    create(cluster, "64M")
    (tmp_path / "volume.before_commit").write_text("hold")
    server = serve_volume(cluster, VOLUME, env={"STRIPESTORE_FAILPOINTS": str(tmp_path)})
    client = server.connect()
    for number in range(4):
        client.pwrite(b"%d" % number, number, nbd.CMD_FLAG_FUA)
    server.kill()
    key = sorted(key for key in stored_objects(cluster, VOLUME) if "/log/" in key)[2]
    cluster.s3().delete_object(Bucket="disks", Key=key)

    assert key in serve_volume(cluster, VOLUME, starts=False).log()
    assert key in cluster.storectl("volume", "snapshot", VOLUME, "a", expect=1).stderr
    cluster.s3().put_object(Bucket="disks", Key=key, Body=b"rubbish" * 100)
    assert key in serve_volume(cluster, VOLUME, starts=False).log()
    server = serve_volume(cluster, VOLUME, "--accept-loss")
    assert key in server.log() and server.connect().pread(4, 0) == b"01\0\0"
    server.kill()
    assert serve_volume(cluster, VOLUME).connect().pread(4, 0) == b"01\0\0"


def test_objects_that_the_cluster_has_lost_do_not_stop_the_collector(make_cluster, serve_volume):
    cluster = make_cluster(zones=5, nodes_per_zone=1, layout="raid5:2")
    create(cluster, "64M")
    server = serve_volume(cluster, VOLUME)
    server.connect().pwrite(random_bytes(4 * MIB), 0)
    server.stop()
    lost, = [key for key in stored_objects(cluster, VOLUME) if "/log/" in key]
    kept = {key: cluster.s3().get_object(Bucket="disks", Key=key)["Body"].read()
            for key in stored_objects(cluster, VOLUME) if key != lost}
    holders = {node for node, in cluster.query(
        "SELECT n.name FROM fragments f JOIN disks d ON d.id = f.disk JOIN nodes n ON n.id = d.node"
        " WHERE f.stripe = (SELECT id FROM stripes ORDER BY data_bytes DESC LIMIT 1)")}
    cluster.kill(*sorted(holders)[:2])
    for key, body in kept.items():
        wait_until(lambda: cluster.request("PUT", f"/disks/{key}", body=body).status == 200)

    server = serve_volume(cluster, VOLUME, "--timeout", "3s")
    client = server.connect()
    with pytest.raises(nbd.Error, match="Input/output"):
        client.pread(4 * MIB, 0)
    assert lost in server.log() and server.metric("gateway_up") == 1
    client.pwrite(bytes([1]) * 3 * MIB, 0, nbd.CMD_FLAG_FUA)
    server.wait_at_rest()
    assert "cannot collect" in server.log()
    client.trim(MIB, 3 * MIB)
    server.stop()
    assert lost not in stored_objects(cluster, VOLUME)


def test_flushed_writes_come_back_with_a_recovered_catalog(cluster, serve_volume):
    create(cluster, "64M")
    server = serve_volume(cluster, VOLUME)
    client, data = server.connect(), random_bytes(9 * MIB)
    client.pwrite(data, 0, nbd.CMD_FLAG_FUA)
    cluster.storectl("volume", "snapshot", VOLUME, "before")
    failpoints = stop_shipping(cluster)
    for number in range(10):
        client.pwrite(b"%d" % number, number, nbd.CMD_FLAG_FUA)
    server.kill()
    lose_catalog(cluster, failpoints)
    recover(cluster)
    cluster.up()

    assert serve_volume(cluster, VOLUME).connect().pread(9 * MIB, 0) == b"0123456789" + data[10:]
    assert serve_volume(cluster, f"{VOLUME}@before").connect().pread(9 * MIB, 0) == data


def test_a_full_cluster_is_left_by_trimming(make_cluster, serve_volume):
    cluster = make_cluster(nodes_per_zone=1, layout="raid5:2", disk_size="96M",
                           settings={"collect.grace": "0s", "node.reserve": "8M"})
    create(cluster, "1G")
    server = serve_volume(cluster, VOLUME)
    client, data = server.connect(), random_bytes(MIB)
    with pytest.raises(nbd.Error, match="No space"):
        for count in range(1024):
            client.pwrite(data, count * MIB)
    assert count > 32

    def succeeds(call, *arguments):
        try:
            call(*arguments)
        except nbd.Error as error:
            assert error.errno == "ENOSPC"
            return False
        return True

    assert client.pread(MIB, (count - 1) * MIB) == data
    client.trim((count - 8) * MIB, 0)
    wait_until(lambda: succeeds(client.flush), server.log, timeout=120)
    for number in range(16):
        wait_until(lambda: succeeds(client.pwrite, data, number * MIB, nbd.CMD_FLAG_FUA),
                   server.log)
    server.kill()
    client = serve_volume(cluster, VOLUME).connect()
    assert client.pread(16 * MIB, 0) == 16 * data
    assert client.pread(9 * MIB, (count - 9) * MIB) == bytes(MIB) + 8 * data
