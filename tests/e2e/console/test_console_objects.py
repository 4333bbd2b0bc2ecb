"""Folders and objects in the console."""

import base64
import json
import re

import pytest
from selenium.webdriver.common.keys import Keys

from console_support import MARKUP, keep_versions, keys_in, put_all, read
from harness import MIB, random_bytes, unique_name, wait_until

LARGE = random_bytes(17 * MIB, seed=1)
PIXEL = base64.b64decode("R0lGODlhAQABAAAAACwAAAAAAQABAAACAkQBADs=")

# Reports what a stored page can get at, in a tab where someone is signed in.
PROBE = """<script>
const attempt = (read) => { try { return String(read()); } catch (error) { return error.name; } };
top.reached = [origin, attempt(() => sessionStorage.length), attempt(() => localStorage.length)];
</script>"""
STORED_PAGES = {
    "page.html": ("text/html", PROBE),
    "listed.html": ("image/png, text/html", PROBE),
    "picture.svg": ("image/svg+xml",
                    f'<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7">{PROBE}</svg>'),
}


def names(console):
    return console.texts(".entry")


def wait_names(console, expected):
    console.wait(lambda: names(console) == expected, f"the entries {expected}")


def test_files_go_up_and_come_down(console, shared_cluster, s3, bucket, tmp_path):
    console.visit("objects", bucket=bucket)
    console.wait_text("Nothing here")
    (tmp_path / "large.bin").write_bytes(LARGE)
    (tmp_path / "trip/day 1").mkdir(parents=True)
    (tmp_path / "trip/day 1/50%+é.txt").write_text("first")
    console.drop(tmp_path / "large.bin", tmp_path / "trip")
    console.wait_text("Uploaded 2 files", ".tray")
    assert read(s3, bucket, "trip/day 1/50%+é.txt") == b"first"
    assert s3.head_object(Bucket=bucket, Key="large.bin")["ETag"].endswith('-3"')

    console.press("Download large.bin")
    assert console.downloaded("large.bin") == LARGE
    console.press("large.bin")
    console.wait_text("Parity 2", ".placement")
    assert sorted(re.findall(r"z\dn\d", console.text(".placement"))) == shared_cluster.nodes

    key = "trip/day 1/50%+é.txt"
    console.visit("objects", bucket=bucket, prefix="trip/day 1/")
    (tmp_path / key).write_text("Grüße, 世界")
    console.find("[type=file]").send_keys(str(tmp_path / key))
    console.wait_text("has that name already", ".tray")
    assert read(s3, bucket, key) == b"first"
    console.press(f"Replace {key}")
    console.wait_text("Uploaded 3 files", ".tray")

    console.press(f"Share {key}")
    console.find("dialog code")
    console.driver.get(console.texts("dialog code")[0])
    assert console.text().strip() == "Grüße, 世界"


@pytest.mark.long
def test_only_utf8_is_called_so(console, s3, bucket, tmp_path):
    files = {"latin.txt": ("é".encode("latin-1"), "text/plain"),
             "NOTES": ("é".encode(), "text/plain; charset=utf-8"),
             "long.csv": (b"x" + "é".encode() * MIB, "text/csv; charset=utf-8"),
             "zeros": (bytes(9), "application/octet-stream")}
    for name, (body, _) in files.items():
        (tmp_path / name).write_bytes(body)
    console.visit("objects", bucket=bucket)
    console.drop(*(tmp_path / name for name in files))
    console.wait_text("Uploaded 4 files", ".tray")
    for name, (_, kind) in files.items():
        assert s3.head_object(Bucket=bucket, Key=name)["ContentType"] == kind


def test_names_stay_text_and_dots_name_their_own_object(console, s3, bucket):
    put_all(s3, bucket, [MARKUP, "a/../kept", "kept", ".."])
    console.visit("objects", bucket=bucket)
    console.press(MARKUP)
    console.wait_text(MARKUP, "h1")
    console.press(f"Delete {MARKUP}")
    console.wait_text(MARKUP, "dialog")
    assert console.texts("img[src=x]") == []
    console.confirm("Cancel")

    for key in ("a/../kept", ".."):
        console.visit("object", bucket=bucket, key=key)
        console.press(f"Delete {key}")
        console.confirm("Delete")
        console.find(".objects-page")
    assert keys_in(s3, bucket) == [MARKUP, "kept"]


