"""The last release's daemons are replaced one at a time. `make test-upgrade` builds them."""

import concurrent.futures
import contextlib
import os
import pathlib
import threading

import pytest

from harness import KIB, MIB, Cluster, expect_error, postgres, processes, random_bytes, wait_until
from harness.browser import open_browser, open_console
from harness.vault import Vault
from iam_support import ACCOUNT, call, client, document, statement
from recovery_support import begin_upload, lose_catalog, picture, put_parts, recover
from replication_support import SMALL as ONE_NODE
from replication_support import add_remote, snapshot

pytestmark = pytest.mark.long

NEW = processes.BIN
NODES = ["z1n1", "z2n1", "z3n1"]
SIZES = (0, 4 * KIB, 300 * KIB, 9 * MIB)


@pytest.fixture(params=["sqlite", "postgres"])
def cluster(request, tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "BIN", pathlib.Path(os.environ["STRIPESTORE_RELEASE_BIN"]))
    processes.adopt_orphans()
    with contextlib.ExitStack() as stack:
        url = None
        if request.param == "postgres":
            url = postgres.create_database(stack.enter_context(postgres.Server()).url)
        made = Cluster(tmp_path / "cluster", catalog=url, gateways=2, zones=3, nodes_per_zone=1,
                       layout="rs:2+1", settings={"collect.grace": "1s", "rewrite.delay": "1s"})
        stack.callback(made.close)
        made.up()
        yield made
        assert not made.take_faults()


def exercise(cluster, writer, reader, step):
    s3, other = cluster.s3(gateway=writer), cluster.s3(gateway=reader)
    for bucket in "plain", "versioned":
        for size in SIZES:
            body, named = random_bytes(size, step), {"Bucket": bucket, "Key": f"size-{size}"}
            s3.put_object(**named, Body=body)
            other.copy_object(Bucket=bucket, Key=f"copy-{size}", CopySource=named)
            assert other.get_object(**named)["Body"].read() == body
            s3.delete_object(**named)
            assert s3.get_object(Bucket=bucket, Key=f"copy-{size}")["Body"].read() == body
        upload = begin_upload(s3, bucket, "in-parts")
        other.complete_multipart_upload(**upload, MultipartUpload=put_parts(s3, upload))


@contextlib.contextmanager
def requests_through(cluster, gateway):
    """None may fail."""
    stop = threading.Event()

    def run():
        while not stop.is_set():
            exercise(cluster, gateway, gateway, 0)

    with concurrent.futures.ThreadPoolExecutor() as pool:
        running = pool.submit(run)
        try:
            yield
        finally:
            stop.set()
        running.result()


def test_a_cluster_is_upgraded_one_daemon_at_a_time(cluster, monkeypatch):
    cluster.bucket("plain")
    cluster.s3().put_bucket_versioning(Bucket=cluster.bucket("versioned"),
                                       VersioningConfiguration={"Status": "Enabled"})
    exercise(cluster, 1, 2, 0)
    monkeypatch.setattr(processes, "BIN", NEW)

    for step, name in enumerate([*NODES, "gateway2", "repaird", "gateway"], 1):
        assert pathlib.Path(f"/proc/{cluster.pid(name)}/exe").resolve().parent != NEW
        with requests_through(cluster, 2 if name == "gateway" else 1):
            cluster.kill(name)
            cluster.start(name)
        cluster.wait_status(lambda status: status["health"] == "ok")
        exercise(cluster, 1 + step % 2, 2 - step % 2, step)

        # The old repaird writes a checkpoint with tables that it does not know.
        if name == "gateway2":
            before = cluster.query("SELECT checkpoint_at FROM journal")
            cluster.catalog.change("UPDATE journal SET requests = requests + 1")
            wait_until(lambda b=before: cluster.query("SELECT checkpoint_at FROM journal") != b,
                       "a checkpoint")
            assert recover(cluster, "--dry-run")["buckets"] == 2

    cluster.storectl("compact", "--wait")
    assert cluster.json("scrub", "--deep", "--wait")["counts"]["damaged"] == 0
    seen = picture(cluster)
    lose_catalog(cluster)
    recover(cluster)
    cluster.up()
    assert picture(cluster) == seen


