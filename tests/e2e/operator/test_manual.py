"""Runs the manual's commands as they are written."""

import base64
import contextlib
import hmac
import json
import re
import shutil
import subprocess
import time

import pytest

from harness import BIN, MIB, ROOT, Cluster, clean_environment, random_bytes, run, wait_until
from harness.webhook import Webhook

LEFT_OUT = shutil.ignore_patterns(".git", "cluster", "store", "tests", "asan", "mypy",
                                  "node_modules")


def shell_blocks(page):
    blocks = re.findall(r"^```sh\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)
    assert blocks
    return blocks


def run_script(blocks, **options):
    return run("bash", "-euo", "pipefail", "-c", "".join(blocks), **options).stdout


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A copy of the built tree, so that a developer's own ./cluster is left alone."""
    copy = tmp_path_factory.mktemp("checkout") / "stripestore"
    shutil.copytree(ROOT, copy, symlinks=True, ignore=LEFT_OUT)
    yield copy
    shutil.rmtree(copy)


def user_environment():
    """With what keeps the commands on loopback, and off port 9000."""
    environment = {name: value for name, value in clean_environment().items()
                   if not name.startswith(("MAKE", "MFLAGS"))}
    return environment | {"PORT": "0", "STRIPESTORE_GATEWAY_LISTEN": "127.0.0.1:0",
                          "PATH": f"/usr/bin:{environment['PATH']}"}


@pytest.fixture
def follow(checkout):
    """Runs a page's blocks in the checkout, or those that have `word`, and gives their output."""
    yield lambda page, word="": run_script([block for block in shell_blocks(page) if word in block],
                                           cwd=checkout, env=user_environment())
    Cluster(checkout / "cluster").close()
    shutil.rmtree(checkout / "cluster", ignore_errors=True)


def test_the_readmes_server(checkout, follow):
    start, = [block for block in shell_blocks("README.md") if "storectl server" in block]
    *before, last = start.splitlines()
    script = "\n".join([*before, f"exec {last}"])
    with subprocess.Popen(["bash", "-ec", script], cwd=checkout, env=user_environment(),
                          stdin=subprocess.DEVNULL) as server:
        try:
            wait_until(lambda: (checkout / "store/env").exists() or server.poll() is not None,
                       "the server", timeout=300)
            assert (ROOT / "README.md").read_text() in follow("README.md", ". store/env")
        finally:
            server.terminate()
    assert server.returncode == 0


def test_the_readmes_cluster(follow):
    output = follow("README.md", "make run")
    assert (ROOT / "README.md").read_text() in output and "zone z2 is down" in output


def test_the_quick_start(follow):
    output = follow("docs/guides/quickstart.md")
    assert re.findall(r"^health +(\w+)", output, re.MULTILINE) == ["ok", "degraded", "ok"]
    assert "manual/quickstart.md" in output and "PRE manual/" in output


def test_the_example_plan_is_what_storectl_prints(shared_cluster):
    page = (ROOT / "docs/guides/planning.md").read_text()
    command, shown = re.search(r"^\$ storectl (.*?)\n(.*?)^```", page, re.M | re.DOTALL).groups()
    assert shared_cluster.storectl(*command.split()).stdout == shown


def test_events_to_a_webhook(cluster, tmp_path):
    page = (ROOT / "docs/guides/events.md").read_text()
    scope = {"base64": base64, "hmac": hmac, "time": time}
    exec(re.search(r"^```python\n(.*?)^```", page, re.M | re.DOTALL)[1], scope)
    with Webhook() as hook:
        hook.is_signed = lambda headers, body: scope["is_genuine"](
            (tmp_path / "hook.secret").read_bytes().strip(), headers, body)
        environment = cluster.env | {"HOOK_URL": hook.url}
        environment["PATH"] = f"{BIN}:/usr/bin:{environment['PATH']}"
        run_script(shell_blocks("docs/guides/events.md"), cwd=tmp_path, env=environment)

    record, = hook.records
    shown, = json.loads(re.search(r"^```json\n(.*?)^```", page, re.M | re.DOTALL)[1])["Records"]
    shown["s3"]["object"]["sequencer"] = record["s3"]["object"]["sequencer"]
    assert record.keys() == shown.keys() and record["s3"] == shown["s3"]


def test_users_groups_and_roles(make_server, tmp_path):
    server = make_server().start()
    environment = clean_environment() | server.variables
    environment["PATH"] = f"{BIN}:/usr/bin:{environment['PATH']}"
    output = run_script(shell_blocks("docs/guides/users.md"), cwd=tmp_path, env=environment)

    assert re.findall(r"^(Allowed|Denied): ", output, re.MULTILINE) == ["Allowed", "Denied"]
    assert '"UserName": "ben@example.com"' in output
    assert [user["name"] for user in server.json("user", "list")] == [
        "admin", "backup", "ben@example.com"]
    assert server.storectl("get", "reports/public/report.txt", "-").stdout == "final report\n"
    server.storectl("access", "check", "ben@example.com", "s3:PutObject",
                    "reports/home/ben@example.com/notes")


@pytest.mark.long
def test_storage_classes(tmp_path):
    blocks = [block.replace("/tmp/tiers", str(tmp_path / "tiers"))
              for block in shell_blocks("docs/guides/classes.md")]
    environment = user_environment()
    environment["PATH"] = f"{BIN}:{environment['PATH']}"
    with contextlib.closing(Cluster(tmp_path / "tiers")):
        output = run_script([*blocks, "storectl stat archive/README.md --json"], cwd=ROOT,
                            env=environment)
    assert re.search(r"^STANDARD_IA +rs:4\+2 +hdd ", output, re.MULTILINE)
    assert re.search(r"^STANDARD_IA +72 .* rs:8\+4 ", output, re.MULTILINE)
    assert set(re.findall(r'"storage_class": "(\w+)"', output)) == {"STANDARD"}


def test_moving_a_bucket(shared_cluster, cluster):
    key = shared_cluster.create_key()
    old = shared_cluster.s3(key)
    old.create_bucket(Bucket="moving-photos")
    environment = cluster.env | {"OLD_URL": shared_cluster.endpoint(),
                                 "OLD_ACCESS_KEY": key.access_key, "OLD_SECRET_KEY": key.secret_key}
    environment["PATH"] = f"{BIN}:{environment['PATH']}"
    *start, switch = shell_blocks("docs/guides/moving.md")

    old.put_object(Bucket="moving-photos", Key="a b/é", Body=random_bytes(MIB))
    old.put_object(Bucket="moving-photos", Key="gone", Body=b"1")
    run_script(start, env=environment)
    old.delete_object(Bucket="moving-photos", Key="gone")
    old.put_object(Bucket="moving-photos", Key="late", Body=b"2")
    run_script([switch], env=environment)

    moved = cluster.s3().list_objects_v2(Bucket="moving-photos")["Contents"]
    assert [each["Key"] for each in moved] == ["a b/é", "late"]
