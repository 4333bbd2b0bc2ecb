"""`storectl recover`: the catalog is destroyed, and rebuilt from the disks and the master key."""

import concurrent.futures
import contextlib
import datetime
import json
import pathlib
import shutil
import sqlite3
import subprocess
import uuid

import pytest

from harness import KIB, MIB, expect_error, random_bytes, storectl, wait_until
from harness.processes import BIN, clean_environment
from healing import SIZES, STILL, Objects, flip_bit, records, wait_healthy
from recovery_support import (CUSTOMER_KEY, PART_BYTES, begin_upload, body_of, keys_of,
                              lose_catalog, picture, put_parts, recover, stop_shipping)
from space_support import assert_settled, compact, stored_copies

NO_GRACE = {"collect.grace": "0s"}
SUMS = "SELECT * FROM totals"


def refusal(cluster, *options):
    """What a recovery that must fail says."""
    result = storectl("recover", "--dev", cluster.dir, *options, expect=1)
    assert "did not stop" not in result.stderr
    assert not cluster.catalog.exists()
    return result.stderr


def blank(cluster, name):
    for disk in cluster.disks(name):
        shutil.rmtree(disk)
        disk.mkdir()


def journal_records(cluster):
    return [{**record, "file": disk / record["file"]} for disk in cluster.disks()
            for record in records(disk) if record["stripe"].startswith("ff")]


def told_sequence(disk):
    return json.loads(storectl("inspect", disk, "--json").stdout)["watermark_sequence"]


def make_history(cluster):
    """Returns the name of a locked version."""
    s3 = cluster.s3()
    cluster.bucket("plain")
    cluster.bucket("versioned", layout="raid1:3")
    s3.put_bucket_versioning(Bucket="versioned", VersioningConfiguration={"Status": "Enabled"})
    s3.create_bucket(Bucket="locked", ObjectLockEnabledForBucket=True)
    for bucket in ("plain", "versioned"):
        for number, size in enumerate((0, *SIZES, *SIZES)):
            s3.put_object(Bucket=bucket, Key=f"é/{number % 9}", Body=random_bytes(size, number),
                          Metadata={"number": str(number)}, Tagging=f"size={size}")
        s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/é/6")
        s3.put_object(Bucket=bucket, Key="sealed", Body=random_bytes(70 * KIB), **CUSTOMER_KEY)
        s3.put_object(Bucket=bucket, Key="announced", Body=b"a", ServerSideEncryption="AES256")
        upload = begin_upload(s3, bucket, "joined")
        s3.complete_multipart_upload(**upload, MultipartUpload=put_parts(s3, upload))
        s3.delete_object(Bucket=bucket, Key="é/6")
        compact(cluster)
        s3.delete_object(Bucket=bucket, Key="é/2")
    until = datetime.datetime.now(datetime.timezone.utc) + datetime.timedelta(days=1)
    put = s3.put_object(Bucket="locked", Key="kept", Body=b"kept", ObjectLockMode="COMPLIANCE",
                        ObjectLockRetainUntilDate=until)
    return {"Bucket": "locked", "Key": "kept", "VersionId": put["VersionId"]}