def test_identity_waits_for_the_last_old_daemon_and_then_locks_them_out(cluster, monkeypatch):
    old, bucket = processes.BIN, cluster.bucket()
    denial = document(statement("Deny", "s3:*"))

    def upgrade(name):
        cluster.kill(name)
        cluster.start(name)

    def assert_old_gateway_is_refused():
        refusal = processes.run(old / "stripestore-gateway", "--config",
                                cluster.config_file("gateway2"), expect=1)
        assert "features that this version lacks" in refusal.stderr

    monkeypatch.setattr(processes, "BIN", NEW)
    upgrade("gateway")
    upgrade("repaird")
    cluster.wait_status(lambda status: status["health"] == "ok")  # beside old nodes

    # The old gateway's rows have none of the new columns.
    made = cluster.request("POST", "/_admin/keys", gateway=2, body=b'{"user": "ana"}').json()
    key = made["access_key"], made["secret_key"]
    cluster.s3(key).create_bucket(Bucket="anas")
    user_id = client(cluster).get_user(UserName="ana")["User"]["UserId"]
    refusal = call(cluster, "PutUserPolicy", UserName="ana", PolicyName="no", PolicyDocument=denial)
    assert b"runs an older version" in refusal.body
    with expect_error("MalformedPolicy"):
        cluster.s3().put_bucket_policy(Bucket=bucket, Policy=document(statement(
            "Deny", "s3:GetObject", f"arn:aws:s3:::{bucket}/*",
            Principal={"AWS": f"{ACCOUNT}:root"})))

    upgrade("gateway2")
    client(cluster).put_user_policy(UserName="ana", PolicyName="no", PolicyDocument=denial)
    cluster.kill("gateway2")
    assert_old_gateway_is_refused()

    lose_catalog(cluster)
    recover(cluster)
    assert_old_gateway_is_refused()
    cluster.up()
    assert client(cluster).get_user(UserName="ana")["User"]["UserId"] == user_id
    assert cluster.request("GET", "/anas", key=key, gateway=2).code == "AccessDenied"
    client(cluster).delete_user_policy(UserName="ana", PolicyName="no")
    assert cluster.request("GET", "/anas", key=key, gateway=2).status == 200


def test_status_names_an_old_gateway_that_slept_through_the_switch(cluster, monkeypatch):
    monkeypatch.setattr(processes, "BIN", NEW)
    for name in "gateway", "repaird":
        cluster.kill(name)
        cluster.start(name)
    cluster.storectl("config", "set", "lease.ttl", "4s")
    assert cluster.status()["outdated_daemon"] is None

    cluster.pause("gateway2")
    try:
        wait_until(lambda: call(cluster, "CreateGroup", GroupName="first").status == 200,
                   "its lease to end", 180)
    finally:
        cluster.resume("gateway2")
    status = cluster.wait_status(lambda status: status["outdated_daemon"])
    assert "runs an older version" in str(status["problems"])
    cluster.kill("gateway2")
    cluster.start("gateway2")
    cluster.wait_status(lambda status: status["health"] == "ok")


