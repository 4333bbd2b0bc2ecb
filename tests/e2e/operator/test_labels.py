"""Where disks get their labels when a store is set up, and the plan for its classes."""

import contextlib
import json
import subprocess

import pytest

from harness import BIN, Cluster, storectl, wait_until
from harness.support import unused_address


def labels(store):
    return [disk["label"] for disk in store.json("disk", "list")]


def test_a_server_labels_its_disks_at_each_start(make_server):
    server = make_server()
    first, *others = server.disks(3)
    for complaint, *words in (("none of the disks", "ssd=/elsewhere"),
                              ("only one label", "ssd", "--label", "hdd"),
                              ("--label", "fast disks")):
        assert complaint in server.refuse(first, "--label", *words)

    server.start(first, others[0], "--label", f"ssd={first}/")
    assert labels(server) == ["ssd", ""]
    server.stop()
    server.start(first, *others, "--label", "hdd", "--label", f"nvme={first}")
    assert labels(server) == ["nvme", "hdd", "hdd"]


def test_a_cluster_file_labels_disks_and_an_edit_changes_them(tmp_path):
    site = Cluster(tmp_path / "site")
    with contextlib.ExitStack() as stack:
        node, plain, secure = (unused_address(stack).split(":")[1] for _ in range(3))
        text = (f"[cluster]\nlayout = raid1:2\ncatalog = sqlite:{tmp_path}/catalog.db\n"
                f"[host a]\nzone = a\naddress = 127.0.0.1\nrun = gateway repaird\n"
                f"node_port = {node}\nhttp_port = {plain}\nhttps_port = {secure}\n"
                f"disk = {tmp_path}/one  label=ssd\ndisk = {tmp_path}/label=two\n")
        (tmp_path / "mine.conf").write_text(text)
        storectl("init", site.dir, "--cluster", tmp_path / "mine.conf")
        gateway = stack.enter_context(subprocess.Popen(
            [BIN / "stripestore-gateway", "--config", "stripestore.conf"],
            cwd=site.home("gateway-a"), stderr=subprocess.DEVNULL))
        stack.callback(gateway.terminate)
        wait_until(lambda: site.storectl("disk", "list", expect=None).returncode == 0)
        assert labels(site) == ["ssd", ""]

        (site.dir / "cluster.conf").write_text(text.replace("=two", "=two label=hdd"))
        assert "Disk 2 now has the label hdd" in site.storectl("hosts", "write").stdout
        assert labels(site) == ["ssd", "hdd"]


def test_a_class_is_planned_as_a_cluster_of_its_disks():
    def plan(*words):
        return json.loads(storectl("plan", "--nodes-per-zone", "4", "--json", *words).stdout)

    hot, cold = plan("--class", "STANDARD,disk-size=4TB", "--class",
                     "GLACIER,layout=rs:8+4,disks-per-node=6,disk-size=20TB")["classes"]
    assert (hot["layout"], hot["usable_bytes"]) == ("rs:4+2", 12 * 4 * 10**12 * 4 // 6)
    alone, = plan("rs:8+4", "--disks-per-node", "6", "--disk-size", "20TB")["layouts"]
    for figure in ("usable_bytes", "can_lose", "repair_s", "yearly_risk"):
        assert cold[figure] == alone[figure]


@pytest.mark.parametrize("spec, complaint", [
    ("COLD", "no such storage class"),
    ("GLACIER,colour=red", "'colour' is not layout="),
    ("GLACIER,layout=rs:8+4", "needs 12 disks"),
    ("GLACIER,disk-size=", "is not a size"),
])
def test_a_mistake_in_a_planned_class_is_named(spec, complaint):
    assert complaint in storectl("plan", "--class", spec, expect=2).stderr
