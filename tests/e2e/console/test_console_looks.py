"""Every page fits its screen, and Tab reaches all of it.

SCREENSHOTS=DIR keeps a picture of each: light, dark and narrow."""

import os
import pathlib
import re

import pytest

from console_support import MARKUP, keep_versions
from harness import MIB, ROOT, random_bytes
from harness.browser import DESKTOP, PHONE
from harness.login import Login
from harness.webhook import Webhook, notify, queue
from recovery_support import begin_upload
from replication_support import add_remote
from sign_on_support import ACCOUNT, allow, make_role, policy, trust

WEB = ROOT / "gateway/console/web"
LARGE = random_bytes(17 * MIB, seed=1)
PHOTOS = {"bucket": "photos"}
TABS = re.findall(r'name: "(\w+)"', (WEB / "pages/bucket/settings.js").read_text())
PAGES = {
    **{name: (name, {}) for name in "hardware jobs buckets users keys groups roles policies access "
                                    "destinations qos settings".split()},
    **{f"bucket-{tab}": ("bucket", {**PHOTOS, "tab": tab}) for tab in TABS},
    "volumes": ("bucket", {"bucket": "disks", "tab": "volumes"}),
    "objects": ("objects", PHOTOS),
    "object": ("object", {**PHOTOS, "key": "film.mp4"}),
    "object-image": ("object", {**PHOTOS, "key": "console.png"}),
    "object-text": ("object", {**PHOTOS, "key": "notes.md"}),
    "user": ("user", {"name": "ada"}),
    "group": ("group", {"name": "editors"}),
    "role": ("role", {"name": "auditor"}),
    "policy": ("policy", {"arn": "arn:aws:iam::aws:policy/StripestoreReadWrite"}),
    "overview": ("overview", {}),
}
DIALOGS = {
    "new-key": ("keys", "New key"), "new-role": ("roles", "New role"),
    "grant": ("user", "Grant access"), "drain": ("hardware", "Drain node z1n1"),
    "invite": ("hardware", "Invite a node"), "empty": ("bucket-general", "Empty the bucket"),
    "lifecycle": ("bucket-lifecycle", "New rule"), "events": ("bucket-events", "New rule"),
    "remote": ("destinations", "New remote"), "share": ("objects", "Share film.mp4"),
    "volume": ("volumes", "Commands disks/db"),
}

# The rows that are not exactly one stop for Tab, and the other controls that are none.
BEYOND_TAB = """
    const rows = "tbody tr, .stripes";
    const controls = "a, button:enabled, input, select, textarea";
    const within = (part) =>
        [...part.querySelectorAll(controls)].filter((each) => each.checkVisibility());
    const stops = (part) => within(part).filter((each) => each.tabIndex >= 0);
    return [
        ...[...document.querySelectorAll(rows)]
            .filter((row) => within(row).length > 0 && stops(row).length !== 1),
        ...within(document).filter((each) => each.tabIndex < 0 && !each.closest(rows)),
    ].map((each) => each.ariaLabel ?? each.textContent);"""


def test_the_pictures_leave_out_no_page():
    routed = re.findall(r'\["(\w+)", \w+Page\b', (WEB / "main.js").read_text())
    assert set(routed) == {page for page, _ in PAGES.values()}