def test_old_daemons_bear_an_automatic_rate(cluster, monkeypatch):
    def scrub_rate_becomes(reason):
        cluster.wait_status(
            lambda status: status["jobs"]["scrub"].get("rate", {}).get("reason") == reason)

    def restart(name):
        cluster.kill(name)
        cluster.start(name)

    cluster.s3().put_object(Bucket=cluster.bucket(), Key="key", Body=bytes(MIB))
    with monkeypatch.context() as upgraded:
        upgraded.setattr(processes, "BIN", NEW)
        restart("gateway")
        cluster.storectl("config", "set", "scrub.rate", "auto")
    for name in "repaird", "gateway2":
        restart(name)
        assert "a setting in the catalog is ignored: scrub.rate" in cluster.log(name)
    assert cluster.json("scrub", "--wait")["counts"]["fragments"] == 3

    # First no node carries the signal, and then one gateway still sends none.
    monkeypatch.setattr(processes, "BIN", NEW)
    restart("repaird")
    held = cluster.failpoint("repaird", "scrub.checked", "hold")
    cluster.storectl("scrub")
    held.wait_reached()
    scrub_rate_becomes("no_signal")
    cluster.kill("gateway2")
    for name in NODES:
        restart(name)
    scrub_rate_becomes("idle")
    with monkeypatch.context() as old:
        old.setattr(processes, "BIN", pathlib.Path(os.environ["STRIPESTORE_RELEASE_BIN"]))
        cluster.start("gateway2")
    scrub_rate_becomes("no_signal")
    restart("gateway2")
    scrub_rate_becomes("idle")
    held.clear()


@pytest.mark.parametrize("cluster", ["postgres"], indirect=True)
def test_an_upgrade_waits_for_a_backup_and_holds_up_no_request(cluster, monkeypatch):
    s3, named = cluster.s3(), {"Bucket": cluster.bucket(), "Key": "key"}
    monkeypatch.setattr(processes, "BIN", NEW)
    cluster.kill("repaird")
    tables = ", ".join(name for name, in cluster.query(
        "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()"))

    with concurrent.futures.ThreadPoolExecutor() as pool:
        with postgres.connect(cluster.catalog.url) as dump, dump.cursor() as cursor:
            cursor.execute(f"BEGIN; LOCK {tables} IN ACCESS SHARE MODE")  # as pg_dump does
            start = pool.submit(cluster.start, "repaird")
            wait_until(lambda: "waiting for the database" in cluster.log("repaird"), "a try")

            for _ in range(50):
                assert not cluster.query(
                    "SELECT 1 FROM pg_locks WHERE locktype = 'relation' AND NOT granted")
                s3.put_object(**named, Body=b"body")
                assert s3.get_object(**named)["Body"].read() == b"body"
            assert "pg_dump" in cluster.log("repaird")
        start.result()
    assert cluster.query("SELECT COUNT(*) FROM unnamed_contents") == [(0,)]