@pytest.mark.sanitize
def test_everything_comes_back_without_the_catalog_and_a_zone(make_cluster):
    cluster = make_cluster(settings=NO_GRACE)
    s3 = cluster.s3()
    locked = make_history(cluster)
    reader = cluster.create_key("reader")
    s3.put_bucket_policy(Bucket="plain", Policy=json.dumps({"Statement": [{
        "Effect": "Allow", "Principal": {"AWS": "arn:aws:iam:::user/reader"},
        "Action": "s3:GetObject", "Resource": "arn:aws:s3:::plain/copy"}]}))
    unfinished = begin_upload(s3, "plain", "unfinished")
    cluster.storectl("config", "set", "rewrite.enabled", "off")
    cluster.kill("repaird")  # whose deletes would have the journal shipped

    failpoints = stop_shipping(cluster)
    parts = put_parts(s3, unfinished)
    for bucket in ("versioned", "plain"):
        s3.put_object(Bucket=bucket, Key="é/1", Body=b"overwritten at the last moment")
    s3.put_object(Bucket="plain", Key="sealed last", Body=random_bytes(MIB), **CUSTOMER_KEY)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda size: s3.put_object(
            Bucket="plain", Key=f"last/{size}", Body=random_bytes(size, size), Tagging="a=b",
            ContentType="text/last", Metadata={"size": str(size)}), (0, *SIZES, 17 * MIB)))
    before = picture(cluster)
    lose_catalog(cluster, failpoints)
    blank(cluster, "z2")

    report = recover(cluster)
    assert (report["later_objects"], report["later_parts"]) == (len(SIZES) + 4, 0)
    assert report["lost"] == report["doubts"] == []
    assert [disk["node"] for disk in report["missing_disks"]] == ["z2n1", "z2n2"]
    assert not list(cluster.dir.glob("run/*.pid"))

    cluster.up()
    assert picture(cluster) == before
    assert cluster.s3(reader).get_object(Bucket="plain", Key="copy")["Body"].read()
    with expect_error("AccessDenied"):
        cluster.s3(reader).get_object(Bucket="plain", Key="joined")
    with expect_error("AccessDenied"):
        s3.delete_object(**locked)
    with expect_error("InvalidRequest"):
        s3.get_object(Bucket="plain", Key="sealed last")

    # Repair stores only what matches the checksums that recovery has worked out.
    cluster.wipe("z2")
    cluster.storectl("repair", "--wait")
    wait_healthy(cluster)
    cluster.kill("z1")
    assert picture(cluster) == before
    s3.complete_multipart_upload(**unfinished, MultipartUpload=parts)
    assert body_of(cluster, "plain", "unfinished") == (
        random_bytes(PART_BYTES, 1) + random_bytes(100, 2))


def test_what_was_refused_deleted_or_overwritten_never_comes_back(make_cluster):
    cluster = make_cluster(settings={**STILL, **NO_GRACE})
    s3 = cluster.s3()
    bucket = cluster.bucket()
    for key in ("collected", "deleted early", "replaced early"):
        s3.put_object(Bucket=bucket, Key=key, Body=b"old")
    s3.delete_object(Bucket=bucket, Key="collected")
    cluster.kill("z3")  # whose copies outlive the collection
    cluster.storectl("compact", "--wait", expect=None)
    cluster.start("z3")
    s3.delete_object(Bucket=bucket, Key="deleted early")
    s3.put_object(Bucket=bucket, Key="replaced early", Body=b"new")

    failpoints = stop_shipping(cluster)
    s3.put_object(Bucket=bucket, Key="deleted", Body=b"old")
    s3.delete_object(Bucket=bucket, Key="deleted")
    for body in (b"old", b"older still", b"new"):
        s3.put_object(Bucket=bucket, Key="replaced", Body=body)

    # Several pass the check before the body, and are refused only at their commit.
    def contend(body):
        reply = cluster.request("PUT", f"/{bucket}/contested", headers={"If-None-Match": "*"},
                                body=body)
        assert reply.status in (200, 409, 412)
        return reply.status == 200 and body

    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        winner, = filter(None, pool.map(contend, (b"%d" % n * 100 * KIB for n in range(8))))
    lose_catalog(cluster, failpoints)

    recover(cluster)
    cluster.up()
    assert {key: body_of(cluster, bucket, key) for key in keys_of(cluster, bucket)} == {
        "contested": winner, "replaced": b"new", "replaced early": b"new"}


@pytest.mark.parametrize("answered, deleted", [(False, False), (True, False), (True, True)])
def test_an_overtaken_put_comes_back_only_if_it_was_answered(make_cluster, answered, deleted):
    cluster = make_cluster(gateways=2, settings=STILL)
    bucket = cluster.bucket()
    failpoints = stop_shipping(cluster) + [cluster.failpoint("gateway2", "journal.ship", "fail")]

    with concurrent.futures.ThreadPoolExecutor() as pool:
        with cluster.failpoint("gateway2", "upload.commit", "hold") as hold:
            slow = pool.submit(cluster.request, "PUT", f"/{bucket}/key", body=b"slow", gateway=2)
            hold.wait_reached()
            cluster.s3().put_object(Bucket=bucket, Key="key", Body=b"quick")
            cluster.bucket("flushes-the-journal")
            if deleted:
                cluster.s3().delete_object(Bucket=bucket, Key="key")
            if not answered:
                cluster.kill("gateway2")
        assert slow.result().status == 200 if answered else slow.exception()
    lose_catalog(cluster, failpoints)

    recover(cluster)
    cluster.up()
    assert body_of(cluster, bucket, "key") == (b"slow" if answered else b"quick")


