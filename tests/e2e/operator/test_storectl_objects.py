"""`cp`, `mv`, `du`, `ls --versions`, `bucket info`, and what a mistyped word gets."""

import concurrent.futures

import pytest

from harness import MIB, random_bytes, storectl

ODD_KEY = "a b/ü+%3F&?.txt"
DRESSED = {"ContentType": "text/plain", "CacheControl": "no-cache", "Metadata": {"by": "ana"},
           "StorageClass": "STANDARD_IA"}


def keys(s3, bucket):
    return [each["Key"] for each in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]


def fill(s3, bucket, *names):
    for key in names:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())


def body(s3, bucket, key):
    return s3.get_object(Bucket=bucket, Key=key)["Body"].read()


@pytest.mark.sanitize
@pytest.mark.parametrize("size", [0, 6 * MIB], ids=["whole", "in parts"])
def test_a_move_keeps_bytes_metadata_tags_and_class(shared_cluster, s3, bucket, size):
    other, data = shared_cluster.bucket(), random_bytes(size, 1)
    s3.put_object(Bucket=bucket, Key=ODD_KEY, Body=data, Tagging="a=b%20c&d=", **DRESSED)

    moved = shared_cluster.json("mv", f"{bucket}/{ODD_KEY}", f"{other}/in/", "--part-size", "5M")
    assert moved == {"bucket": other, "key": "in/ü+%3F&?.txt", "size": size}
    got = s3.get_object(Bucket=other, Key=moved["key"])
    assert got["Body"].read() == data and {name: got[name] for name in DRESSED} == DRESSED
    assert got["ETag"].endswith('-2"') == (size > 0)
    assert s3.get_object_tagging(Bucket=other, Key=moved["key"])["TagSet"] == [
        {"Key": "a", "Value": "b c"}, {"Key": "d", "Value": ""}]
    assert keys(s3, bucket) == []


