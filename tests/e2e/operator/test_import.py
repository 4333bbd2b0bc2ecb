"""storectl import, with the shared cluster as the source. tests/e2e/minio/ has a real MinIO."""

import collections
import json
import re
import signal
import subprocess
import threading
import zipfile

import pytest

from harness import BIN, MIB, Key, expect_error, random_bytes, unique_name, wait_until
from harness.tampering_proxy import TamperingProxy
from import_support import (LIFECYCLE, add_remote, change_all, counts, describe, fill_locked,
                            fill_plain, fill_versioned, public_policy, put_in_parts)
from recovery_support import CUSTOMER_KEY, body_of, keys_of


@pytest.fixture(scope="module")
def new(make_module_cluster):
    return make_module_cluster()


@pytest.fixture
def remote(new, shared_cluster):
    return add_remote(new, shared_cluster.endpoint(https=True), shared_cluster.key,
                      "--ca", shared_cluster.ca_file)


@pytest.fixture
def proxy(new, shared_cluster):
    with TamperingProxy(shared_cluster.endpoint()) as made:
        made.remote = add_remote(new, made.url, shared_cluster.key)
        yield made


def named(report):
    return sorted((each["kind"], each.get("key") or each.get("name", ""))
                  for each in report["findings"])


@pytest.mark.sanitize
def test_buckets_come_whole_and_a_second_run_carries_the_changes(s3, new, remote, shared_cluster):
    buckets = plain, versioned, locked = fill_plain(s3), fill_versioned(s3), fill_locked(s3)
    s3.put_bucket_cors(Bucket=plain, CORSConfiguration={
        "CORSRules": [{"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}]})
    for key in ("../up", "./a//b", "/first", "line\nbreak\1"):
        s3.put_object(Bucket=plain, Key=key, Body=b"odd")

    planned = new.json("import", remote, *buckets, "--dry-run")
    with expect_error("404"):
        new.s3().head_bucket(Bucket=plain)
    report = new.json("import", remote, *buckets)
    assert report["findings"] == [] and report["buckets"] == planned["buckets"]

    expected = change_all(s3, plain, versioned, locked)
    assert counts(new.json("import", remote, *buckets, "--dry-run")) == expected
    assert counts(new.json("import", remote, *buckets)) == expected
    assert set(counts(new.json("import", remote, *buckets)).values()) == {(0, 0, 0)}
    for bucket in buckets:
        assert describe(new.s3(), bucket) == describe(s3, bucket)
    assert shared_cluster.key.secret_key not in new.log("gateway")


def test_what_was_not_imported_is_never_removed_or_replaced(s3, new, remote, shared_cluster,
                                                            bucket):
    for key in ("kept", "rewritten", "last"):
        s3.put_object(Bucket=bucket, Key=key, Body=b"old")
    new.storectl("import", remote, bucket)
    for key in ("local", "rewritten"):
        new.s3().put_object(Bucket=bucket, Key=key, Body=b"local")
    s3.delete_object(Bucket=bucket, Key="kept")

    assert named(new.json("import", remote, bucket, "--keep")) == [("note", "kept"),
                                                                   ("note", "rewritten")]
    new.storectl("import", add_remote(new, shared_cluster.endpoint(), shared_cluster.key), bucket)
    for key in ("rewritten", "last"):
        s3.delete_object(Bucket=bucket, Key=key)
    assert named(new.json("import", remote, bucket)) == [("note", "kept"), ("note", "last")]
    assert keys_of(new, bucket) == ["kept", "last", "local", "rewritten"]
    assert body_of(new, bucket, "rewritten") == b"local"


@pytest.mark.parametrize("gone", ["object", "marker"])
def test_a_write_during_a_removal_stays(s3, new, proxy, bucket, gone):
    """Where versioning is suspended, both have the id null."""
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Suspended"})
    for key in ("key", "other"):
        s3.put_object(Bucket=bucket, Key=key, Body=b"old")
    if gone == "marker":
        s3.delete_object(Bucket=bucket, Key="key")
    new.storectl("import", proxy.remote, bucket)
    s3.delete_object(Bucket=bucket, Key="key", VersionId="null")

    def write_meanwhile(method, target, status, headers, body):
        if method == "HEAD" and target.startswith(f"/{bucket}/key"):
            new.s3().put_object(Bucket=bucket, Key="key", Body=b"local")
        return status, body

    proxy.tamper = write_meanwhile
    report = new.json("import", proxy.remote, bucket, expect=None)
    assert body_of(new, bucket, "key") == b"local"
    assert "cannot be removed" in str(report["findings"])


def test_a_bucket_with_objects_of_its_own_is_merged_only_on_request(
        s3, new, remote, shared_cluster, bucket):
    new.s3().put_object(Bucket=new.bucket(bucket), Key="both", Body=b"local")
    shared_cluster.request("PUT", f"/{bucket}/both?origin=import", body=b"source", headers={
        "x-amz-stripestore-version-id": "null", "x-amz-stripestore-modified": "4000000000000"})
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps(public_policy(bucket)))
    for options in (["--dry-run"], []):
        assert named(new.json("import", remote, bucket, *options, expect=1)) == [
            ("failed", "both"), ("failed", "policy")]
    assert body_of(new, bucket, "both") == b"local"
    new.storectl("import", remote, bucket, "--merge")
    assert describe(new.s3(), bucket) == describe(s3, bucket)


def test_a_bucket_policy_of_minios_opens_nothing_that_it_closed(s3, new, proxy, bucket):
    """Behind a proxy, only its ACL shows that the source is MinIO."""
    replies = {
        "acl": "<A><Owner><ID></ID></Owner><Type>CanonicalUser</Type></A>",
        "policy": json.dumps({"Statement": [
            {"Effect": effect, "Principal": {"AWS": ["*"]}, "Action": [action],
             "Resource": [f"arn:aws:s3:::{bucket}/{keys}"]}
            for effect, action,
            keys in (("Allow", "s3:*", "*"), ("Deny", "s3:GetObject", "closed"))]})}

    def tamper(method, target, status, headers, body):
        reply = replies.get(target.removeprefix(f"/{bucket}?").rstrip("="))
        return (200, reply.encode()) if reply else (status, body)

    proxy.tamper = tamper
    for key in ("open", "closed"):
        s3.put_object(Bucket=bucket, Key=key, Body=b"x")
    assert set(named(new.json("import", proxy.remote, bucket))) == {("note", "policy")}
    targets = ["open", "open?versionId=null", "closed", "closed?versionId=null", "open?acl="]
    for key, expected in ((None, targets[:2]), (new.create_key(), []), (new.key, targets)):
        assert [target for target in targets
                if new.request("GET", f"/{bucket}/{target}", key=key).status == 200] == expected


def test_the_report_names_what_is_left_and_what_would_expire(s3, new, remote, shared_cluster,
                                                             bucket):
    shared_cluster.s3(https=True).put_object(Bucket=bucket, Key="sealed", Body=b"x", **CUSTOMER_KEY)
    s3.put_object(Bucket=bucket, Key="shared", Body=b"x", ACL="public-read")
    s3.put_object(Bucket=bucket, Key="logs/new", Body=b"x")
    shared_cluster.request("PUT", f"/{bucket}/logs/old?origin=import", body=b"x", headers={
        "x-amz-stripestore-version-id": "null", "x-amz-stripestore-modified": "1000000000000"})

    with TamperingProxy(shared_cluster.endpoint()) as proxy:
        rules = (b"<LifecycleConfiguration><Rule><Status>Enabled</Status><Prefix>logs/</Prefix>"
                 b"<Expiration><Days>30</Days></Expiration></Rule></LifecycleConfiguration>")
        proxy.tamper = lambda method, target, status, headers, body: (
            (200, rules) if "?lifecycle" in target else (status, body))
        planned = new.json("import", add_remote(new, proxy.url, shared_cluster.key), bucket,
                           "--dry-run")
    assert planned["buckets"][0]["expiring"] == 1 and ("note", "logs/old") in named(planned)

    s3.create_multipart_upload(Bucket=bucket, Key="unfinished")
    result = new.storectl("import", remote, bucket, "no-such-bucket", expect=1)
    assert re.search(f"^not carried: {bucket}/sealed: .*SSE-C", result.stdout, re.MULTILINE)
    assert re.search(f"^note: {bucket}/shared: its ACL", result.stdout, re.MULTILINE)
    assert f"note: {bucket}, uploads: " in result.stdout
    assert re.search("^not carried: no-such-bucket: .*NoSuchBucket", result.stdout, re.MULTILINE)
    assert keys_of(new, bucket) == ["logs/new", "logs/old", "shared"]


def test_a_key_that_cannot_read_tags_loses_none(s3, new, shared_cluster, bucket):
    name = unique_name("reader")
    key = shared_cluster.create_key(name)
    s3.put_object(Bucket=bucket, Key="tagged", Body=b"x", Tagging="a=b")
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Statement": [
        {"Effect": effect, "Principal": {"AWS": name}, "Action": action,
         "Resource": [f"arn:aws:s3:::{bucket}", f"arn:aws:s3:::{bucket}/*"]}
        for effect, action in (("Allow", "s3:*"), ("Deny", "s3:GetObject*Tagging"))]}))
    report = new.json("import", add_remote(new, shared_cluster.endpoint(), key), bucket, expect=1)
    assert ("failed", "tagged") in named(report) and keys_of(new, bucket) == []


