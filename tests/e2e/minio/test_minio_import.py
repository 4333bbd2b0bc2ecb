"""Moving in from a real MinIO."""

import concurrent.futures
import json

import pytest

from harness import MIB, Key, random_bytes, send_request
from import_support import (add_remote, change_all, counts, describe, fill_locked, fill_plain,
                            fill_versioned, in_days, put_in_parts)

pytestmark = pytest.mark.long


@pytest.mark.parametrize("is_zone_down", [False, True])
def test_buckets_are_the_same_through_s3(minio, cluster, is_zone_down):
    old = minio.s3()
    buckets = plain, versioned, locked = fill_plain(old), fill_versioned(old), fill_locked(old)
    put_in_parts(old, versioned, "uneven parts", [70 * MIB, 5 * MIB, 9 * MIB, 1],
                 algorithm="SHA256")
    put_in_parts(old, versioned, "one part", [10])
    put_in_parts(old, versioned, "sse parts", [5 * MIB, 9], ServerSideEncryption="AES256")
    old.put_object(Bucket=plain, Key="sse", Body=b"secret", ServerSideEncryption="AES256")
    old.put_object(Bucket=plain, Key="empty", Body=b"")
    old.put_object(Bucket=plain, Key="odd metadata", Body=b"x", Metadata={"a!b": "c", "d_e": "<&>"})
    if is_zone_down:
        cluster.kill(cluster.zones[0])
    remote = add_remote(cluster, minio.url, minio.key)

    planned = cluster.json("import", remote, "--dry-run")
    assert cluster.s3().list_buckets()["Buckets"] == []
    report = cluster.json("import", remote)
    assert report["findings"] == [] and report["buckets"] == planned["buckets"]
    for bucket in buckets:
        assert describe(cluster.s3(), bucket) == describe(old, bucket)
    assert cluster.request("GET", f"/{plain}/public/page", key=None).status == 200

    expected = change_all(old, plain, versioned, locked)
    report = cluster.json("import", remote)
    assert (report["findings"], counts(report)) == ([], expected)
    for bucket in buckets:
        assert describe(cluster.s3(), bucket) == describe(old, bucket)
    assert set(counts(cluster.json("import", remote)).values()) == {(0, 0, 0)}
    assert minio.key.secret_key not in cluster.log("gateway")


def test_what_differs_is_named(minio, cluster):
    old = minio.s3()
    old.create_bucket(Bucket="odd")
    minio.mc("version", "enable", "here/odd", "--excluded-prefixes", "tmp/")
    minio.mc("ilm", "rule", "add", "here/odd", "--expire-days", "9", "--expire-all-object-versions")
    minio.mc("anonymous", "set", "public", "here/odd")
    old.put_object(Bucket="odd", Key="kms", Body=b"x", ServerSideEncryption="aws:kms")
    old.put_object(Bucket="odd", Key="big kms", Body=random_bytes(3 * MIB),
                   ServerSideEncryption="aws:kms")
    old.put_object(Bucket="odd", Key="class", Body=b"x", StorageClass="REDUCED_REDUNDANCY")
    put_in_parts(old, "odd", "kms parts", [5 * MIB, 9], ServerSideEncryption="aws:kms")
    put_in_parts(old, "odd", "gaps", [5 * MIB, 6 * MIB, 9], numbers=[1, 3, 7])
    report = cluster.json("import", add_remote(cluster, minio.url, minio.key))

    named = sorted(each.get("key") or each.get("name") or each["reason"]
                   for each in report["findings"])
    assert named == ["3 versions from under the source's KMS got AES256", "gaps", "lifecycle",
                     "versioning"]
    assert cluster.s3().head_object(Bucket="odd",
                                    Key="class")["StorageClass"] == "REDUCED_REDUNDANCY"
    for listed in old.list_objects_v2(Bucket="odd")["Contents"]:
        there, here = (s3.get_object(Bucket="odd", Key=listed["Key"]) for s3 in (old, cluster.s3()))
        assert (here["ETag"], here["Body"].read()) == (there["ETag"], there["Body"].read())
    assert cluster.request("PUT", "/odd/anybody", key=None, body=b"x").status == 200


