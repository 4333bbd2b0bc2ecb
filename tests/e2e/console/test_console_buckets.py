"""Buckets and their settings in the console."""

import json

import pytest

from console_support import keep_versions, keys_in, put_all
from harness import MIB, expect_error, unique_name
from sign_on_support import allow, policy


def described(cluster, name):
    return next((each for each in cluster.json("bucket", "list") if each["name"] == name), None)


def test_a_weak_layout_is_warned_of_before_the_bucket_is_made(console, shared_cluster):
    name = unique_name()
    console.press("Buckets")
    console.press("New bucket")
    console.refused("Create", "cannot survive the loss of a zone", name=name, layout="rs:5+1")
    assert described(shared_cluster, name) is None
    console.confirm("Create")
    assert described(shared_cluster, name)["layout"] == "rs:5+1"
    console.press("New bucket")
    console.refused("Create", "exists", name=name)
    console.confirm("Cancel")

    console.press(f"none (change the quota of {name})")
    console.confirm("Save", bytes="1.5G")
    console.press(f"rs:5+1 (change the layout of {name})")
    console.refused("Convert", "rs:20+4", layout="rs:20+4")
    console.refused("Convert", "cannot survive the loss of a zone", layout="raid0:2")
    console.confirm("Convert", layout="raid1:3")
    made = described(shared_cluster, name)
    assert (made["layout"], made["quota_bytes"]) == ("raid1:3", 1536 * MIB)


def test_an_owner_sees_the_size_and_switches_versioning(console_of, shared_cluster, bucket):
    key, name = shared_cluster.create_key(), unique_name()
    console = console_of(shared_cluster)
    console.enter(key)
    assert console.texts(".sidebar nav a") == ["Buckets"] and bucket not in console.text()
    console.press("New bucket")
    console.confirm("Create", name=name)
    shared_cluster.s3(key).put_object(Bucket=name, Key="a", Body=bytes(3072))
    console.press("New bucket")
    console.refused("Create", "exists already", name=name)
    console.confirm("Cancel")

    console.wait_text("3 KiB", "table")
    console.press(f"off (change the versioning of {name})")
    console.confirm("Enable")
    assert described(shared_cluster, name)["versioning"] == "enabled"
    assert not [each for each in console.controls() if "layout" in each or "quota" in each]

    console.visit("keys")
    assert console.text("h1") == "Buckets"
    console.visit("objects", bucket=bucket)
    assert "cannot be listed" in console.text() and console.controls() == ["Try again"]


@pytest.mark.long
def test_a_bucket_with_folders_and_versions_is_emptied_and_deleted(console, shared_cluster, s3,
                                                                   bucket):
    put_all(s3, bucket, ["a/0"])
    keep_versions(s3, bucket)
    put_all(s3, bucket, [f"a/{each % 400}" for each in range(2100)])
    s3.delete_object(Bucket=bucket, Key="a/0")
    s3.create_multipart_upload(Bucket=bucket, Key="b/unfinished")
    console.visit("bucket", bucket=bucket)
    console.press("Empty the bucket")
    console.wait_text("This deletes 2,101 versions", "dialog")
    assert "and 1 delete marker" in console.text("dialog")
    console.refused("Delete", f"Type {bucket} to go on", watchword="yes")
    assert len(keys_in(s3, bucket)) == 399

    console.script("""window.shown = new Set();
        const dialog = document.querySelector("dialog");
        new MutationObserver(() => shown.add(dialog.innerText.match(/Deleted .*/)?.[0]))
            .observe(dialog, { subtree: true, childList: true, characterData: true });""")
    console.confirm("Delete", watchword=bucket)
    assert "Deleted 1,000 of 2,102" in console.script("return [...shown]")
    assert not {"Versions", "DeleteMarkers"} & set(s3.list_object_versions(Bucket=bucket))
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)

    put_all(s3, bucket, ["x/y/z"])
    console.press("Buckets")
    console.press(f"Delete {bucket}")
    console.wait_text("This deletes 1 version ", "dialog")
    console.confirm("Delete", watchword=bucket)
    assert described(shared_cluster, bucket) is None


@pytest.mark.long
def test_a_policy_is_written_warned_of_and_removed(console, s3, bucket):
    public = policy(allow("s3:GetObject", f"{bucket}/*", Principal="*"))
    console.visit("bucket", bucket=bucket)
    console.follow("Policy")
    console.press("Write a policy")
    console.refused("Save", "JSON", document="{")
    console.confirm("Save", document=public)
    console.wait_text("This bucket is public")
    assert json.loads(s3.get_bucket_policy(Bucket=bucket)["Policy"]) == json.loads(public)
    console.press("Remove the policy")
    console.confirm("Remove")
    console.wait_text("has no policy")


@pytest.mark.long
def test_lifecycle_rules_come_and_go_and_leave_the_others_whole(console, s3, bucket):
    def rules():
        return s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"]

    theirs = {"ID": "theirs", "Status": "Disabled", "Expiration": {"Days": 3},
              "Filter": {"And": {"Prefix": "a&<", "Tags": [{"Key": "k", "Value": "v"}]}}}
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [theirs]})
    console.visit("bucket", bucket=bucket, tab="lifecycle")
    assert "keys that start with a&<, tagged k=v" in console.text("table")
    console.press("New rule")
    console.refused("Add", "something to do", name="logs")
    console.confirm("Add", prefix="logs/", move="30", expire="90", prune="7", abort="1")
    console.wait_text("Moves objects to STANDARD_IA after 30 days", "table")
    assert rules() == [theirs, {
        "ID": "logs", "Status": "Enabled", "Filter": {"Prefix": "logs/"},
        "Transitions": [{"Days": 30, "StorageClass": "STANDARD_IA"}], "Expiration": {"Days": 90},
        "NoncurrentVersionExpiration": {"NoncurrentDays": 7},
        "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1}}]

    for name in "logs", "theirs":
        console.press(f"Remove {name}")
        console.confirm("Remove")
        console.wait_gone(name)
    with expect_error("NoSuchLifecycleConfiguration"):
        rules()


@pytest.mark.long
def test_a_lock_retains_and_emptying_says_what_it_kept(console, s3, bucket):
    console.visit("bucket", bucket=bucket, tab="lock")
    assert "Enable versioning first" in console.text() and console.controls() == []
    keep_versions(s3, bucket)
    put_all(s3, bucket, ["free"])
    console.reload()
    console.press("Turn the lock on")
    console.confirm("Turn on", mode="GOVERNANCE", period="2")
    console.wait_text("for 2 days", ".facts")

    s3.put_object(Bucket=bucket, Key="held", Body="x", ChecksumAlgorithm="CRC32")
    console.visit("object", bucket=bucket, key="held")
    assert "in governance mode" in console.text(".facts")
    console.visit("bucket", bucket=bucket)
    console.press("Empty the bucket")
    console.wait_text("This deletes 2 versions", "dialog")
    console.refused("Delete", "1 could not be deleted. held:", watchword=bucket)
    assert keys_in(s3, bucket) == ["held"]