def test_back_and_reload_find_the_same_page_of_the_same_search(console, s3, bucket):
    put_all(s3, bucket, ["many/other", "many/sub/n1", *(f"many/n{each:03}" for each in range(103))])
    console.visit("objects", bucket=bucket, prefix="many/")
    console.find("[type=search]").send_keys("n")
    console.wait_text("names in this folder that start with", ".toolbar")
    console.press("Next")
    second = ["n100", "n101", "n102"]
    wait_names(console, second)

    console.follow("n101")
    console.back()
    assert (names(console), console.focused()) == (second, "n101")
    console.reload()
    assert names(console) == second and console.find("[type=search]").get_property("value") == "n"
    console.press("Previous")
    console.wait(lambda: len(names(console)) == 100, "the first page")


def test_a_selection_and_a_folder_are_counted_and_deleted(console, shared_cluster, s3, bucket):
    odd = ["f/a&b<c>", "f/line\r\nbreak", "f/bell\x07", "f/ blank ", "f/deep/er"]
    put_all(s3, bucket, [*odd, "f-not", "g/1", "one", "two"])
    console.visit("objects", bucket=bucket)
    console.press("Select f/")
    console.press("Select one")
    console.press("Select two")
    console.press("Delete 3 selected")
    console.wait_text("This deletes 7 objects", "dialog")
    s3.put_object(Bucket=bucket, Key="two", Body="written again")
    assert shared_cluster.request("PUT", f"/{bucket}/f/old?origin=import", headers={
        "x-amz-stripestore-version-id": "null", "x-amz-stripestore-modified": "1000"}).status == 200
    console.confirm("Delete")
    console.wait_text("Kept 2 that the count did not include", ".toasts")
    assert keys_in(s3, bucket) == ["f-not", "f/old", "g/1", "two"]

    console.press("Delete g/")
    console.wait_text("This deletes 1 object ", "dialog")
    console.confirm("Delete")
    wait_names(console, ["f/", "f-not", "two"])


@pytest.mark.long
def test_deleted_objects_are_admitted_and_can_be_brought_back(console, s3, bucket):
    keep_versions(s3, bucket)
    key = "docs/a é+?.txt"
    first = s3.put_object(Bucket=bucket, Key=key, Body="first", Metadata={"by": "ada"},
                          StorageClass="STANDARD_IA", ServerSideEncryption="AES256")["VersionId"]
    s3.put_object(Bucket=bucket, Key=key, Body="second")
    s3.delete_object(Bucket=bucket, Key=key)

    console.visit("objects", bucket=bucket, prefix="docs/")
    assert "Everything here is deleted" in console.text() and "Nothing" not in console.text()
    console.press("Show versions")
    console.wait_text("older", "table")
    console.visit("object", bucket=bucket, key=key, version=first)
    console.press(f"Bring back {key}")
    console.confirm("Bring back")
    latest = s3.get_object(Bucket=bucket, Key=key)
    assert (latest["Body"].read(), latest["Metadata"]) == (b"first", {"by": "ada"})
    assert (latest["StorageClass"], latest["ServerSideEncryption"]) == ("STANDARD_IA", "AES256")
    assert len(s3.list_object_versions(Bucket=bucket)["Versions"]) == 3


@pytest.mark.long
def test_a_folder_is_made_once(console, s3, bucket):
    console.visit("objects", bucket=bucket)
    console.press("New folder")
    console.confirm("Create", name="plans")
    console.press("New folder")
    console.refused("Create", "exists already", name="plans/")
    console.confirm("Cancel")
    assert keys_in(s3, bucket) == ["plans/"]
    console.follow("plans/")
    assert "Nothing here" in console.text()


@pytest.mark.long
def test_an_upload_that_a_reload_cut_off_is_listed_and_aborted(console, shared_cluster, s3, bucket,
                                                               tmp_path):
    def used():
        return shared_cluster.request("GET", f"/_admin/caller?bucket={bucket}").json()["bucket"]

    with open(tmp_path / "film", "wb") as file:
        file.truncate(2048 * MIB)
    console.visit("objects", bucket=bucket)
    console.drop(tmp_path / "film")
    wait_until(lambda: used()["bytes"] > 0, "a part to be stored")
    console.reload()
    console.wait_text("MiB", "section")
    assert "Unfinished uploads" in console.text()
    console.press("Abort film")
    console.confirm("Abort")
    console.wait_gone("Unfinished uploads")
    assert used()["bytes"] == 0 and "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)