def test_an_old_gateway_refuses_what_is_under_the_kms(cluster, monkeypatch):
    bucket = cluster.bucket()
    monkeypatch.setattr(processes, "BIN", NEW)
    with Vault() as vault:
        lines = [f"{name.removeprefix('kms.')} = {value}"
                 for name, value in vault.settings(default_key=vault.create_key()).items()]
        with cluster.config_file("gateway").open("a") as config:
            config.write("\n".join(["[kms]", *lines, ""]))
        cluster.kill("gateway")
        cluster.start("gateway")
        new, old = cluster.s3(), cluster.s3(gateway=2)
        name = {"Bucket": bucket, "Key": "a", "ServerSideEncryption": "aws:kms"}
        new.put_object(**name, Body=b"data")
        upload = new.create_multipart_upload(**name)["UploadId"]

        for attempt in (lambda: old.get_object(Bucket=bucket, Key="a"),
                        lambda: old.list_objects_v2(Bucket=bucket),
                        lambda: old.copy_object(Bucket=bucket, Key="b", CopySource=f"{bucket}/a"),
                        lambda: old.upload_part(Bucket=bucket, Key="a", UploadId=upload,
                                                PartNumber=1, Body=b"data")):
            with expect_error("InternalError", 500):
                attempt()
        with expect_error("InvalidBucketState", 409):
            new.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration={
                "Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "aws:kms"}}]})
        assert new.get_object(Bucket=bucket, Key="a")["Body"].read() == b"data"


def test_classes_wait_for_the_last_old_daemon_and_then_lock_them_out(cluster, monkeypatch):
    old, bucket = processes.BIN, cluster.bucket()
    s3, name = cluster.s3(), {"Bucket": bucket, "Key": "old"}
    body = random_bytes(MIB, 1)
    rules = {"Bucket": bucket, "LifecycleConfiguration": {"Rules": [{
        "Status": "Enabled", "Filter": {},
        "Transitions": [{"Days": 0, "StorageClass": "GLACIER"}]}]}}
    s3.put_object(**name, Body=body)
    monkeypatch.setattr(processes, "BIN", NEW)
    for daemon in "gateway", "gateway2":
        cluster.kill(daemon)
        cluster.start(daemon)

    cluster.storectl("disk", "label", "1", "hdd")
    for attempt in (lambda: s3.put_object(**name, Body=b"new", StorageClass="GLACIER"),
                    lambda: s3.create_multipart_upload(**name, StorageClass="GLACIER"),
                    lambda: s3.put_bucket_lifecycle_configuration(**rules)):
        with expect_error("NotImplemented", 501):
            attempt()
    setting = "class", "set", "GLACIER", "--layout", "raid1:3"
    assert "repaird runs an older version" in cluster.storectl(*setting, expect=1).stderr

    cluster.kill("repaird")
    cluster.start("repaird")
    cluster.storectl(*setting)
    s3.put_bucket_lifecycle_configuration(**rules)
    wait_until(lambda: cluster.json("stat", f"{bucket}/old")["extents"][0]["layout"] == "raid1:3",
               "the transition of what the old release stored")
    assert s3.get_object(**name)["Body"].read() == body
    lose_catalog(cluster)
    recover(cluster)
    for program in "gateway", "repaird":
        refusal = processes.run(old / f"stripestore-{program}", "--config",
                                cluster.config_file(program), expect=1)
        assert "features that this version lacks" in refusal.stderr


@pytest.mark.parametrize("feature", ["compression", "website"])
def test_compression_and_websites_wait_for_old_daemons_and_then_lock_them_out(
        cluster, monkeypatch, feature):
    old, bucket, body = processes.BIN, cluster.bucket(), b"again and again " * MIB
    cluster.s3().put_object(Bucket=bucket, Key="old", Body=body)
    upload = begin_upload(cluster.s3(), bucket, "in-parts")
    parts = put_parts(cluster.s3(), upload)

    def switch_on():
        if feature == "website":
            return cluster.request("PUT", f"/{bucket}?website", body=(
                b"<WebsiteConfiguration><IndexDocument><Suffix>i</Suffix></IndexDocument>"
                b"</WebsiteConfiguration>"))
        return cluster.request("POST", "/_admin/buckets/compression",
                               body=b'{"name": "%s", "compression": "zstd"}' % bucket.encode())

    monkeypatch.setattr(processes, "BIN", NEW)
    for name in "gateway", "repaird", "gateway2":
        if name != "gateway":
            assert b"runs an older version" in switch_on().body
        cluster.kill(name)
        cluster.start(name)
    assert switch_on().status == 200
    cluster.s3().complete_multipart_upload(**upload, MultipartUpload=parts)
    cluster.storectl("compact", "--wait")
    saved = cluster.json("bucket", "list")[0]["saved_bytes"]
    assert (saved > len(body) / 2) == (feature == "compression")
    assert cluster.s3().get_object(Bucket=bucket, Key="old")["Body"].read() == body

    lose_catalog(cluster)
    recover(cluster)
    for name, program in ("gateway", "stripestore-gateway"), ("repaird", "stripestore-repaird"):
        refusal = processes.run(old / program, "--config", cluster.config_file(name), expect=1)
        assert "features that this version lacks" in refusal.stderr


def test_an_import_waits_for_old_daemons_and_goes_among_their_versions(cluster, monkeypatch):
    old, bucket, s3 = processes.BIN, cluster.bucket(), cluster.s3()
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    ids = [s3.put_object(Bucket=bucket, Key="key", Body=b"%d" % number)["VersionId"]
           for number in range(300)]

    def give(gateway):
        headers = {"x-amz-stripestore-version-id": "oldest", "x-amz-stripestore-modified": "1"}
        return cluster.request("PUT", f"/{bucket}/key?origin=import", gateway=gateway, body=b"x",
                               headers=headers)

    monkeypatch.setattr(processes, "BIN", NEW)
    cluster.kill("gateway")
    cluster.start("gateway")
    assert (give(1).code, give(2).code) == ("InvalidBucketState", "NotImplemented")
    for daemon in "gateway2", "repaird":
        cluster.kill(daemon)
        cluster.start(daemon)
    wait_until(lambda: give(1).status == 200, "the old daemons' leases to end", timeout=180)

    lose_catalog(cluster)
    recover(cluster)
    refusal = processes.run(old / "stripestore-gateway", "--config", cluster.config_file("gateway"),
                            expect=1)
    assert "features that this version lacks" in refusal.stderr
    cluster.up()
    pages = cluster.s3().get_paginator("list_object_versions").paginate(Bucket=bucket, MaxKeys=70)
    assert [each["VersionId"] for page in pages
            for each in page["Versions"]] == [*ids[::-1], "oldest"]
    assert cluster.s3().get_object(Bucket=bucket, Key="key",
                                   VersionId=ids[7])["Body"].read() == b"7"


def test_replication_waits_for_old_daemons_and_then_copies_what_they_stored(
        cluster, monkeypatch, tmp_path):
    old, s3 = processes.BIN, cluster.s3()
    bucket = cluster.bucket()
    s3.put_object(Bucket=bucket, Key="key", Body=b"before versioning")
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    for number in range(150):
        s3.put_object(Bucket=bucket, Key="key", Body=b"%d" % number)
        if number % 70 == 0:
            s3.delete_object(Bucket=bucket, Key="key")
    before = snapshot(s3, bucket)

    monkeypatch.setattr(processes, "BIN", NEW)
    with contextlib.closing(Cluster(tmp_path / "other", **ONE_NODE)) as other:
        other.up()
        for name in "gateway", "gateway2", "repaird":
            if name == "repaird":
                add_remote(cluster, "other", other)
                refusal = cluster.storectl("replicate", bucket, "other/copy", expect=1)
                assert "repaird runs an older version" in refusal.stderr
            cluster.kill(name)
            cluster.start(name)
        cluster.storectl("replicate", bucket, "other/copy", "--wait")
        assert snapshot(other.s3(), "copy") == snapshot(cluster.s3(), bucket) == before
    cluster.down()
    for program in "gateway", "repaird":
        refusal = processes.run(old / f"stripestore-{program}", "--config",
                                cluster.config_file(program), expect=1)
        assert "features that this version lacks" in refusal.stderr


def test_the_console_says_when_an_old_gateway_answers(cluster, monkeypatch, tmp_path):
    """As behind a balancer, the page comes from a new gateway and its requests go to an old one."""
    def restart_gateway(programs):
        monkeypatch.setattr(processes, "BIN", programs)
        cluster.kill("gateway")
        cluster.start("gateway")

    old, user, bucket = processes.BIN, cluster.create_key(), cluster.bucket()
    restart_gateway(NEW)
    with (open_browser(tmp_path) as browser,
          open_console(browser, [cluster.endpoint()], tmp_path) as console):
        console.load()
        console.find(".sign-in")
        restart_gateway(old)
        for key in user, cluster.key:
            console.script("document.querySelector('.failure').textContent = ''")
            console.sign_in(key)
            console.wait_text("An older gateway answered", ".failure")
        restart_gateway(NEW)
        console.sign_in(cluster.key)
        console.settle()

        restart_gateway(old)
        console.visit("objects", bucket=bucket)
        assert "An older gateway answered" in console.text(".page")
        restart_gateway(NEW)
        console.press("Try again")
        console.wait_text("Nothing here")
