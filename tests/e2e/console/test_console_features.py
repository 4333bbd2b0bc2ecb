"""A bucket's compression, website, events, replication and volumes in the console."""

import re

import pytest

from console_support import keep_versions, put_all, read, resealed
from harness import MIB, unique_name
from harness.browser import HOST
from harness.webhook import Webhook, key_of
from replication_support import SMALL
from sign_on_support import allow, policy

pytestmark = pytest.mark.long


def test_compression_is_switched_on_and_shows_what_it_saves(console, s3, bucket):
    console.visit("bucket", bucket=bucket)
    console.press(f"off (change the compression of {bucket})")
    console.confirm("Compress")
    s3.put_object(Bucket=bucket, Key="log", Body=b"a line\n" * MIB)
    console.reload()
    assert re.search(r"Saved by it\s+[67][\d.]* MiB", console.text(".facts"))
    console.press(f"zstd (change the compression of {bucket})")
    console.confirm("Stop compressing")
    console.wait(lambda: f"off (change the compression of {bucket})" in console.controls(), "off")


def test_a_website_says_where_it_is_and_if_visitors_cannot_read_it(make_cluster, console_of):
    cluster = make_cluster(**SMALL, gateways=2, settings={"gateway.website_domain": "web.test"})
    s3, bucket, console = cluster.s3(), cluster.bucket(), console_of(cluster)
    console.enter(cluster.key)
    console.visit("bucket", bucket=bucket, tab="website")
    console.press("Turn the website on")
    console.confirm("Save", error="404.html")
    console.wait_text("Visitors cannot read index.html")

    rules = [{"Condition": {"KeyPrefixEquals": "old/"}, "Redirect": {"ReplaceKeyWith": "new"}}]
    s3.put_bucket_website(Bucket=bucket, WebsiteConfiguration={
        "IndexDocument": {"Suffix": "index.html"}, "RoutingRules": rules})
    s3.put_bucket_policy(Bucket=bucket,
                         Policy=policy(allow("s3:GetObject", f"{bucket}/*", Principal="*")))
    put_all(s3, bucket, ["home.html"])
    console.press("Change the website")
    console.confirm("Save", index="home.html")
    console.wait_gone("Visitors cannot")
    site = s3.get_bucket_website(Bucket=bucket)
    assert (site["IndexDocument"], site["ErrorDocument"], site["RoutingRules"]) == (
        {"Suffix": "home.html"}, {"Key": "404.html"}, rules)
    address, = console.texts(".facts a")
    assert address == console.origin.replace(HOST, f"{bucket}.web.test") + "/"
    assert cluster.request("GET", "/", key=None,
                           headers={"Host": address.split("/")[2]}).body == b"home.html"

    console.press("Turn the website off")
    console.confirm("Turn off")
    console.wait_text("is no website")


def test_events_go_to_a_target_whose_backlog_shows(console, s3, bucket):
    name = unique_name("target")
    with Webhook() as hook:
        console.visit("destinations")
        console.press("New target")
        console.confirm("Add", name=name, url=hook.url, secret=hook.secret)
        console.press(f"Test {name}")
        console.wait_text("took the test event", ".toasts")

        console.visit("bucket", bucket=bucket, tab="events")
        console.press("New rule")
        console.refused("Add", "misspelt", name="pictures", target="misspelt")
        console.press("An object is deleted")
        console.confirm("Add", target=name, suffix=".jpg")
        console.wait_text("keys that end with .jpg", "table")
        hook.stop()
        put_all(s3, bucket, ["a.jpg", "b.txt"])
        s3.delete_object(Bucket=bucket, Key="a.jpg")
        console.wait_text("changes waiting", "table")
        console.wait_text("failing", "table")
        hook.start()
        records, = hook.wait(2).values()
        assert [key_of(record) for record in records] == ["a.jpg"] * 2
        console.wait_text("current", "table", timeout=60)

    console.press("Remove pictures")
    console.confirm("Remove")
    assert "QueueConfigurations" not in s3.get_bucket_notification_configuration(Bucket=bucket)
    console.visit("destinations")
    console.press(f"Remove the target {name}")
    console.confirm("Remove")
    console.wait_gone(name)


def test_a_bucket_is_replicated_and_its_lag_shows(console, make_cluster, s3, bucket):
    there, name = make_cluster(**SMALL), unique_name("site")
    put_all(s3, bucket, ["before"])
    console.visit("destinations")
    console.press("New remote")
    with open(there.ca_file) as authority:
        console.confirm("Add", name=name, url=there.endpoint(https=True), ca=authority.read(),
                        **there.key._asdict())
    console.visit("bucket", bucket=bucket, tab="replication")
    console.press("Replicate to a remote")
    console.confirm("Replicate", remote=name, bucket="copy")
    console.wait_text("current", "table")
    assert read(there.s3(), "copy", "before") == b"before"

    there.kill("gateway")
    put_all(s3, bucket, ["during"])
    console.wait_text("failing", "table")
    console.wait(lambda: re.fullmatch(r"([2-9]|\d\d) s", console.texts("[data-title=Lag]")[0]),
                 "the lag to grow")
    there.start("gateway")
    console.wait_text("current", "table", timeout=90)
    console.press(f"Verify {bucket} to {name}/copy")
    console.confirm("Verify")
    console.wait_text("Compared 2 keys: 0 differed", "table")

    console.visit("destinations")
    console.press(f"Stop {bucket} to {name}/copy")
    console.confirm("Stop")
    console.press(f"Remove the remote {name}")
    console.confirm("Remove")
    console.wait_gone(name)


def test_volumes_and_snapshots_show_as_storectl_reads_them(console, shared_cluster, s3, bucket):
    for command in (("create", f"{bucket}/db", "3G"), ("snapshot", f"{bucket}/db", "monday"),
                    ("clone", f"{bucket}/db@monday", f"{bucket}/test"),
                    ("resize", f"{bucket}/db", "5G")):
        shared_cluster.storectl("volume", *command)
    head = read(s3, bucket, "db/volume")
    put_all(s3, bucket, ["music/volume", "plain/a"])
    taken_at = head.index(b"monday") + 6 + 8
    for name, body in {"spoilt": head[:40] + bytes([head[40] ^ 1]) + head[41:], "cut": head[:99],
                       "undated": resealed(head[:taken_at] + b"\xff" * 8 + head[taken_at + 8:])
                       }.items():
        s3.put_object(Bucket=bucket, Key=f"{name}/volume", Body=body)

    console.visit("bucket", bucket=bucket, tab="volumes")
    assert console.texts("[data-title=Volume] strong") == ["cut", "db", "spoilt", "test", "undated"]
    assert console.texts("[data-title=Size]") == [
        "", "5 GiB", "", "3 GiB", "5 GiB", "3 GiB", "3 GiB"]
    for name in "cut", "spoilt":
        assert "Its head is damaged" in console.text(f"[data-key={name}]")
    assert console.texts("[data-title=Snapshot], [data-title=Clones]") == [
        "db@monday", f"{bucket}/test", "undated@monday", f"{bucket}/test"]

    keep_versions(s3, bucket)
    console.reload()
    assert "volume create" not in console.text()
