"""Remotes: what `storectl remote` takes and refuses, and that a secret never comes back."""

import json

import pytest

from harness import unique_name

SECRET = "a-secret-that-must-never-show"
KEY = ("--access-key", "REMOTEKEY", "--secret-key", "-")


def test_a_remote_is_added_changed_and_removed_without_showing_its_secret(shared_cluster):
    cluster, name = shared_cluster, unique_name("site")

    def listed():
        return [each for each in cluster.json("remote", "list") if each["name"] == name]

    shown = [cluster.storectl("remote", "add", name, "https://localhost:1/", *KEY, "--region",
                              "eu-west-1", "--ca", cluster.ca_file, "--json", input=SECRET + "\n"),
             cluster.storectl("remote", "add", name, "https://localhost:1", *KEY, input=SECRET,
                              expect=1),
             cluster.storectl("remote", "set", name, "--rate", "2M", "--json"),
             cluster.storectl("remote", "list"),
             cluster.storectl("remote", "list", "--json")]
    assert "already" in shown[1].stderr
    (remote,) = listed()
    assert remote | {"created_at": 0} == {
        "name": name, "url": "https://localhost:1", "region": "eu-west-1", "has_ca": True,
        "access_key": "REMOTEKEY", "bytes_per_s": 2 << 20, "created_at": 0}
    cluster.storectl("remote", "set", name, "--rate", "0")
    assert listed()[0]["bytes_per_s"] == 0
    row, = [row for row in cluster.storectl("remote", "list").stdout.splitlines() if name in row]
    assert row.endswith(" none")

    cluster.storectl("remote", "remove", name)
    assert not listed()
    assert "no remote" in cluster.storectl("remote", "remove", name, expect=1).stderr
    assert SECRET not in "".join(each.stdout + each.stderr for each in shown)
    assert SECRET not in cluster.log("gateway")


@pytest.mark.parametrize("change, cause", [
    ({"name": "a/b"}, "name"),
    ({"url": "ftp://localhost"}, "expected a URL"),
    ({"url": f"https://key:{SECRET}@localhost"}, "only a host"),
    ({"url": "https://localhost/bucket"}, "only a host"),
    ({"url": "https://localhost:99999"}, "expected a URL"),
    ({"region": "eu west"}, "region"),
    ({"access_key": "a\r\nb"}, "access key"),
    ({"secret_key": "short"}, "secret key"),
    ({"ca": "no certificate"}, "PEM"),
    ({"bytes_per_s": -1}, "rate"),
    ({"secret": SECRET}, "secret"),
])
def test_a_bad_remote_is_refused_with_its_cause(shared_cluster, change, cause):
    good = {"name": "refused", "url": "https://localhost:1", "access_key": "KEY",
            "secret_key": SECRET}
    reply = shared_cluster.request("POST", "/_admin/remotes",
                                   body=json.dumps(good | change).encode())
    assert reply.status == 400 and cause in reply.body.decode()
    assert SECRET not in reply.body.decode() + shared_cluster.log("gateway")


def test_there_is_room_for_so_many_remotes(make_cluster):
    cluster = make_cluster(zones=2, nodes_per_zone=1, layout="raid1:2")
    replies = [cluster.request("POST", "/_admin/remotes", body=json.dumps(
        {"name": f"r{number}", "url": "https://localhost:1", "access_key": "KEY",
         "secret_key": SECRET}).encode()) for number in range(101)]
    assert [reply.status < 300 for reply in replies] == [True] * 100 + [False]
    assert b"100" in replies[-1].body