def test_bytes_that_change_on_the_way_are_never_stored(s3, new, proxy, bucket):
    s3.put_object(Bucket=bucket, Key="small", Body=b"small")
    s3.put_object(Bucket=bucket, Key="streamed", Body=random_bytes(MIB + 1))
    put_in_parts(s3, bucket, "parts", [1000])
    reads = collections.Counter()

    def damage(times):
        def tamper(method, target, status, headers, body):
            if method != "GET" or not re.fullmatch(f"/{bucket}/[a-z]+", target):
                return status, body
            reads[target] += 1
            return status, bytes([body[0] ^ reads[target]]) + body[1:] if reads[
                target] <= times else body
        return tamper

    proxy.tamper = damage(99)
    assert named(new.json("import", proxy.remote, bucket, expect=1)) == [
        ("failed", "parts"), ("failed", "small"), ("failed", "streamed")]
    assert keys_of(new,
                   bucket) == [] and "Uploads" not in new.s3().list_multipart_uploads(Bucket=bucket)
    reads.clear()
    proxy.tamper = damage(1)
    assert new.json("import", proxy.remote, bucket)["findings"] == []
    assert describe(new.s3(), bucket) == describe(s3, bucket)


def test_a_store_that_lists_no_tags_and_its_markers_apart(s3, new, proxy, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration=LIFECYCLE)
    for key in ("a", "b", "b"):
        s3.put_object(Bucket=bucket, Key=key, Body=b"x", Tagging="a=b")
    s3.delete_object(Bucket=bucket, Key="a")

    def tamper(method, target, status, headers, body):
        if "metadata=true" in target:
            return 400, b""
        markers = re.findall(rb"<DeleteMarker>.*?</DeleteMarker>", body)
        body = re.sub(rb"<DeleteMarker>.*?</DeleteMarker>", b"", body)
        return status, body.replace(b"</ListVersionsResult>", b"".join(markers)
                                    + b"</ListVersionsResult>")

    proxy.tamper = tamper
    new.storectl("import", proxy.remote, bucket)
    s3.delete_object_tagging(Bucket=bucket, Key="b")
    assert counts(new.json("import", proxy.remote, bucket)) == {bucket: (0, 1, 0)}
    assert describe(new.s3(), bucket) == describe(s3, bucket)