def test_copies_under_a_lease_that_the_journal_lacks_are_swept(make_cluster):
    cluster = make_cluster(settings={**STILL, **NO_GRACE})
    bucket = cluster.bucket()
    failpoints = stop_shipping(cluster)
    cluster.kill("gateway", "repaird")
    cluster.start("gateway")

    with concurrent.futures.ThreadPoolExecutor() as pool:
        with cluster.failpoint("gateway", "upload.commit", "hold") as hold:
            pool.submit(cluster.request, "PUT", f"/{bucket}/key", body=b"never answered")
            hold.wait_reached()
            lose_catalog(cluster, failpoints)
    assert recover(cluster)["later_objects"] == 0 and stored_copies(cluster)

    cluster.up()
    compact(cluster)
    assert not stored_copies(cluster)


def test_a_later_stripe_with_an_unreadable_body_raises_a_doubt(make_cluster):
    cluster = make_cluster(settings=STILL)
    bucket = cluster.bucket(layout="raid1:3")
    failpoints = stop_shipping(cluster)
    cluster.s3().put_object(Bucket=bucket, Key="key", Body=random_bytes(MIB))
    lose_catalog(cluster, failpoints)
    for disk in cluster.disks():
        for record in records(disk):
            if not record["stripe"].startswith("ff"):
                flip_bit(disk / record["file"], record["payload_offset"])

    assert "cannot be read" in str(recover(cluster, expect=1)["doubts"])


def test_nothing_is_deleted_on_a_word_that_the_journal_lacks(make_cluster):
    cluster = make_cluster(settings={**STILL, **NO_GRACE})
    objects = Objects(cluster, sizes=(KIB, MIB))
    failpoints = stop_shipping(cluster)
    before = stored_copies(cluster)
    cluster.s3().delete_object(Bucket=objects.bucket, Key="1")
    objects.sizes.pop()
    wait_until(lambda: stored_copies(cluster) < before, "the collection")
    lose_catalog(cluster, failpoints)

    assert recover(cluster)["lost"] == []
    cluster.up()
    assert keys_of(cluster, objects.bucket) == ["0"]
    objects.verify()


@pytest.mark.long
def test_a_recovered_cluster_can_be_recovered_again(make_cluster):
    cluster = make_cluster(settings={**STILL, "lease.ttl": "10s"})
    objects = Objects(cluster)
    old_journal = {record["stripe"] for record in journal_records(cluster)}
    epochs = []
    for _ in range(2):
        failpoints = stop_shipping(cluster)
        objects.add((KIB, MIB))
        sums = cluster.query(SUMS)
        lose_catalog(cluster, failpoints)

        # The first result is lost too, before any daemon has seen it.
        recover(cluster)
        cluster.catalog.lose()
        epochs.append(recover(cluster)["epoch"])
        assert cluster.query(SUMS) == sums
        cluster.up(settings=NO_GRACE)
        objects.verify()
        objects.add((KIB,))
    assert epochs == [2, 3]

    assert_settled(cluster)
    wait_until(lambda: not old_journal & {record["stripe"] for record in journal_records(cluster)},
               "the old journal to be deleted")
    objects.verify()


@pytest.mark.long
def test_checkpoints_bound_the_journal_and_miss_no_write_that_passes_them(make_cluster):
    cluster = make_cluster(settings=STILL)
    s3, bucket = cluster.s3(), cluster.bucket()
    checkpoints = set()

    def overwrite(number):
        s3.put_object(Bucket=bucket, Key=str(number % 200),
                      Metadata={"note": random_bytes(1000, number).hex()})
        if number % 20 == 0:
            checkpoints.update(cluster.query("SELECT checkpoint_at FROM journal"))

    # Each change is 1,000 bytes that do not compress, so there are 3 MB of them.
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(overwrite, range(3000)))
    assert len(checkpoints) > 2
    cluster.wait_status(lambda status: status["journal"]["bytes"] < 1.5 * MIB)
    before = picture(cluster)
    lose_catalog(cluster)

    assert recover(cluster)["journal_bytes"] < 3 * MIB
    cluster.up()
    assert picture(cluster) == before


