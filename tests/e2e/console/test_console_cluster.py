"""Running a cluster from the console."""

import os
import re
import signal
import time

import pytest

from console_support import put_all, take_new_key
from harness import MIB, random_bytes, wait_until
from healing import ON_REQUEST, Objects, corrupt, fragments

GATEWAYS = ("gateway", "gateway2")


@pytest.fixture
def cluster(make_cluster):
    return make_cluster(gateways=2)


@pytest.fixture
def console(cluster, console_of):
    opened = console_of(cluster)
    opened.enter(cluster.key)
    return opened


def test_a_lost_zone_shows_and_is_repaired(console, cluster):
    def is_red():
        colour = console.find("[aria-label='Zone z2'] header").value_of_css_property(
            "background-color")
        red, green, blue = map(int, re.findall(r"\d+", colour)[:3])
        return red > 1.5 * max(green, blue)

    body = random_bytes(17 * MIB, seed=1)
    cluster.s3().put_object(Bucket=cluster.bucket(), Key="large", Body=body)
    console.wait_text("Healthy", "h1")
    assert not is_red()
    cluster.kill("z2")
    console.wait(is_red, "z2 to turn red", timeout=5)
    console.wait_text('storectl dev start "$STRIPESTORE_DIR" z2', ".problems")

    console.press("Settings")
    console.press("auto (change repair.rate)")
    console.refused("Save", "repair.rate: 'fast' is not", value="fast")
    console.confirm("Save", value="200K")
    console.press("Overview")
    cluster.wipe("z2")
    console.wait_text("Repair", ".active-jobs")
    console.wait_text("damaged", ".tiles")
    assert not is_red() and console.text("h1") == "Degraded"
    console.press("Settings")
    console.press("Reset repair.rate")
    console.confirm("Reset")
    console.press("Overview")
    console.wait_text("Healthy", "h1", timeout=60)
    assert cluster.status()["stripes"]["damaged"] == 0

    os.kill(cluster.pid("repaird"), signal.SIGTERM)
    console.wait_text("Degraded", "h1")
    console.wait_text('"$STRIPESTORE_DIR" repaird', ".problems")
    cluster.wait_exit("repaird")
    cluster.start("repaird")
    console.wait_text("Healthy", "h1")

    samples = cluster.request("GET", "/_admin/traffic").json()["samples"]
    assert sum(sample["received_bytes_per_s"] for sample in samples) > len(body) / 10
    assert any(0 < sample["writes"]["p50_us"] <= sample["writes"]["p99_us"] for sample in samples)


@pytest.mark.long
def test_a_first_visit_goes_well_while_a_zone_is_down(console, cluster, tmp_path):
    body = random_bytes(17 * MIB, seed=1)
    (tmp_path / "film").write_bytes(body)
    cluster.s3().put_object(Bucket=cluster.bucket(), Key="earlier", Body=body[:MIB])
    cluster.kill("z2")
    console.wait_text("Zone z2 is down", ".problems")
    console.follow("Buckets")
    console.press("New bucket")
    console.confirm("Create", name="first")
    console.follow("first")
    console.drop(tmp_path / "film")
    console.wait_text("Uploaded 1 file", ".tray")
    console.press("Close uploads")

    console.follow("Users and keys")
    console.press("New user")
    console.confirm("Create", name="ada")
    key = take_new_key(console)
    console.press("Grant access")
    console.confirm("Grant", bucket="first")
    console.enter(key)
    console.press("Open a shared bucket")
    console.confirm("Open", name="first")
    console.press("Download film")
    assert console.downloaded("film") == body

    console.enter(cluster.key)
    console.visit("hardware")
    console.press("Drain node z1n1")
    console.wait_text("would be lost", "dialog")


@pytest.mark.long
def test_a_frozen_gateway_is_noticed_and_tried_again(console, cluster):
    def noticed(text, selector):
        """Well before the 30 s after which a read is given up anyway."""
        began = time.monotonic()
        console.wait_text(text, selector, timeout=20)
        print(f"'{text}' showed in {selector} after {time.monotonic() - began:.1f} s")

    put_all(cluster.s3(), cluster.bucket("photos"), ["trip/a"])
    cluster.pause(*GATEWAYS)
    noticed("does not answer", ".stale")
    cluster.resume(*GATEWAYS)
    console.wait(lambda: not console.text(".stale"), "the page to be live again")

    console.visit("objects", bucket="photos")
    cluster.pause(*GATEWAYS)
    console.press("trip/")
    noticed("does not answer", ".page")
    cluster.resume(*GATEWAYS)
    console.press("Try again")
    console.press("Delete trip/a")

    cluster.pause(*GATEWAYS)
    console.press("Delete")
    noticed("may have been made all the same", "dialog")
    cluster.resume(*GATEWAYS)


@pytest.mark.long
def test_a_slow_request_to_a_gateway_that_answers_is_waited_for(console, cluster):
    console.visit("hardware")
    console.press("Drain disk 1")
    console.confirm("Drain")
    holding = [cluster.failpoint(name, "departure.checked", "hold") for name in GATEWAYS]
    console.press("Remove disk 1")
    console.press("Remove")
    console.script("""window.probes = 0;
        const { fetch: real } = window;
        window.fetch = (...given) => (probes++, real(...given));
        Object.defineProperty(document, "hidden", { value: true });  // so nothing else asks""")
    console.wait(lambda: console.script("return probes") >= 3, "three probes")
    assert console.text("dialog .failure") == ""
    for each in holding:
        each.clear()
    console.wait_text("Removed disk 1", ".toasts")


