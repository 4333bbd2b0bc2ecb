"""deploy/stripestore-patroni, against a real etcd. `make test-deploy`."""

import contextlib
import multiprocessing
import runpy
import shutil
import socket
import subprocess

import pytest

from harness import ROOT, wait_until

pytestmark = [pytest.mark.long,
              pytest.mark.skipif(not shutil.which("patroni"), reason="no Patroni")]


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return "127.0.0.1:%d" % listener.getsockname()[1]


@pytest.fixture
def etcd(tmp_path):
    clients, peers = free_address(), f"http://{free_address()}"
    command = ["etcd", "--data-dir", tmp_path / "etcd", "--listen-peer-urls", peers,
               "--initial-advertise-peer-urls", peers, "--initial-cluster", f"default={peers}",
               "--listen-client-urls", f"http://{clients}",
               "--advertise-client-urls", f"http://{clients}"]

    def is_listening():
        with contextlib.suppress(OSError), socket.create_connection(clients.split(":")):
            return True

    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(is_listening, "etcd to listen")
            yield clients
        finally:
            server.kill()


def depose(etcd, successor):
    from patroni.dcs import etcd3
    runpy.run_path(str(ROOT / "deploy/stripestore-patroni"))["mend"]()
    old, new = (etcd3.Etcd3({"host": etcd, "scope": "test", "name": name, "ttl": 60,
                             "loop_wait": 2, "retry_timeout": 10}) for name in ("old", "new"))

    def leader_seen_by(member):
        leader = member.get_cluster(force=True).leader
        return leader and leader.name

    assert old.attempt_to_acquire_leader()
    wait_until(lambda: leader_seen_by(old) == "old")
    assert old.update_leader(None)

    # Its lease lapses, and it does not look again.
    subprocess.run(["etcdctl", "--endpoints", etcd, "lease", "revoke", f"{int(old._lease):x}"],
                   check=True)
    if successor:
        assert new.attempt_to_acquire_leader()
    assert not old.update_leader(None)
    wait_until(lambda: leader_seen_by(new) == ("new" if successor else None))


@pytest.mark.parametrize("successor", [True, False])
def test_a_deposed_primary_does_not_take_the_leader_key_back(etcd, successor):
    """In a process of its own, because Patroni's threads cannot be stopped."""
    process = multiprocessing.Process(target=depose, args=(etcd, successor))
    process.start()
    process.join()
    assert process.exitcode == 0