def test_an_empty_or_old_catalog_deletes_nothing_and_is_not_overwritten(make_cluster, tmp_path):
    cluster = make_cluster(settings={**NO_GRACE, "rewrite.enabled": "off"})
    objects = Objects(cluster, sizes=(KIB,))
    with contextlib.closing(sqlite3.connect(cluster.catalog_file)) as live:
        live.execute("VACUUM INTO ?", (str(tmp_path / "backup.db"),))
    objects.add(SIZES)
    sequence = cluster.status()["catalog"]["sequence"]
    wait_until(lambda: told_sequence(cluster.disks()[0]) >= sequence, "a node to be told")
    cluster.down()
    stored = [records(disk) for disk in cluster.disks()]

    def start_over_with(content):
        shutil.rmtree(cluster.catalog_file.parent)
        cluster.catalog_file.parent.mkdir()
        cluster.catalog_file.write_bytes(content)
        complaint = storectl("recover", "--dev", cluster.dir, "--force", expect=1).stderr
        assert "never overwritten" in complaint
        assert cluster.catalog_file.read_bytes() == content

    start_over_with(b"")
    assert "storectl recover" in cluster.up(expect=1).stderr
    cluster.take_faults()  # the daemons that would not start

    start_over_with((tmp_path / "backup.db").read_bytes())
    cluster.up()
    status = cluster.wait_status(lambda status: status["catalog"]["fenced"])
    assert "storectl recover" in status["problems"][0]["remedy"]
    cluster.storectl("compact", "--wait", expect=1)
    cluster.kill("all")
    assert [records(disk) for disk in cluster.disks()] == stored

    # The backup's write-ahead log stays behind.
    cluster.catalog_file.unlink()
    assert pathlib.Path(f"{cluster.catalog_file}-wal").exists()
    recover(cluster)
    cluster.up()
    objects.verify()
    objects.add((KIB,))


def test_a_dry_run_leaves_a_running_cluster_alone(make_cluster):
    cluster = make_cluster(settings=STILL)
    objects = Objects(cluster)
    files = sorted(cluster.catalog_file.parent.iterdir())

    report = json.loads(storectl("recover", cluster.dir, "--dry-run", "--json").stdout)
    assert (report["objects"], report["bytes"]) == (len(SIZES), sum(SIZES))
    assert not report["written"]
    assert sorted(cluster.catalog_file.parent.iterdir()) == files
    cluster.kill("gateway")
    cluster.start("gateway")
    objects.add((KIB,))

    cluster.catalog_file.unlink()
    assert "is running" in refusal(cluster)
    assert "still has the lost catalog" in storectl("recover", cluster.dir, expect=1).stderr

    # Without --dev, the nodes that run are all there is.
    cluster.kill("gateway", "repaird", "z1")
    workshop = pathlib.Path(f"{cluster.catalog_file}-recovering")
    workshop.mkdir()
    (workshop / "catalog.db").write_text("left by a recovery that was killed")
    result = storectl("recover", cluster.dir)
    assert "The catalog is at" in result.stdout and "step 4 of 4" in result.stderr
    assert not workshop.exists()
    cluster.up()
    objects.verify()