@pytest.mark.long
def test_a_drain_says_what_it_moves_and_risks_and_when_it_is_done(console, cluster):
    cluster.add_node("z1")
    Objects(cluster, [MIB] * 6)
    cluster.s3().put_object(Bucket=cluster.bucket("bare", "raid0:6"), Key="a", Body=bytes(MIB))
    extent, = cluster.json("stat", "bare/a")["extents"]
    node = next(each["node"] for each in extent["fragments"] if each["zone"] == "z1")

    console.visit("hardware")
    console.press("Drain node z2n1")
    console.wait_text("Afterwards, in this cluster, rs:4+2 cannot survive the loss of a zone",
                      "dialog")
    console.confirm("Cancel")
    assert not any(each["draining"] for each in cluster.json("node", "list"))

    console.press(f"Drain node {node}")
    console.wait_text("1 stripe would be lost", "dialog")
    assert re.search(r"The drain moves \d+ fragments \([\d.]+ [KM]iB\)", console.text("dialog"))
    assert "rs:4+2" not in console.text("dialog")
    cluster.pause("repaird")
    console.confirm("Drain")
    console.wait_text("left to move", "main")
    assert "safe to remove" not in console.text() and not console.control(f"Remove node {node}")
    console.press(f"Stop draining node {node}")
    console.press(f"Drain node {node}")
    console.confirm("Drain")
    cluster.resume("repaird")

    console.wait_text("empty, safe to remove", f"[data-key={node}]", timeout=90)
    console.press(f"Remove node {node}")
    console.confirm("Remove")
    assert node not in [each["name"] for each in cluster.json("node", "list")]
    assert cluster.status()["stripes"]["lost"] == 0


@pytest.mark.long
def test_a_scrub_says_what_it_mended_or_why_it_failed(make_cluster, console_of):
    def scrub(outcome):
        console.press("Run now Scrub")
        console.confirm("Start")
        console.wait(lambda: re.search(outcome, console.text("[aria-label=Scrub]")), outcome, 60)

    cluster = make_cluster(gateways=2, settings=ON_REQUEST)
    Objects(cluster, [MIB])
    console = console_of(cluster)
    console.enter(cluster.key)
    console.visit("jobs")
    scrub(r"Checked \d+ fragments \(.*\), and found no damage")
    console.wait_text("Scrub has finished. Checked", ".toasts")

    for job in "Repair", "Rebalance", "Events", "Replication":
        console.press(f"Run now {job}")
        console.wait_text("Last run", f"[aria-label={job}]")
        assert ("0 fragments" in console.text(f"[aria-label={job}]")) == (
            job in ("Repair", "Rebalance"))

    corrupt(cluster, fragments(cluster)[0])
    scrub("found 1 damaged, all of which are mended")
    console.reload()
    assert "found 1 damaged" in console.text()
    cluster.kill("z1n1")
    scrub("It failed: fragments not checked, as their disks did not answer")
    console.visit("overview")
    console.wait_text("storectl node remove z1n1", ".problems p code")


@pytest.mark.long
def test_the_focus_stays_with_its_row_while_a_live_list_changes(console, cluster):
    last = cluster.create_key("zoe")
    cluster.storectl("qos", "key", "zoe", "--priority", "low")
    console.visit("qos")
    name = f"Change key {last.access_key}"
    console.script("arguments[0].focus()", console.control(name))
    for user in "abcdefgh":
        cluster.storectl("key", "create", user, "--access-key", f"000{user}", "--secret-key", "-",
                         input="a secret key")
        cluster.storectl("qos", "key", user, "--priority", "low")
    console.wait_text("key 000h", "table")
    assert console.texts("section:first-of-type td:first-child")[-1] == f"key {last.access_key}"
    assert console.focused() == name


@pytest.mark.long
def test_an_application_is_recorded_and_given_a_priority(console, cluster):
    key = cluster.create_key("shop")
    clients, bucket = [cluster.s3(key, gateway) for gateway in (1, 2)], "of-the-shop"
    clients[0].create_bucket(Bucket=bucket)
    clients[1].head_bucket(Bucket=bucket)
    console.press("Priorities")
    console.wait_text("No model is trained", "main")
    console.press(f"Record {key.access_key}")
    console.confirm("Record", application="till")
    wait_until(lambda: clients[0].list_objects_v2(Bucket=bucket) and cluster.query(
        "SELECT 1 FROM qos_runs WHERE windows > 1"), "a recording")
    console.press("Train")
    console.press("Set priority till")
    console.confirm("Save", priority="high")
    console.wait_text("application till", "main")
    assert [rule["priority"] for rule in cluster.json("qos")["rules"]] == ["high"]


@pytest.mark.long
def test_a_class_is_given_a_layout_and_labelled_disks(console, cluster):
    console.visit("hardware")
    for disk in 1, 3, 5:
        console.press(f"none (change the label of disk {disk})")
        console.confirm("Save", label="hdd")
    console.press("Set up a class")
    console.refused("Save", "hdd", layout="rs:4+2", disks="hdd")
    console.confirm("Save", layout="rs:2+1")
    console.wait_text("rs:2+1", "[data-key=STANDARD_IA]")
    assert [(each["layout"], each["disks"]) for each in cluster.status()["classes"]][1:] == [
        ("rs:2+1", "hdd")]
    console.press("Reset STANDARD_IA")
    console.confirm("Reset")
    console.wait_gone("STANDARD_IA")

    console.press("Invite a node")
    console.refused("Invite", "storectl node add", zone="z4")
