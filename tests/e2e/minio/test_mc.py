"""MinIO's client against this store."""

import json

import pytest

from harness import MIB, random_bytes, unique_name

pytestmark = pytest.mark.long


def test_objects_go_in_and_come_back(mc):
    bucket = f"here/{unique_name()}"
    (mc.home / "in").mkdir()
    files = {"a b+c": b"small", "large": random_bytes(20 * MIB)}
    for name, body in files.items():
        (mc.home / "in" / name).write_bytes(body)
    mc("mb", "--with-versioning", bucket)
    mc("mirror", "in", bucket)
    mc("mirror", bucket, "out")
    assert {path.name: path.read_bytes() for path in (mc.home / "out").iterdir()} == files
    mc("rm", f"{bucket}/large")
    assert len(mc("ls", "--versions", bucket).stdout.splitlines()) == 3
    mc("rb", "--force", bucket)


def test_find_and_mirror_see_tags_and_metadata(mc, s3, bucket, minio):
    s3.put_object(Bucket=bucket, Key="marked", Body=b"x", Tagging="team=a%20b",
                  Metadata={"camera": "front"})
    s3.put_object(Bucket=bucket, Key="bare", Body=b"x")
    for option in (("--tags", "team=a b"), ("--metadata", "X-Amz-Meta-Camera=fr.*")):
        assert mc("find", f"here/{bucket}", *option).stdout.split() == [f"here/{bucket}/marked"]

    mc.env["MC_HOST_there"] = minio.mc.env["MC_HOST_here"]
    mc("mb", "there/copy")
    mc("mirror", "--preserve", f"here/{bucket}", "there/copy")
    name = {"Bucket": "copy", "Key": "marked"}
    assert minio.s3().get_object_tagging(**name)["TagSet"] == [{"Key": "team", "Value": "a b"}]
    assert minio.s3().head_object(**name)["Metadata"] == {"camera": "front"}


def test_lifecycle_rules(mc, s3, bucket):
    mc("ilm", "rule", "add", f"here/{bucket}", "--prefix", "logs/", "--expire-days", "30")
    mc("ilm", "rule", "add", f"here/{bucket}", "--noncurrent-expire-days", "7",
       "--expire-delete-marker")
    mc("ilm", "rule", "add", f"here/{bucket}", "--tags", "a=b", "--expire-days", "3")
    first, *_ = json.loads(mc("ilm", "rule", "ls", "--json",
                              f"here/{bucket}").stdout)["config"]["Rules"]
    mc("ilm", "rule", "edit", f"here/{bucket}", "--id", first["ID"], "--expire-days", "60")
    rules = s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"]
    assert [rule["Expiration"].get("Days") for rule in rules] == [60, None, 3]
    mc("ilm", "rule", "rm", "--all", "--force", f"here/{bucket}")


def test_ready_and_admin(mc):
    assert "is ready" in mc("ready", "here", timeout=60).stdout
    assert "storectl" in mc("admin", "user", "list", "here", expect=1).stderr