def test_a_store_without_versions_parts_or_md5s(s3, new, proxy, bucket):
    put_in_parts(s3, bucket, "parts", [5 * MIB, 1])
    real = s3.put_object(Bucket=bucket, Key="other", Body=b"x")["ETag"]

    def tamper(method, target, status, headers, body):
        if "versions=" in target or "partNumber" in target:
            return 501, b""
        if status == 412:
            return 200, b"x"
        return status, body.replace(real.strip('"').encode(), b"0" * 32)

    proxy.tamper = tamper
    assert named(new.json("import", proxy.remote, bucket)) == [("note", "other"), ("note", "parts")]
    assert new.s3().head_object(Bucket=bucket, Key="other")["ETag"] == f'"{"0" * 32}"'
    there, here = (each.get_object(Bucket=bucket, Key="parts") for each in (s3, new.s3()))
    assert (here["ETag"], here["Body"].read()) == (there["ETag"], there["Body"].read())


def test_an_interrupted_import_goes_on_where_it_stopped(s3, new, proxy, bucket):
    s3.put_object(Bucket=bucket, Key="first", Body=b"x")
    put_in_parts(s3, bucket, "parts", [1000])
    released = threading.Event()

    def tamper(method, target, status, headers, body):
        if (method, target) == ("GET", f"/{bucket}/parts"):
            released.wait(120)
        return status, body

    proxy.tamper = tamper
    new.bucket(bucket)
    with subprocess.Popen([BIN / "storectl", "import", proxy.remote, bucket],
                          env=new.env) as running:
        wait_until(lambda: "Uploads" in new.s3().list_multipart_uploads(Bucket=bucket),
                   "the upload")
        running.send_signal(signal.SIGINT)
    released.set()
    assert running.returncode == -signal.SIGINT
    assert "Uploads" not in new.s3().list_multipart_uploads(Bucket=bucket)
    assert counts(new.json("import", proxy.remote, bucket)) == {bucket: (1, 0, 0)}


def test_only_reads_of_s3_are_signed_and_only_for_an_admin(new, remote):
    def sign(key=new.key, **read):
        body = json.dumps({"name": remote, "reads": [{"method": "GET", "path": "/b/k", **read}]})
        return new.request("POST", "/_admin/remotes/sign", key=key, body=body.encode()).status

    assert sign() == 200
    assert sign(key=new.create_key()) == sign(key=new.create_key(admin=True, read_only=True)) == 403
    for read in ({"method": "DELETE"}, {"path": "/_admin/keys"}, {"path": "/minio/admin/v3/info"},
                 {"path": ""}, {"path": "//x"}, {"query": {"Action": "ListUsers"}}):
        assert sign(**read) == 400


