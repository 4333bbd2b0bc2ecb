"""Volumes through real nbdkit. tests/volume/ has the model test of the engine."""

import re
import signal

import nbd
import pytest

from harness import GIB, KIB, MIB, ROOT, random_bytes, run
from harness.volumes import stored_objects

TIB = 1024 * GIB


@pytest.fixture
def volume(shared_cluster, bucket):
    shared_cluster.storectl("volume", "create", f"{bucket}/disk", "64M")
    return f"{bucket}/disk"


def errno_of(call, *arguments):
    with pytest.raises(nbd.Error) as caught:
        call(*arguments)
    return caught.value.errno


def extents(client, offset, length):
    found = []
    client.block_status(length, offset, lambda _, __, entries, ___: found.extend(entries))
    return list(zip(found[::2], found[1::2]))


@pytest.mark.sanitize
def test_flushed_writes_outlive_the_server_and_are_cloned(shared_cluster, bucket, serve_volume):
    cluster, volume, clone = shared_cluster, f"{bucket}/disk", f"{shared_cluster.bucket()}/copy"
    cluster.storectl("volume", "create", volume, "16T")
    server = serve_volume(cluster, volume)
    first, second = server.connect(), server.connect()
    assert first.get_size() == 16 * TIB and first.can_multi_conn() and first.can_fua()

    image = bytearray(random_bytes(9 * MIB))
    first.pwrite(image, 0)
    first.pwrite(b"odd", 4095)
    first.trim(MIB, MIB)
    second.zero(5000, 3 * MIB + 7)
    image[4095:4098], image[MIB:2 * MIB] = b"odd", bytes(MIB)
    image[3 * MIB + 7:3 * MIB + 5007] = bytes(5000)
    second.pwrite(b"end", 16 * TIB - 3, nbd.CMD_FLAG_FUA)
    assert extents(first, 0, GIB) == [(MIB, 0), (MIB, 3), (7 * MIB, 0), (GIB - 9 * MIB, 3)]
    first.set_strict_mode(0)
    assert errno_of(first.pread, 512, 16 * TIB) == errno_of(first.trim, 512, 16 * TIB) == "EINVAL"
    assert errno_of(first.pwrite, b"x", 16 * TIB) == "ENOSPC"  # nbdkit's own answer

    cluster.storectl("volume", "snapshot", volume, "before")
    cluster.storectl("volume", "clone", f"{volume}@before", clone)
    assert list(stored_objects(cluster, clone)) == ["copy/volume"]
    second.pwrite(b"later", 0)
    first.flush()
    server.kill()

    again = serve_volume(cluster, volume)
    assert again.connect().pread(9 * MIB, 0) == b"later" + image[5:]
    again.stop()
    assert not again.socket.exists()
    snapshot = serve_volume(cluster, f"{volume}@before").connect()
    assert snapshot.is_read_only() and snapshot.pread(9 * MIB, 0) == image
    child = serve_volume(cluster, clone)
    child.connect().pwrite(b"own", 1)
    child.stop()
    client = serve_volume(cluster, clone).connect()
    assert client.pread(8, 0) == image[:1] + b"own" + image[4:8]
    assert client.pread(3, 16 * TIB - 3) == b"end"

    assert cluster.json("volume", "info", volume)["snapshots"][0]["clones"] == [clone]
    for name in (volume, f"{volume}@before"):
        assert f"the clone {clone} depends" in cluster.storectl("volume", "delete", name,
                                                                expect=1).stderr
    assert "in use" in cluster.storectl("volume", "delete", clone, expect=1).stderr
    cluster.storectl("volume", "delete", clone, "--force")
    assert "has snapshots" in cluster.storectl("volume", "delete", volume, expect=1).stderr
    cluster.storectl("volume", "delete", f"{volume}@before")
    cluster.storectl("volume", "delete", volume)
    assert not stored_objects(cluster, volume) and not stored_objects(cluster, clone)


def test_a_clone_warns_of_a_rule_that_expires_what_it_inherits(shared_cluster, s3, bucket, volume,
                                                               serve_volume):
    cluster, other = shared_cluster, shared_cluster.bucket()
    child, grandchild = f"{other}/child", f"{other}/grandchild"

    def expire(prefix):
        s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [{
            "ID": "old", "Status": "Enabled", "Filter": {"Prefix": prefix},
            "Expiration": {"Days": 9}}]})

    def clone(parent, name):
        cluster.storectl("volume", "snapshot", parent, "now")
        return cluster.storectl("volume", "clone", f"{parent}@now", name).stderr

    expire("child/")
    assert "would delete" not in clone(volume, child)
    assert "warning" not in cluster.json("volume", "info", child)

    expire(volume.partition("/")[2])
    warning = f"rule 'old' of the bucket {bucket} would delete the data of {grandchild}"
    assert warning in clone(child, grandchild)
    assert warning in cluster.json("volume", "info", grandchild)["warning"]
    server = serve_volume(cluster, grandchild)
    assert warning in server.log() and server.metric("bucket_unfit")


def test_a_second_server_is_refused_or_fences_the_first(shared_cluster, volume, serve_volume):
    old = serve_volume(shared_cluster, volume)
    stale = old.connect()
    stale.pwrite(b"kept", 0, nbd.CMD_FLAG_FUA)
    refused = serve_volume(shared_cluster, volume, starts=False)
    assert f"in use by process {old.process.pid}" in refused.log() and not refused.socket.exists()

    old.process.send_signal(signal.SIGSTOP)
    new = serve_volume(shared_cluster, volume, "--force")
    new.connect().pwrite(b"new", 4)
    new.stop()
    old.process.send_signal(signal.SIGCONT)
    assert errno_of(stale.pwrite, b"lost", 0, nbd.CMD_FLAG_FUA) == "EIO"
    assert errno_of(stale.pread, 4, 0) == "EIO" and old.metric("fenced")
    old.stop(expect=1)
    assert serve_volume(shared_cluster, volume).connect().pread(7, 0) == b"keptnew"