@pytest.mark.long
def test_a_quota_that_is_passed_shows_its_limit_and_its_use(console, shared_cluster, tmp_path):
    user, bucket = unique_name("user"), unique_name()
    key = shared_cluster.create_key(user)
    shared_cluster.s3(key).create_bucket(Bucket=bucket)
    shared_cluster.s3(key).put_object(Bucket=bucket, Key="old", Body=LARGE[:MIB])
    shared_cluster.storectl("bucket", "set-quota", bucket, "--size", "2M")
    shared_cluster.storectl("user", "set-quota", user, "--objects", "7")
    console.enter(key)
    console.visit("objects", bucket=bucket)

    for name, size in ("whole", 7 * MIB), ("in-parts", len(LARGE)):
        (tmp_path / name).write_bytes(LARGE[:size])
        console.drop(tmp_path / name)
        console.wait_text(f"{bucket} holds 1 MiB of 2 MiB", ".tray")
        assert f"The buckets of {user} hold 1 of 7 objects" in console.text(".tray")
        console.press("Close uploads")


def test_a_row_is_one_stop_and_the_focus_outlives_it(console, s3, bucket):
    put_all(s3, bucket, "abcd")
    console.visit("objects", bucket=bucket)
    console.script("arguments[0].focus()", console.control("Select this page"))
    assert [console.type(Keys.TAB) for _ in "abc"] == ["a", "b", "c"]
    assert console.type(Keys.UP) == "b"
    assert console.type(Keys.SPACE) == "b" and "Delete 1 selected" in console.controls()
    assert [console.type(Keys.RIGHT) for _ in range(3)] == ["Download b", "Share b", "Delete b"]
    assert console.type(Keys.DOWN) == "Delete c"

    console.type(Keys.ENTER)
    assert console.type(Keys.TAB) == "Delete"
    console.type(Keys.ENTER)
    wait_names(console, ["a", "b", "d"])
    console.wait(lambda: console.focused() == "d", "the focus to pass to the next row")


def test_previews_show_and_nothing_stored_runs_in_the_console(console, s3, bucket):
    s3.put_object(Bucket=bucket, Key="dot.gif", Body=PIXEL)
    s3.put_object(Bucket=bucket, Key="long.log", Body="é" * 100_000)
    for name, (kind, body) in STORED_PAGES.items():
        s3.put_object(Bucket=bucket, Key=name, Body=body, ContentType=kind)

    for name, width in ("dot.gif", 1), ("picture.svg", 7):
        console.visit("object", bucket=bucket, key=name)
        console.wait(lambda: console.find(".image img").get_property("naturalWidth") == width, name)
    for name, text in ("page.html", PROBE), ("long.log", "é" * 32768):
        console.visit("object", bucket=bucket, key=name)
        assert console.texts("pre") == [text]
    assert console.script("return window.reached") is None

    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Statement": [{
        "Effect": "Allow", "Principal": "*", "Action": "s3:GetObject",
        "Resource": f"arn:aws:s3:::{bucket}/*"}]}))
    for name in STORED_PAGES:
        console.driver.get(f"{console.origin}/{bucket}/{name}")
        assert console.script("return reached") == ["null", "SecurityError", "SecurityError"]


@pytest.mark.long
def test_an_object_s_tags_and_class_change(console, s3, bucket):
    def tags():
        found = s3.get_object_tagging(Bucket=bucket, Key="a")["TagSet"]
        return {tag["Key"]: tag["Value"] for tag in found}

    s3.put_object(Bucket=bucket, Key="a", Body="a", Tagging="team=red&old=1")
    console.visit("object", bucket=bucket, key="a")
    console.press("New tag")
    console.refused("Save", "already", name="team", value="x")
    console.confirm("Save", name="café", value="a b")
    console.press("red (change the tag team)")
    console.confirm("Save", value="blue")
    console.press("Remove old")
    console.confirm("Remove")
    assert tags() == {"team": "blue", "café": "a b"}

    console.press("STANDARD (change the class)")
    console.confirm("Save", **{"class": "GLACIER_IR"})
    console.wait_text("GLACIER_IR", ".facts")
    assert (read(s3, bucket, "a"), len(tags())) == (b"a", 2)