def write_archive(path, **files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(f"iam-assets/{name}.json",
                             content if isinstance(content, str) else json.dumps(content))
    return path


@pytest.mark.sanitize
def test_keys_keep_their_rights_and_gain_none(new, tmp_path):
    bucket = new.bucket()
    new.s3().put_object(Bucket=bucket, Key="file", Body=b"x")

    def policy(*statements):
        return {"Version": "2012-10-17", "Statement": [
            {"Resource": [f"arn:aws:s3:::{bucket}/*"], **each} for each in statements]}

    everything = {"Effect": "Allow", "Action": ["s3:*"]}
    by_group = {"Condition": {"StringEquals": {"aws:groups": ["x"]}}}
    policies = {
        "all": policy(everything, {"Effect": "Allow", "Action": ["admin:*"]}),
        "read": policy({"Effect": "Allow", "NotAction": ["s3:Put*"]}),
        "foreign-allow": policy({**everything, **by_group}),
        "foreign-deny": policy(everything,
                               {"Effect": "Deny", "Action": ["s3:PutObject"], **by_group}),
        "refused-deny": policy({"Effect": "Deny", "Action": "s3:PutObject",
                                "Resource": "arn:aws:s3:::${x}/*"})}
    held = {"all": "all", "admin": "read", "a.b": "foreign-allow", "denied": "foreign-deny",
            "unsafe": "all,refused-deny", "off": "all", "member": ""}

    def account(parent, **more):
        return {"parent": parent, "secretKey": "the secret", "status": "on", **more}

    accounts = {"narrow": account("all", sessionPolicy=policies["read"]), "of-off": account("off"),
                "emptied": account("all", sessionPolicy=policies["foreign-allow"]),
                "expired": account("all", expiration="2020-01-01T00:00:00Z"),
                "of-root": account("root"),
                "of-ldap": account("uid=a", claims={"ldapUser": "uid=a"})}
    files = {
        "policies": policies, "svcaccts": accounts,
        "stsuser_mappings": {"uid=a": {"policy": "all"}},
        "users": {name: {"secretKey": "the secret", "status": "disabled" if name == "off"
                         else "enabled"}
                  for name in held},
        "groups": {"team": {"status": "enabled", "members": ["member"]}},
        "user_mappings": {name: {"policy": names} for name, names in held.items()},
        "group_mappings": {"team": {"policy": "read"}}}

    def allowed(method, target):
        return {name for name in [*held, *accounts]
                if new.request(method, target, key=Key(name, "the secret")).status == 200}

    archive = write_archive(tmp_path / "iam.zip", **files)
    new.storectl("import", "--iam", archive, "--dry-run", expect=1)
    assert allowed("GET", f"/{bucket}/file") == set()
    report = new.json("import", "--iam", archive, expect=1)
    assert [name for kind, name in named(report) if kind == "failed"] == [
        "key of-ldap", "policy refused-deny", "user unsafe"]
    assert {"policy all", "mapping uid=a", "key expired"} <= {name for _, name in named(report)}
    assert "the secret" not in json.dumps(report) + new.log("gateway")
    assert allowed("PUT", f"/{bucket}/new") == {"all", "of-root"}
    assert allowed("GET", f"/{bucket}?versions=") == {"all", "admin", "denied", "member", "narrow",
                                                      "of-root"}
    assert allowed("GET", "/_admin/status") == set()

    files["groups"]["team"]["members"] = None
    files["user_mappings"]["all"]["policy"] = "read"
    new.storectl("import", "--iam", write_archive(archive, **files), expect=1)
    assert allowed("PUT", f"/{bucket}/new") == {"of-root"}
    assert "member" not in allowed("GET", f"/{bucket}/file")


@pytest.mark.parametrize("files, complaint", [
    (None, "Not a zip archive"), ({"other": {}}, "none of the files"),
    ({"users": '{"a": {"secretKey": hush}}'}, "is not JSON in UTF-8 at line 1"),
    ({"users": '{"a": {}, "a": {}}'}, "has a name twice"),
    ({"svcaccts": {"k": {"parent": "a", "secretKey": "hush", "status": "on",
                         "sessionPolicy": "x"}}},
     "the sessionPolicy of k"),
    ({"policies": {}, "users": {}}, "it lacks groups.json"),
    ({"users": " " * (64 * MIB + 1)}, "more than 64 MiB")], ids=range(7))
def test_a_bad_archive_is_refused(new, tmp_path, files, complaint):
    path = tmp_path / "iam.zip"
    if files:
        write_archive(path, **files)
    else:
        path.write_text("{}")
    result = new.storectl("import", "--iam", path, expect=1)
    assert complaint in result.stderr and "hush" not in result.stderr