def test_cp_changes_a_class_in_place_and_brings_back_a_version(shared_cluster, s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    old = s3.put_object(Bucket=bucket, Key="a", Body=b"old")["VersionId"]
    s3.put_object(Bucket=bucket, Key="a", Body=b"new")

    shared_cluster.storectl("cp", f"{bucket}/a", f"{bucket}/a", "--version", old)
    shared_cluster.storectl("cp", "--recursive", bucket, bucket, "--storage-class", "GLACIER")
    assert body(s3, bucket, "a") == b"old"
    assert s3.head_object(Bucket=bucket, Key="a")["StorageClass"] == "GLACIER"


def test_a_folder_is_copied_and_moved_without_its_neighbours(shared_cluster, s3, bucket):
    fill(s3, bucket, "logs/1", "logs/old/2", "logs.txt")

    assert shared_cluster.json("cp", "--recursive", f"{bucket}/logs", f"{bucket}/copy") == {
        "files": 2, "bytes": 16, "failed": 0}
    assert "Moved 2" in shared_cluster.storectl("mv", "--recursive", f"{bucket}/logs",
                                                bucket).stdout
    assert keys(s3, bucket) == ["1", "copy/1", "copy/old/2", "logs.txt", "old/2"]
    assert body(s3, bucket, "old/2") == b"logs/old/2"


def test_a_folders_own_object_goes_with_it_unless_it_holds_data(shared_cluster, s3, bucket):
    fill(s3, bucket, "empty/1", "full/", "full/2")
    s3.put_object(Bucket=bucket, Key="empty/")

    shared_cluster.storectl("mv", "--recursive", f"{bucket}/empty", bucket)
    assert "full/: it holds data" in shared_cluster.storectl(
        "mv", "--recursive", f"{bucket}/full", bucket, expect=1).stderr
    assert keys(s3, bucket) == ["1", "2", "full/"]


def test_a_move_that_could_lose_an_object_is_refused(shared_cluster, s3, bucket):
    names = ["a/a/x", "a/x"]
    fill(s3, bucket, *names)
    for arguments, status, cause in [
            (["B/a/x", "B/a/x"], 2, "the source is the target"),
            (["B/a/x", "B/a/", "--storage-class", "GLACIER"], 2, "the source is the target"),
            (["--recursive", "B/a", "B/a/"], 2, "the source is the target"),
            (["--recursive", "B/a", "B/a/b"], 2, "inside the source"),
            (["--recursive", "B/a", "B"], 1, "would land inside the source"),
            (["--recursive", "B/none", "B/b"], 1, "there is nothing in"),
            (["B/a/", "B/b"], 2, "add --recursive"),
            (["./x", "B/b"], 2, "storectl put"), (["B/a/x", "."], 2, "storectl get"),
            (["B/none", "B/b"], 1, "no such object"),
            (["B/a/x", "no-such-bucket/x"], 1, "NoSuchBucket"),
            (["B/a/x", "B/b", "--storage-class", "COLD"], 2, "STANDARD_IA")]:
        words = [bucket + word[1:] if word.startswith("B") else word for word in arguments]
        assert cause in shared_cluster.storectl("mv", *words, expect=status).stderr
    assert keys(s3, bucket) == names


@pytest.mark.parametrize("again", [b"new", b"old"])
def test_a_move_spares_a_source_that_was_replaced_meanwhile(make_cluster, again):
    """The same bytes come again when another client moves the copy back."""
    cluster = make_cluster(gateways=2, zones=3, nodes_per_zone=1, layout="rs:2+1")
    s3, bucket, other = cluster.s3(gateway=2), cluster.bucket(), cluster.bucket(layout="raid1:2")
    s3.put_object(Bucket=bucket, Key="a", Body=b"old")

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        with cluster.failpoint("gateway", "upload.commit", "hold") as failpoint:
            move = pool.submit(cluster.storectl, "mv", f"{bucket}/a", other, expect=1)
            failpoint.wait_reached()
            s3.put_object(Bucket=bucket, Key="a", Body=again)
        assert "copied, but not deleted" in move.result().stderr
    assert (body(s3, bucket, "a"), body(s3, other, "a")) == (again, b"old")


def test_du_and_ls_see_versions_classes_and_folders(shared_cluster, s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    fill(s3, bucket, "a/1", "a/1", "a/b/2", "gone", ODD_KEY)
    s3.put_object(Bucket=bucket, Key="top", Body=b"x", StorageClass="GLACIER")
    marker = s3.delete_object(Bucket=bucket, Key="gone")["VersionId"]

    assert shared_cluster.json("du", f"{bucket}/a/", "--folders") == {
        "objects": 2, "bytes": 8, "classes": {"STANDARD": {"objects": 2, "bytes": 8}},
        "folders": {"a/b/": {"objects": 1, "bytes": 5}}}
    assert [shared_cluster.json("du", bucket, *more)["objects"] for more in ([], ["--versions"])
            ] == [4, 6]
    assert "of which GLACIER" in shared_cluster.storectl("du", bucket).stdout

    listed = shared_cluster.json("ls", bucket, "--versions")
    assert [(each["key"], each["latest"], each["delete_marker"]) for each in listed] == [
        (ODD_KEY, True, False), ("a/1", True, False), ("a/1", False, False),
        ("a/b/2", True, False), ("gone", True, True), ("gone", False, False), ("top", True, False)]
    assert shared_cluster.storectl("get", f"{bucket}/gone", "-", "--version",
                                   listed[5]["version"]).stdout == "gone"
    line = shared_cluster.storectl("ls", f"{bucket}/gone", "--versions").stdout.splitlines()[0]
    assert line.split()[1:] == ["deleted", marker, "latest", "gone"]
    assert "folder" in shared_cluster.storectl("ls", bucket, "--versions", "--folders").stdout


@pytest.mark.long
def test_versions_are_listed_past_a_page(shared_cluster, s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    with concurrent.futures.ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda _: fill(s3, bucket, ODD_KEY), range(1010)))
    listed = shared_cluster.json("ls", bucket, "--versions")
    assert len({each["version"] for each in listed}) == len(listed) == 1010


def test_bucket_info_shows_what_the_key_may_see(shared_cluster, s3, bucket):
    fill(s3, bucket, "abc")
    s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": [{"Key": "team", "Value": "a"}]})
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [
        {"Status": "Enabled", "Prefix": prefix, "Expiration": {"Days": 9}} for prefix in "xy"]})
    shared_cluster.storectl("bucket", "set-quota", bucket, "--size", "1G")

    shown = dict(line.split(maxsplit=1) for line in
                 shared_cluster.storectl("bucket", "info", bucket).stdout.splitlines())
    assert {"layout": "rs:4+2", "holds": "3 B in 1 object version", "versioning": "off",
            "lifecycle": "2 rules", "tags": "team=a", "policy": "none", "public": "no",
            "lock": "none"}.items() <= shown.items() and "GiB" in shown["quota"]

    key = shared_cluster.create_key()
    shared_cluster.s3(key).create_bucket(Bucket=f"{bucket}-own", ObjectLockEnabledForBucket=True)
    own = shared_cluster.json("bucket", "info", f"{bucket}-own", key=key)
    assert "layout" not in own
    assert (own["settings"]["lock"], own["settings"]["versioning"]) == ("on", "enabled")
    assert "AccessDenied" in shared_cluster.storectl("bucket", "info", bucket, key=key,
                                                     expect=1).stderr
    assert "NoSuchBucket" in shared_cluster.storectl("bucket", "info", "no-such-bucket",
                                                     expect=1).stderr


@pytest.mark.parametrize("arguments, meant", [
    (["stauts"], "status"), (["buckets", "list"], "bucket"), (["rebal"], "rebalance"),
    (["bucket", "craete", "a"], "bucket create"), (["LS"], "ls"),
    (["status", "--jsno"], "--json"), (["rm", "a/b", "--recurse"], "--recursive"),
    (["ls", "-json"], "--json"), (["put", "a", "b", "--partsize=5M"], "--part-size"),
    (["move"], "mv"), (["bucket", "ls"], "bucket list"), (["user", "add"], "user create"),
    (["target", "delete"], "target remove"), (["mv", "-r"], "--recursive"),
    (["frobnicate"], None), (["status", "--colour"], None), (["x" * 500], None)])
def test_a_mistyped_word_gets_a_suggestion_if_one_is_close(arguments, meant):
    complaint = storectl(*arguments, expect=2).stderr
    assert f"did you mean '{meant}'?" in complaint if meant else "did you mean" not in complaint
