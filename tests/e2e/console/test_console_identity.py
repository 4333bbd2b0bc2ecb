"""Users, groups, roles, policies and keys in the console, and the end of a session."""

import json

import pytest

from console_support import keep_versions, put_all, read, take_new_key
from harness import expect_error, query, unique_name
from sign_on_support import ACCOUNT, allow, key_of, make_role, policy, trust

READS = ("Download", "Share", "Open a shared bucket", "Check", "Copy", "Stripe ")


def test_a_new_user_is_given_an_existing_bucket_to_read(console, shared_cluster, s3, bucket):
    user = unique_name("user")
    put_all(s3, bucket, ["a"])
    console.press("Users and keys")
    console.press("New user")
    console.confirm("Create", name=user)
    key = take_new_key(console)
    console.press("Grant access")
    console.refused("Grant", "No bucket is called", bucket="misspelt")
    console.confirm("Grant", bucket=bucket)
    console.wait_text("grant: read", "table")
    assert [(each["scope"], each["level"]) for each in shared_cluster.json("grants", user)] == [
        (bucket, "read")]

    console.enter(key)
    assert console.controls() == ["Open a shared bucket"]
    console.press("Open a shared bucket")
    console.confirm("Open", name=bucket)
    console.wait_text("a", ".entry.object")
    assert console.controls() == ["Download a", "Share a"]

    shared_cluster.storectl("key", "delete", key.access_key)
    console.press("a")
    console.wait_text("its key was deleted or disabled", ".sign-in")


@pytest.mark.long
def test_the_console_and_storectl_know_each_other_s_grants(console, shared_cluster, bucket):
    group = unique_name("group")
    shared_cluster.storectl("group", "create", group)
    scopes = [(f"{bucket}/é $*?/{'x' * 90}/", "write"), (bucket, "full"), (f"{bucket}/a/", "full")]
    console.visit("bucket", bucket=bucket, tab="policy")
    for scope, level in scopes:
        console.press("Grant access")
        console.confirm("Grant", kind="Group", name=group, folder=scope[len(bucket) + 1:-1],
                        level=level)
    assert sorted((each["scope"], each["level"])
                  for each in shared_cluster.json("grants", group)) == sorted(scopes)

    shared_cluster.storectl("grant", group, f"{bucket}/b$", "read")
    console.visit("group", name=group)
    assert console.text("table").count("grant: ") == 4
    console.press(f"Remove {bucket}/b$/")
    console.confirm("Remove")
    assert len(shared_cluster.json("grants", group)) == 3


@pytest.mark.long
def test_a_policy_reaches_a_user_through_a_group(console, shared_cluster, s3, bucket):
    def check(expected):
        console.visit("user", name=user)
        console.follow("Check access")
        console.fill(target=f"{bucket}/a")
        console.press("Check")
        console.wait_text(expected, ".verdict")

    user, group, name = unique_name("user"), unique_name("group"), unique_name("policy")
    key = shared_cluster.create_key(user)
    put_all(s3, bucket, ["a"])
    check("Denied")
    console.follow("Policies")
    console.press("New policy")
    console.confirm("Save", name=name, document=policy(allow("s3:PutObject")))
    console.find("[type=search]").send_keys(name[-6:].upper())
    console.wait(lambda: console.texts("td a") == [name], "the search")
    console.follow(name)
    for version in range(2, 8):  # IAM keeps five
        console.press("Edit the policy")
        console.confirm("Save", document=policy(allow("s3:GetObject", f"{bucket}/*")))
        console.wait_text(f"v{version}", ".facts")

    console.visit("groups")
    console.press("New group")
    console.confirm("Create", name=group)
    console.press("Attach a policy")
    console.confirm("Attach", policy=f"arn:aws:iam::{ACCOUNT}:policy/{name}")
    console.press("Add a member")
    console.confirm("Add", name=user)
    check(f"policy {name} of the group {group}")
    assert read(shared_cluster.s3(key), bucket, "a") == b"a"

    console.visit("user", name=user)
    console.press(f"none (change the quota of {user})")
    console.confirm("Save", objects="5")
    console.wait_text("5 objects", ".facts")
    console.press(f"active (change the state of {user})")
    console.confirm("Disable")
    assert shared_cluster.request("GET", f"/{bucket}/a", key=key).status == 403

    for kind, each in ("user", user), ("group", group):
        console.visit(kind, name=each)
        console.press(f"Delete the {kind}")
        console.confirm("Delete")
        shared_cluster.storectl(kind, "show", each, expect=1)
    console.visit("policy", arn=f"arn:aws:iam::{ACCOUNT}:policy/{name}")
    console.press("Delete the policy")
    console.confirm("Delete")
    shared_cluster.storectl("policy", "show", name, expect=1)


@pytest.mark.long
def test_a_user_who_owns_a_bucket_keeps_their_keys_when_deleting_fails(console, shared_cluster):
    user = unique_name("user")
    key = shared_cluster.create_key(user)
    shared_cluster.s3(key).create_bucket(Bucket=unique_name())
    console.visit("user", name=user)
    console.press("Delete the user")
    console.refused("Delete", "still owns 1 bucket")
    assert shared_cluster.s3(key).list_buckets()["Buckets"]