def fill_buckets(cluster):
    s3 = cluster.s3()
    for name in ("backups", "disks", "logs", "photos"):
        cluster.bucket(name)
    keep_versions(s3, "photos")
    for key in ("2025/a.jpg", "2026/b.jpg", MARKUP, "a-long-name-" * 12, "film.mp4"):
        s3.put_object(Bucket="photos", Key=key, Body=LARGE[:300_000])
    s3.put_object(Bucket="photos", Key="film.mp4", Body=LARGE * 3, Metadata={"camera": "front"},
                  Tagging="trip=alps&keep=yes")
    for key, file in ("console.png", "docs/console.png"), ("notes.md", "docs/README.md"):
        s3.put_object(Bucket="photos", Key=key, Body=(ROOT / file).read_bytes())
    s3.upload_part(**begin_upload(s3, "photos", "2026/holiday.mp4"), PartNumber=1, Body=LARGE)

    s3.put_bucket_policy(Bucket="photos",
                         Policy=policy(allow("s3:GetObject", "photos/*", Principal="*")))
    s3.put_bucket_website(Bucket="photos",
                          WebsiteConfiguration={"IndexDocument": {"Suffix": "a.html"}})
    s3.put_bucket_lifecycle_configuration(Bucket="photos", LifecycleConfiguration={"Rules": [{
        "ID": "age", "Status": "Enabled", "Filter": {"Prefix": "2025/"},
        "Transitions": [{"Days": 30, "StorageClass": "STANDARD_IA"}],
        "Expiration": {"Days": 900}}]})
    for command in ("bucket set-quota photos --size 200M", "bucket set-compression photos zstd",
                    "volume create disks/db 20G", "volume snapshot disks/db monday",
                    "volume clone disks/db@monday disks/test", "replicate photos paris/backups",
                    "scrub --wait"):
        cluster.storectl(*command.split())
    s3.put_object_lock_configuration(Bucket="photos", ObjectLockConfiguration={
        "ObjectLockEnabled": "Enabled"})


def fill_identities(cluster):
    cluster.create_key("ada", bucket="photos", read_only=True)
    make_role(cluster, trust(f"arn:aws:iam::{ACCOUNT}:user/ada"), allow("s3:Get*"), name="auditor")
    for command in ("qos key ada --ceiling normal --bytes 10M", "group create editors",
                    "group add editors ada", "policy attach StripestoreReadWrite editors",
                    "grant ada photos/2026 read"):
        cluster.storectl(*command.split())


@pytest.mark.long
def test_every_page_fits_its_screen(make_cluster, console_of, tmp_path):
    pictures = pathlib.Path(os.environ.get("SCREENSHOTS", tmp_path))
    too_wide, beyond_tab = [], []

    def photograph(name):
        for look, scheme, size in [("narrow", "light", (PHONE[0], 1100)), ("dark", "dark", DESKTOP),
                                   ("light", "light", DESKTOP)]:
            console.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {
                "features": [{"name": "prefers-color-scheme", "value": scheme}]})
            console.resize(*size)
            console.driver.save_screenshot(str(pictures / f"{name}-{look}.png"))
            if console.script("""return [...document.querySelectorAll("html, dialog, .scrolls")]
                                        .some((each) => each.scrollWidth > each.clientWidth)"""):
                too_wide.append((name, look))
            beyond_tab.extend((name, look, each) for each in console.script(BEYOND_TAB))

    def show(name):
        page, query = PAGES[name]
        console.visit(page, **query)
        assert "cannot be shown" not in console.text()

    with Login() as login, Webhook() as hook:
        cluster = make_cluster(disk_size="2G", settings={
            "console.issuer": login.url, "console.client_id": "console", "console.role": "staff",
            "ldap.url": "ldaps://127.0.0.1:1", "ldap.user_base": "dc=example"})
        add_remote(cluster, "paris", cluster)
        fill_buckets(cluster)
        fill_identities(cluster)
        notify(cluster.s3(), "photos", queue(hook.add_to(cluster, "thumbnails"), suffix=".jpg"))
        console = console_of(cluster)
        console.load()
        console.find(".sign-in")
        photograph("sign-in")
        console.sign_in(cluster.key)
        console.settle()

        for name in PAGES:
            show(name)
            photograph(name)
        for name, (page, control) in DIALOGS.items():
            show(page)
            console.press(control)
            console.wait(lambda: console.text("dialog") and "…" not in console.text("dialog"), name)
            photograph(f"dialog-{name}")

        show("objects")
        for name in "film.mp4", "new.mp4":
            (tmp_path / name).write_bytes(LARGE)
        console.drop(tmp_path / "film.mp4", tmp_path / "new.mp4")
        console.wait_text("Uploaded 1 of 2 files", ".tray")
        photograph("uploads")
        console.press("Close uploads")

        with cluster.load("logs"):
            cluster.kill("z2")
            for name in ("object", "hardware", "overview"):
                show(name)
                photograph(f"{name}-degraded")
        cluster.kill("gateway")
        console.wait_text("does not answer", ".stale")
        photograph("stale")
    assert (too_wide, beyond_tab) == ([], [])