def test_a_full_quota_is_left_by_trimming(shared_cluster, bucket, volume, serve_volume):
    shared_cluster.storectl("bucket", "set-quota", bucket, "--size", "12M")
    server = serve_volume(shared_cluster, volume)
    client, data = server.connect(), random_bytes(256 * KIB)
    with pytest.raises(nbd.Error) as caught:
        for count in range(64):
            client.pwrite(data, count * len(data))
    assert caught.value.errno == "ENOSPC" and count > 24 and server.metric("full")

    client.flush()
    server.kill()
    client = serve_volume(shared_cluster, volume).connect()
    assert client.pread(count * len(data), 0) == count * data
    client.trim(6 * MIB, 0)
    client.pwrite(data * 8, 32 * MIB, nbd.CMD_FLAG_FUA)


def test_damage_is_an_error_that_names_the_object(shared_cluster, s3, bucket, volume, serve_volume):
    server = serve_volume(shared_cluster, volume)
    client = server.connect()
    for number in range(4):
        client.pwrite(bytes([number + 1]) * 8192, number * MIB, nbd.CMD_FLAG_FUA)
    server.stop()
    gone, changed, cut, _ = sorted(key for key in stored_objects(shared_cluster, volume)
                                   if "/log/" in key)
    body = s3.get_object(Bucket=bucket, Key=changed)["Body"].read()
    s3.delete_object(Bucket=bucket, Key=gone)
    s3.put_object(Bucket=bucket, Key=changed, Body=b"\0" + body[1:])
    s3.put_object(Bucket=bucket, Key=cut, Body=b"\3" * 100)

    server = serve_volume(shared_cluster, volume)
    client = server.connect()
    for number, key in enumerate([gone, changed, cut]):
        assert errno_of(client.pread, 8192, number * MIB) == "EIO" and key in server.log()
    assert client.pread(4096, MIB + 4096) + client.pread(1, 3 * MIB) == b"\2" * 4096 + b"\4"
    client.pwrite(b"\5" * 8192, 0, nbd.CMD_FLAG_FUA)
    assert client.pread(1, 0) == b"\5"

    metrics = server.scrape()
    run("promtool", "check", "metrics", input=metrics)
    page = (ROOT / "docs/guides/volumes.md").read_text()
    rules = (ROOT / "deploy/monitoring/alerts.yml").read_text()
    exported = set(re.findall(r"^# TYPE stripestore_(volume_\w+)", metrics, re.MULTILINE))
    assert exported == set(re.findall(r"`(volume_\w+)`", page))
    assert exported >= set(re.findall(r"stripestore_(volume_\w+)", rules))


def test_the_commands(shared_cluster, s3, bucket, volume, serve_volume, tmp_path):
    def refusal(*words, expect=1):
        return shared_cluster.storectl("volume", *words, expect=expect).stderr

    server = serve_volume(shared_cluster, volume)
    server.connect().pwrite(b"x" * 2048, 64 * MIB - 2048)
    shared_cluster.storectl("volume", "resize", volume, "1G")
    assert server.connect().get_size() == GIB
    assert "--shrink" in refusal("resize", volume, "1M")
    assert "in use" in refusal("resize", volume, "1M", "--shrink")
    assert "in use" in refusal("serve", volume, "--socket", server.socket, "--force")
    s3.put_object(Bucket=bucket, Key="notes/volume", Body=b"not a volume")
    listed, = shared_cluster.json("volume", "list", bucket)
    assert (listed["name"], listed["size"], listed["state"]) == (volume, GIB, "served")
    server.stop()
    shared_cluster.storectl("volume", "resize", volume, 64 * MIB - 1024, "--shrink")
    shared_cluster.storectl("volume", "resize", volume, "64M")
    server = serve_volume(shared_cluster, volume)
    assert server.connect().pread(2048, 64 * MIB - 2048) == b"x" * 1024 + bytes(1024)

    assert "exists already" in refusal("create", volume, "1G")
    assert "multiple of 512" in refusal("create", f"{bucket}/odd", "1000")
    assert "no bucket" in refusal("create", "absent/disk", "1G")
    assert "cannot be a volume's name" in refusal("create", f"{bucket}/a/b", "1G", expect=2)
    assert "no volume" in refusal("delete", f"{bucket}/absent")
    assert "no snapshot" in refusal("clone", f"{volume}@absent", f"{bucket}/copy")
    assert "not a volume's head" in refusal("delete", f"{bucket}/notes")
    assert "HOST:PORT" in refusal("serve", volume, "--listen", "10809", expect=2)
    (tmp_path / "file").touch()
    assert "not a socket" in refusal("serve", volume, "--socket", tmp_path / "file")

    s3.delete_object(Bucket=bucket, Key="disk/volume")
    server.process.terminate()
    server.process.wait()
    assert shared_cluster.json("volume", "list", bucket)[0]["state"] == "half deleted"
    shared_cluster.storectl("volume", "delete", volume)
    assert not stored_objects(shared_cluster, volume)

    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [
        {"ID": name, "Status": "Enabled", "Filter": {"Prefix": name}, "Expiration": {"Days": 9}}
        for name in ("tmp", "logs/")]})
    assert "rule 'tmp'" in refusal("create", f"{bucket}/tmp1", "1G")
    shared_cluster.storectl("volume", "create", f"{bucket}/logs1", "1G")
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    assert "keeps versions" in refusal("create", f"{bucket}/other", "1G")
    assert serve_volume(shared_cluster, f"{bucket}/logs1").metric("bucket_unfit")