@pytest.mark.long
def test_a_role_is_made_and_its_session_signs_in(console, shared_cluster, bucket):
    user, role = unique_name("user"), unique_name("role")
    sts = query.client(shared_cluster, "sts", key=shared_cluster.create_key(user))
    arn = f"arn:aws:iam::{ACCOUNT}:role/{role}"
    console.visit("roles")
    console.press("New role")
    console.confirm("Save", name=role, document=policy(trust(f"arn:aws:iam::{ACCOUNT}:user/admin")))
    with expect_error("AccessDenied"):
        sts.assume_role(RoleArn=arn, RoleSessionName="visit")
    console.press("Edit the trust policy")
    console.confirm("Save", document=policy(trust(f"arn:aws:iam::{ACCOUNT}:user/{user}")))
    console.press("Write a policy")
    watching = {"Effect": "Allow", "Action": "admin:GetStatus", "Resource": "*"}
    console.confirm("Save", name="watch", document=policy(watching))
    console.press("watch")
    assert json.loads(console.find("textarea").get_property("value"))["Statement"] == [watching]
    console.confirm("Cancel")

    console.enter(key_of(sts.assume_role(RoleArn=arn, RoleSessionName="visit")))
    assert console.texts(".sidebar nav a") == ["Overview", "Hardware", "Jobs", "Buckets"]
    assert console.text(".account").split("\n") == ["visit", f"as {role}"]
    for page in "Hardware", "Jobs", "Overview":
        console.follow(page)
        assert "cannot be shown" not in console.text() and console.controls() == []


@pytest.mark.long
def test_an_idle_key_gets_a_priority_and_limits_and_is_disabled(console, shared_cluster, bucket):
    def rule(name):
        found, = (each for each in shared_cluster.json("qos")["rules"] if each["name"] == name)
        return found["priority"], found["requests_per_s"], found["bytes_per_s"]

    user = unique_name("user")
    console.visit("keys", search=user)
    console.press("New key")
    console.confirm("Create", user=user)
    key = take_new_key(console)
    console.press(f"Priority and limits {key.access_key}")
    console.confirm("Save", priority="low", requests="50", bytes="1234567")
    assert rule(key.access_key) == ("low", 50, 1234567)

    console.press("Priorities")
    console.press("New rule")
    console.confirm("Next", name=user)
    console.confirm("Save", requests="")
    assert rule(key.access_key) == ("low", None, 1234567)
    console.press("New rule")
    console.confirm("Next", kind="bucket", name=bucket)
    console.confirm("Save", bytes="2M")
    console.wait_text("2 MiB/s", "table")

    console.visit("keys", search=user)
    console.press(f"active (change the state of {key.access_key})")
    console.confirm("Disable")
    assert shared_cluster.request("GET", "/", key=key).status == 403
    console.press(f"Delete {key.access_key}")
    console.confirm("Delete")
    console.wait_text("No name has that in it")


@pytest.mark.long
@pytest.mark.parametrize("admin", [True, False], ids=["admin", "owner"])
def test_a_read_only_key_gets_no_button_that_writes(console_of, shared_cluster, admin):
    user, bucket = unique_name("user"), unique_name()
    s3 = shared_cluster.s3(shared_cluster.create_key(user))
    s3.create_bucket(Bucket=bucket)
    keep_versions(s3, bucket)
    for _ in range(2):
        s3.put_object(Bucket=bucket, Key="f/a", Body="a", Tagging="k=v")
    s3.create_multipart_upload(Bucket=bucket, Key="unfinished")
    role = make_role(shared_cluster, trust(f"arn:aws:iam::{ACCOUNT}:user/{user}"), allow("s3:*"))
    console = console_of(shared_cluster)
    console.enter(shared_cluster.create_key(user, admin=admin, read_only=True))

    console.visit("bucket", bucket=bucket)
    tabs = [{"bucket": bucket, "tab": title.lower()} for title in console.texts(".tabs a")]
    pages = [("buckets", {}), ("objects", {"bucket": bucket}), *(("bucket", tab) for tab in tabs),
             ("objects", {"bucket": bucket, "prefix": "f/", "versions": "yes"}),
             ("object", {"bucket": bucket, "key": "f/a"})]
    if admin:
        pages += [(name, {}) for name in
                  "overview hardware jobs destinations qos settings users keys groups roles "
                  "policies access".split()]
        pages += [("user", {"name": user}), ("role", {"name": role.rpartition("/")[2]})]
    for page, place in pages:
        console.visit(page, **place)
        assert "cannot be" not in console.text("main").replace("cannot be lost", "")
        others = [name for name in console.controls() if not name.startswith(READS)]
        assert others == (["own"] if page == "role" else []), page
        assert console.texts("td [type=checkbox]") == []
    if admin:
        console.press("own")  # the role's policy
        console.wait_text("s3:*", "dialog")
        assert console.texts("dialog button") == ["Close"]


@pytest.mark.long
def test_a_session_that_runs_out_says_so_and_returns_to_its_page(console_of, shared_cluster):
    console = console_of(shared_cluster)
    console.load()
    console.sign_in(shared_cluster.key._replace(secret_key="wrong"))
    console.wait_text("do not match")
    console.sign_in(shared_cluster.key)
    console.settle()
    assert shared_cluster.key.secret_key not in console.script(
        "return JSON.stringify([sessionStorage, localStorage, document.cookie])")

    console.visit("settings")
    console.script("const later = Date.now() + 13 * 3600e3; Date.now = () => later")
    console.wait_text("Your session has run out", ".sign-in")
    console.sign_in(shared_cluster.key)
    console.wait_text("Settings", ".page h1")
    console.press("Sign out")
    console.find(".sign-in")
    assert "session has" not in console.text()


@pytest.mark.long
def test_a_console_that_lacks_one_of_its_files_says_what_to_do(console_of, shared_cluster):
    console = console_of(shared_cluster)
    console.driver.execute_cdp_cmd("Network.enable", {})
    console.driver.execute_cdp_cmd("Network.setBlockedURLs", {"urls": ["*/api/xml.js"]})
    console.load()
    assert "reload the page" in console.text()
    console.driver.execute_cdp_cmd("Network.setBlockedURLs", {"urls": []})
    console.enter(shared_cluster.key)
    assert "reload the page" not in console.text()