@contextlib.contextmanager
def recovering(cluster):
    """Yields a function that waits for a line of the recovery, which must go on to succeed."""
    with subprocess.Popen([BIN / "storectl", "recover", cluster.dir], env=clean_environment(),
                          stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        def wait_for_line(text):
            assert any(text in line for line in process.stderr), f"it never said: {text}"

        try:
            yield wait_for_line
            output, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 0, errors
    assert "Could not be brought back: 0." in output and "did not answer" not in output


def lose_catalog_after_a_fragile_put(cluster):
    """The nodes go on running. Only a manifest knows of the object, and it needs every disk."""
    objects = Objects(cluster, sizes=(KIB,), layout="raid0:6")
    failpoints = stop_shipping(cluster)
    objects.add((MIB,))
    cluster.kill("gateway", "repaird")
    cluster.catalog.lose()
    for failpoint in failpoints:
        failpoint.clear()
    return objects


def test_a_slow_node_is_waited_for_and_never_left_out_unasked(make_cluster):
    cluster = make_cluster(settings=STILL)
    objects = lose_catalog_after_a_fragile_put(cluster)
    cluster.pause("z2n1")

    assert "from 1s to 1d" in storectl("recover", cluster.dir, "--timeout", "9", expect=2).stderr
    result = storectl("recover", cluster.dir, "--timeout", "1s", expect=1)
    assert "node z2n1 is alive but slow" in result.stderr
    assert not cluster.catalog.exists()

    with recovering(cluster) as wait_for_line:
        wait_for_line("waiting for node z2n1")
        cluster.resume("z2n1")
    cluster.up()
    objects.verify()


@pytest.mark.long
def test_a_node_that_fails_halfway_is_waited_for_or_ends_the_recovery(make_cluster):
    cluster = make_cluster(settings=STILL)
    objects = lose_catalog_after_a_fragile_put(cluster)

    with cluster.failpoint("z1n1", "storaged.status", "kill 1"):
        assert "node z1n1 stopped answering" in storectl("recover", cluster.dir, expect=1).stderr
    assert not cluster.catalog.exists()
    cluster.wait_exit("z1n1")
    cluster.start("z1n1")

    cluster.pause("z2n1")
    with recovering(cluster) as wait_for_line:
        wait_for_line("waiting for node z2n1")
        cluster.pause("z3n1")
        cluster.resume("z2n1")
        wait_for_line("waiting for node z3n1")
        cluster.resume("z3n1")
    cluster.up()
    objects.verify()


def test_a_missing_or_wrong_key_is_named(make_cluster):
    cluster = make_cluster(settings=STILL)
    objects = Objects(cluster, sizes=(KIB,))
    lose_catalog(cluster)
    key_file = cluster.dir / "keys" / "master.key"
    key = key_file.read_text()

    key_file.unlink()
    assert "Restore the master keys" in refusal(cluster)
    for content, cause in ((b"", "holds no key"), (key.encode("utf-16-le"), "not a text file"),
                           (key.replace("\n", "\r").encode(), "CR alone")):
        key_file.write_bytes(content)
        assert cause in refusal(cluster)
    key_file.write_text(f"1 = {'ab' * 32}\n")
    assert "wrong key" in refusal(cluster, "--force")
    key_file.write_text(f"2 = {'ab' * 32}\n")
    assert "needs master key 1" in refusal(cluster, "--force")

    key_file.write_text(key, newline="\r\n")
    recover(cluster)
    cluster.up()
    objects.verify()


@pytest.mark.long
def test_stripes_that_any_node_could_forge_need_the_operators_word(make_cluster):
    cluster = make_cluster(settings=STILL)
    objects = Objects(cluster, sizes=(KIB,))
    cluster.storectl("config", "set", "encryption.at_rest", "off")
    cluster.kill("gateway", "repaird")
    cluster.up()
    objects.add((KIB,))
    failpoints = stop_shipping(cluster)
    objects.add((MIB,))
    lose_catalog(cluster, failpoints)

    assert "--unencrypted" in refusal(cluster)
    recover(cluster, "--unencrypted")
    cluster.up()
    objects.verify()


def test_a_gap_in_the_journal_needs_force(make_cluster):
    cluster = make_cluster(settings=STILL)
    objects = Objects(cluster, sizes=(KIB,))
    cluster.wait_journaled()
    known = cluster.query("SELECT stripe FROM journal_stripes")
    cluster.bucket("in-the-gap")
    cluster.wait_journaled()
    victims = {str(uuid.UUID(bytes=stripe)) for stripe,
               in set(cluster.query("SELECT stripe FROM journal_stripes")) - set(known)}
    cluster.bucket("beyond-the-gap")
    lose_catalog(cluster)

    copies = [record for record in journal_records(cluster) if record["stripe"] in victims]
    survivors = {record["stripe"]: record for record in copies}.values()
    for record in copies:
        if record not in survivors:
            flip_bit(record["file"], record["payload_offset"])
    assert recover(cluster, "--dry-run")["buckets"] == 3

    for record in survivors:
        flip_bit(record["file"], record["payload_offset"])
    assert "has a gap" in str(recover(cluster, expect=1)["doubts"])
    assert not cluster.catalog_file.parent.exists()
    assert recover(cluster, "--force")["buckets"] == 1
    cluster.up()
    objects.verify()


def test_what_cannot_come_back_is_listed(make_cluster):
    cluster = make_cluster(settings=STILL)
    fragile = Objects(cluster, sizes=(MIB,), layout="raid0:6")
    sturdy = Objects(cluster, sizes=(KIB,))
    failpoints = stop_shipping(cluster)
    fragile.add((MIB,))
    lose_catalog(cluster, failpoints)
    blank(cluster, "z1")

    report = recover(cluster, "--dry-run")
    assert [(each.get("bucket"), each.get("key")) for each in report["lost"]] == [
        (None, None), (fragile.bucket, "0")]

    blank(cluster, "z2")
    assert "4 of 6 disks are missing" in refusal(cluster)
    recover(cluster, "--force")
    cluster.up()
    sturdy.verify()