def test_more_keys_than_a_page_and_more_versions_of_one(minio, cluster):
    old = minio.s3()
    old.create_bucket(Bucket="many")
    old.put_bucket_versioning(Bucket="many", VersioningConfiguration={"Status": "Enabled"})
    keys = [f"d{number % 7}{'/.-+ '[number % 5]}{number}"
            for number in range(1500)] + ["d3 hot"] * 1100
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda key: old.put_object(Bucket="many", Key=key, Body=b"x"), keys))

    def listed(s3):
        return [(each["Key"], each["VersionId"], each["IsLatest"]) for page in
                s3.get_paginator("list_object_versions").paginate(Bucket="many")
                for each in page["Versions"]]

    remote = add_remote(cluster, minio.url, minio.key)
    assert counts(cluster.json("import", remote)) == {"many": (len(keys), 0, 0)}
    assert listed(cluster.s3()) == listed(old)
    assert counts(cluster.json("import", remote)) == {"many": (0, 0, 0)}


def statement(effect, actions, *resources, **more):
    return {"Effect": effect, "Action": [f"s3:{each}" for each in actions.split()],
            "Resource": [f"arn:aws:s3:::{each}" for each in resources], **more}


EVERYTHING = statement("Allow", "*", "*")
POLICIES = {
    "objects-only": [statement("Allow", "GetObject ListBucket DeleteObject", "data/*")],
    "bucket-only": [statement("Allow", "*", "data")],
    "home": [statement("Allow", "*", "data/home/${aws:username}/*"),
             statement("Allow", "ListBucket", "data",
                       Condition={"StringLike": {"s3:prefix": ["home/${aws:userid}/*"]}})],
    "no-bucket": [EVERYTHING, statement("Deny", "*", "data/*")],
    "no-versions": [EVERYTHING, statement("Deny", "DeleteObjectVersion GetObjectTagging", "*")],
    "only-versions": [
        statement("Allow", "GetObjectVersion DeleteObjectVersion GetObjectVersionTagging", "*")],
    "no-prefix": [EVERYTHING, statement("Deny", "*", "data", "data/*",
                                        Condition={"StringLike": {"s3:prefix": ["home/*"]}})],
    "elsewhere": [statement("Allow", "*", "*",
                            Condition={"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}})],
    "suffix": [statement("Allow", "*", "*ta")],
}


def probe(url, key, name, versions):
    """Which of many requests the key may make. None of them changes what a later one finds."""
    tagging = b"<Tagging><TagSet></TagSet></Tagging>"
    requests = [("GET", "/data?list-type=2"), ("GET", "/data?versions="), ("GET", "/data?uploads="),
                ("GET", f"/data?list-type=2&prefix=home%2F{name}%2F"),
                ("GET", "/other?list-type=2"),
                ("GET", "/data?location="), ("GET", "/data?versioning="), ("GET", "/data?policy="),
                ("GET", "/data?tagging="), ("GET", "/other/file"), ("GET", "/data/file"),
                ("GET", f"/data/file?versionId={versions[0]}"), ("GET", "/data/file?tagging="),
                ("GET", f"/data/file?tagging=&versionId={versions[0]}"),
                ("PUT", "/data/file?tagging=", {}, tagging), ("PUT", "/data/new", {}, b"x"),
                ("PUT", "/data/new", {"x-amz-tagging": "a=b"}, b"x"),
                ("PUT", f"/data/home/{name}/new", {}, b"x"),
                ("PUT", "/data/home/nobody/new", {}, b"x"),
                ("DELETE", "/data/gone"), ("DELETE", f"/data/gone?versionId={versions[1]}"),
                ("POST", "/data/upload?uploads=")]
    requests += [("GET", f"/other/file?versionId={versions[2]}"), ("GET", "/other/public")]
    return {f"{method} {target} {rest}": send_request(method, url
                                                      + target, key, *rest).status != 403
            for method, target, *rest in requests}


def test_every_key_keeps_exactly_its_rights(minio, cluster):
    mc, old = minio.mc, minio.s3()
    for bucket in ("data", "other"):
        old.create_bucket(Bucket=bucket)
        old.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
        old.put_object(Bucket=bucket, Key="public", Body=b"x")
    versions = [old.put_object(Bucket=bucket, Key=key, Body=b"x")["VersionId"]
                for bucket, key in (("data", "file"), ("data", "gone"), ("other", "file"))]
    old.put_bucket_policy(Bucket="other", Policy=json.dumps({"Version": "2012-10-17", "Statement": [
        statement("Allow", "*", "other/*", Principal={"AWS": ["*"]}),
        statement("Deny", "GetObject", "other/file", Principal={"AWS": ["*"]}),
        statement("Allow", "ListBucket", "other", Principal={"AWS": ["nothing-user"]})]}))
    keys = {"unsigned": (None, "")}

    def add_user(name, *policies):
        keys[name] = (Key(name, f"secret of {name}"), name)
        mc("admin", "user", "add", "here", *keys[name][0])
        if policies:
            mc("admin", "policy", "attach", "here", *policies, "--user", name)

    def add_account(parent, name, *options):
        keys[name] = (Key(name, f"secret/{name}+"), parent)
        mc("admin", "user", "svcacct", "add", "here", parent, "--access-key", name,
           "--secret-key", keys[name][0].secret_key, *options)

    for name, statements in POLICIES.items():
        (mc.home / name).write_text(json.dumps({"Version": "2012-10-17", "Statement": statements}))
        mc("admin", "policy", "create", "here", name, name)
    for name in [*POLICIES, "readonly", "writeonly", "readwrite", "consoleAdmin", "diagnostics"]:
        add_user(f"{name}-user", name)
    for name in ("nothing-user", "member", "ana@example.com", "admin"):
        add_user(name)
    for name in ("disabled", "in-disabled-group"):
        add_user(name, "readwrite")
    mc("admin", "group", "add", "here", "the team", "member", "ana@example.com", "admin")
    mc("admin", "policy", "attach", "here", "readonly", "objects-only", "--group", "the team")
    mc("admin", "group", "add", "here", "closed", "in-disabled-group")
    mc("admin", "group", "disable", "here", "closed")
    add_account("home-user", "inherits")
    add_account("readwrite-user", "narrowed", "--policy", "objects-only", "--expiry",
                in_days(9).strftime("%F"))
    add_account("readonly-user", "not-widened", "--policy", "no-bucket")
    add_account("readwrite-user", "switched-off")
    add_account(minio.key.access_key, "of-root")
    add_account(minio.key.access_key, "of-root-narrowed", "--policy", "no-versions")
    mc("admin", "user", "svcacct", "disable", "here", "switched-off")
    mc("admin", "user", "disable", "here", "disabled")

    def import_and_compare():
        mc("admin", "cluster", "iam", "export", "here", "--output", "iam.zip")
        report = cluster.json("import", "--iam", mc.home / "iam.zip")
        there, here = ({name: probe(url, *keys[name], versions) for name in keys}
                       for url in (minio.url, cluster.endpoint()))
        assert [(name, request, is_allowed) for name in keys
                for request, is_allowed in here[name].items()
                if is_allowed != there[name][request]] == []
        assert all(here["of-root"].values()) and not any(here["nothing-user"].values())
        return report

    cluster.storectl("import", add_remote(cluster, minio.url, minio.key))
    report = import_and_compare()
    assert {each["name"] for each in report["findings"]} == {
        "policy consoleAdmin", "policy diagnostics", "group the team", "group closed", "user admin",
        "user in-disabled-group", "user minio-root", "action s3:ListAllMyBuckets"}
    for name in ("consoleAdmin-user", "of-root", "admin"):
        assert cluster.request("GET", "/_admin/status", key=keys[name][0]).status == 403
    assert "secret of" not in json.dumps(report) + cluster.log("gateway")

    mc("admin", "policy", "detach", "here", "readwrite", "--user", "readwrite-user")
    mc("admin", "policy", "create", "here", "home", "bucket-only")
    mc("admin", "group", "remove", "here", "the team", "member")
    mc("admin", "user", "enable", "here", "disabled")
    keys["readonly-user"] = (Key("readonly-user", "another secret"), "readonly-user")
    mc("admin", "user", "add", "here", *keys["readonly-user"][0])
    import_and_compare()
