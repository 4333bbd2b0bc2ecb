"""Every command that `storectl status` or the console suggests is run by a test here.

The first test reads the suggestions from the source, with * for each value. To cover a new one,
name it in a test's @runs, and have that test follow it."""

import fnmatch
import functools
import re
import shlex
import shutil
import subprocess

import pytest

from console_support import keep_versions
from harness import BIN, KIB, MIB, ROOT, postgres, run, storectl, wait_until
from harness.webhook import Webhook, notify, queue
from healing import STILL, Objects, disk_of, wait_healthy
from recovery_support import begin_upload, lose_catalog
from replication_support import SMALL as ONE_NODE
from replication_support import add_remote

SMALL = {"nodes_per_zone": 1, "layout": "rs:2+1"}
PROGRAM = r"(?:storectl|systemctl) "

# These need systemd, so a test checks only that their units exist.
UNITS = {"systemctl start stripestore-*", "systemctl start stripestore-server"}
COVERED = set(UNITS)


def c_strings(file):
    code = re.sub(r"/\*.*?\*/|#include.*?\n", "", file.read_text(), flags=re.S)
    runs_of_strings = re.findall(r'(?:"(?:[^"\\\n]|\\.)*"\s*)+', code)
    return ["".join(re.findall(r'"((?:[^"\\]|\\.)*)"', each)).replace('\\"', '"')
            for each in runs_of_strings]


def suggested_by_status():
    """A command is a whole string, or stands between backticks. In storectl it ends its string."""
    for file in ROOT.glob("gateway/admin/health/*.c"):
        for text in c_strings(file):
            text = re.sub(r"%l*[sdu]", "*", text)
            found = [text] if re.match(PROGRAM, text) else re.findall(f"`({PROGRAM}.*?)`", text)
            assert len(found) == len(re.findall(PROGRAM, text)), f"{file} hides a command: {text}"
            yield from found
    for text in c_strings(ROOT / "storectl/commands/status.c"):
        yield from re.findall(f"{PROGRAM}.*", text)


def suggested_by_console():
    """A command is a whole string."""
    for file in ROOT.glob("gateway/console/web/**/*.js"):
        code = re.sub(r"/\*.*?\*/|^\s*//.*?$", "", file.read_text(), flags=re.S | re.M)
        found = re.findall(f'["`]({PROGRAM}[^"`]*)["`]', code)
        assert len(found) == len(re.findall(PROGRAM, code)), f"{file} hides a command"
        yield from (re.sub(r"\$\{.*?\}", "*", each) for each in found)


def runs(*suggestions):
    def decorate(test):
        COVERED.update(suggestions)
        test.suggestions = set(suggestions)
        return test

    return decorate


class Operator:
    """Pastes commands into a shell. A keyword gives the value of a word in capitals."""

    def __init__(self):
        self.followed = set()

    def spell(self, suggestion, command, **words):
        assert fnmatch.fnmatchcase(command, suggestion)
        self.followed.add(suggestion)
        for word, value in words.items():
            command = re.sub(rf"\b{word}\b", shlex.quote(str(value)), command)
        return command

    def paste(self, env, suggestion, command=None, **words):
        return run("sh", "-c", f"PATH={BIN}:$PATH; "
                   + self.spell(suggestion, command or suggestion, **words), env=env).stdout

    def follow(self, cluster, suggestion, first=lambda: None, **words):
        """Waits until status suggests it, does `first`, and runs it as it stood there."""
        def matching(status):
            return [command for each in status["problems"]
                    for command in [each["command"], *re.findall("`(.*?)`", each["remedy"])]
                    if fnmatch.fnmatchcase(command, suggestion)]

        command = matching(cluster.wait_status(matching))[0]
        first()
        return self.paste(cluster.env, suggestion, command, **words)


@pytest.fixture
def operator(request):
    made = Operator()
    yield made
    assert made.followed == request.function.suggestions


def test_each_suggestion_has_a_test():
    assert {*suggested_by_status(), *suggested_by_console()} == COVERED


def test_each_suggested_unit_exists():
    source = (ROOT / "gateway/admin/health/problems.c").read_text()
    programs = {"server", *re.findall(r'start_command\(findings, "(\w+)"', source)}
    assert len(programs) == 3
    for program in programs:
        assert (ROOT / f"deploy/systemd/stripestore-{program}.service").exists()


def test_each_command_in_a_daemon_s_message_exists():
    """The console shows these messages too."""
    named = {command for top in ("gateway", "storaged", "repaird")
             for file in (ROOT / top).rglob("*.c") for text in c_strings(file)
             for command in re.findall(r"(?:`|[Ss]ee |[Rr]un: )storectl ([a-z][a-z -]*)", text)}
    assert "key list" in named
    for command in named:
        storectl(*command.partition(" -")[0].split(), "--help")


PLAIN = ("storectl status", "storectl disk list", "storectl paths", "storectl encryption list",
         "storectl certificate list", "storectl certificate renew", "storectl recover --help",
         "storectl plan", "storectl repair --wait", "storectl scrub --wait",
         "storectl scrub --deep --wait", "storectl rebalance --wait", "storectl compact --wait",
         "storectl compact", "storectl node list")


@pytest.mark.long
@runs(*PLAIN)
def test_commands_without_values(make_cluster, operator):
    cluster = make_cluster(**SMALL, settings={"collect.grace": "0s"})
    objects = Objects(cluster, [KIB])
    for command in PLAIN:
        assert operator.paste(cluster.env, command)
    objects.verify()


@runs("storectl disk replace *", "storectl disk add * *")
def test_the_advice_for_a_blank_disk(make_cluster, operator):
    cluster = make_cluster(**SMALL)
    objects = Objects(cluster, [MIB])
    disk, = cluster.disks("z1n1")
    extra = disk.parent / "it's new"
    cluster.kill("z1n1")
    shutil.rmtree(disk)
    for blank in disk, extra:
        blank.mkdir()
    with open(cluster.config_file("z1n1"), "a") as config:
        config.write(f"\n[node]\ndisk = {extra}\n")
    cluster.start("z1n1")

    problems = cluster.wait_status(lambda status: len(status["problems"]) >= 2)["problems"]
    assert not [each for each in problems if "storectl disk" in each["problem"]]
    operator.follow(cluster, "storectl disk replace *")
    operator.follow(cluster, "storectl disk add * *")
    wait_healthy(cluster)
    assert [each["path"] for each in cluster.json("disk", "list") if each["node"] == "z1n1"] == [
        str(disk), str(extra)]
    objects.verify_without("z2")


@pytest.mark.long
@runs('storectl dev start "$STRIPESTORE_DIR" *', "storectl status --lost", "storectl node remove *",
      "storectl disk add NODE PATH")
def test_daemons_that_are_down(cluster, operator, tmp_path):
    start = 'storectl dev start "$STRIPESTORE_DIR" *'
    objects = Objects(cluster, [MIB])
    for name in "z2", "z1n1", "repaird":
        cluster.kill(name)
        operator.follow(cluster, start)
        wait_healthy(cluster)

    cluster.kill("z1", "z2", "z3n1")
    assert objects.bucket in operator.follow(cluster, "storectl status --lost")
    operator.follow(cluster, "storectl disk add NODE PATH", NODE="z3n2", PATH=tmp_path / "disk")
    cluster.start("z2", "z3n1", "z1n2")
    cluster.wait_status(lambda status: status["can_lose"]["nodes"] > 0)
    operator.follow(cluster, "storectl node remove *")
    assert "z1n1" not in [node["name"] for node in cluster.json("node", "list")]
    objects.verify()


@pytest.mark.long
@runs("storectl disk add * PATH", "storectl disk replace * PATH", "storectl disk label DISK *",
      "storectl encryption retire *")
def test_disks_and_keys_that_need_attention(make_cluster, operator, tmp_path):
    cluster = make_cluster(**SMALL, settings={**STILL, "collect.grace": "0s"})
    objects = Objects(cluster, [MIB])
    for disk in 1, 2, 3:
        cluster.storectl("disk", "label", disk, "hdd")
    cluster.storectl("class", "set", "GLACIER", "--disks", "hdd")
    cluster.storectl("disk", "unlabel", 3)
    operator.follow(cluster, "storectl disk label DISK *", DISK=3)
    wait_healthy(cluster)

    cluster.storectl("encryption", "rotate")
    cluster.request("POST", "/_admin/encryption/retire", body=b'{"version": 1}')
    operator.follow(cluster, "storectl encryption retire *")
    wait_healthy(cluster)

    # A full or hung disk takes a file system of its own: see faults/test_sick_disks.py.
    disk = disk_of(cluster, "z2n1")["id"]
    for suggestion, value, name in [("storectl disk replace * PATH", disk, "blank"),
                                    ("storectl disk add * PATH", "z1n1", "more")]:
        operator.paste(cluster.env, suggestion, suggestion.replace("*", str(value)),
                       PATH=tmp_path / name)
        assert str(tmp_path / name) in [each["path"] for each in cluster.json("disk", "list")]
    objects.verify()


@pytest.mark.long
@runs("storectl catalog accept", "storectl recover")
def test_a_catalog_that_is_too_old(make_cluster, operator, tmp_path):
    cluster = make_cluster(**SMALL)
    objects = Objects(cluster, [KIB])
    cluster.catalog.back_up(tmp_path / "old")
    for _ in range(3):
        cluster.bucket()
        objects.add([KIB])
    cluster.catalog.restore_in_place(tmp_path / "old")

    def start_only_nodes():
        lose_catalog(cluster)
        cluster.start(*cluster.zones)

    operator.follow(cluster, "storectl recover", start_only_nodes)
    cluster.up()
    objects.verify()

    cluster.wait_journaled()
    cluster.catalog.back_up(tmp_path / "later")
    Objects(cluster, [KIB] * 3)
    cluster.catalog.restore_in_place(tmp_path / "later")
    operator.follow(cluster, "storectl catalog accept")
    wait_until(lambda: cluster.request("PUT", f"/{objects.bucket}/new").status == 200, "a write")


@pytest.mark.long
@runs("storectl target list", "storectl target test *",
      "storectl config set feed.backlog_limit NUMBER")
def test_a_target_that_is_away(make_cluster, operator):
    cluster = make_cluster(**ONE_NODE, settings={"feed.backlog_limit": "1000"})
    s3, bucket = cluster.s3(), cluster.bucket()

    def put(count):
        for number in range(count):
            s3.put_object(Bucket=bucket, Key=str(number))

    with Webhook() as hook:
        name = hook.add_to(cluster)
        notify(s3, bucket, queue(name))
        hook.stop()
        put(300)
        operator.follow(cluster, "storectl config set feed.backlog_limit NUMBER", NUMBER=100)
        put(1)
        assert name in operator.follow(cluster, "storectl target list")
        operator.follow(cluster, "storectl target test *", hook.start)


@pytest.mark.long
@runs("storectl replicate", "storectl replicate * --wait", "storectl replicate * */* --mend")
def test_a_copy_that_is_behind_or_lacks_something(make_cluster, operator):
    here, there = make_cluster(**ONE_NODE), make_cluster(**ONE_NODE)
    bucket = here.bucket()
    add_remote(here, "b", there)
    here.storectl("replicate", bucket, "b/copy", "--wait")
    there.kill("gateway")
    version = here.s3().put_object(Bucket=bucket, Key="a", Body=b"a")["VersionId"]
    assert "b/copy" in operator.paste(here.env, "storectl replicate")
    operator.follow(here, "storectl replicate * --wait", lambda: there.start("gateway"))

    there.s3().delete_object(Bucket="copy", Key="a", VersionId=version)
    here.storectl("replicate", bucket, "b/copy", "--verify", expect=1)
    operator.follow(here, "storectl replicate * */* --mend")
    assert there.s3().get_object(Bucket="copy", Key="a")["VersionId"] == version


@pytest.mark.long
@runs("storectl server DIR DISK --zone * --join *", "storectl node invite --gateway")
def test_an_invitation_from_the_console(make_server, console_of, operator):
    with postgres.Server() as database:
        first, second = make_server("first"), make_server("second")
        first.start("--catalog", postgres.create_database(database.url))
        console = console_of([first.variables["AWS_ENDPOINT_URL"]])
        console.enter(first.key)
        console.visit("hardware")
        console.press("Invite a node")
        console.find("dialog code")
        assert "join1-" in operator.paste(first.variables, "storectl node invite --gateway",
                                          *console.texts("dialog code"))
        console.confirm("Invite", zone="z2")
        console.find(".copyable")
        words = shlex.split(operator.spell("storectl server DIR DISK --zone * --join *",
                                           *console.texts("dialog code"), DISK=second.disks(1)[0]))
        console.confirm("Close")

        second.launch(*words[3:])  # which gives DIR, and keeps it on loopback
        console.wait(lambda: "z2" in console.texts("td"), "the new node")
        assert "used already" in make_server("third").refuse(*words[4:])
        second.stop()
        wait_until(lambda: "systemctl start stripestore-server" in [
            each["command"] for each in first.json("status")["problems"]], "the node to be missed")
        first.stop()


@pytest.mark.long
@runs("storectl volume create */NAME SIZE", "storectl volume serve * --socket PATH",
      "storectl volume snapshot * SNAPSHOT", "storectl volume resize * SIZE",
      "storectl volume clone * */NAME", "storectl volume delete *")
def test_the_commands_for_volumes(console, shared_cluster, bucket, operator, tmp_path):
    def offered(subject, suggestion):
        console.reload()
        if subject:
            console.press(f"Commands {bucket}/{subject}")
            console.find("dialog code")
        return fnmatch.filter(console.texts(".copyable code"), suggestion)[0]

    def follow(subject, suggestion, **words):
        operator.paste(shared_cluster.env, suggestion, offered(subject, suggestion), **words)

    console.visit("bucket", bucket=bucket, tab="volumes")
    follow(None, "storectl volume create */NAME SIZE", NAME="db", SIZE="1G")
    serve = "storectl volume serve * --socket PATH"
    command = operator.spell(serve, offered("db", serve), PATH=tmp_path / "socket")
    with subprocess.Popen([BIN / "storectl", *shlex.split(command)[1:]],
                          env=shared_cluster.env) as server:
        try:
            wait_until((tmp_path / "socket").exists, "the volume to be served")
            console.reload()
            assert "opened" in console.text("table")
        finally:
            server.terminate()

    follow("db", "storectl volume snapshot * SNAPSHOT", SNAPSHOT="monday")
    follow("db", "storectl volume resize * SIZE", SIZE="2G")
    follow("db@monday", "storectl volume clone * */NAME", NAME="test")
    console.reload()
    assert f"A clone of {bucket}/db@monday" in console.text() and "2 GiB" in console.text()
    for subject in "test", "db@monday", "db":
        follow(subject, "storectl volume delete *")
    console.reload()
    assert "No volumes" in console.text()


@pytest.mark.long
@runs("storectl cp * * --version *", "storectl cp * * --storage-class CLASS")
def test_the_commands_for_an_object_that_is_too_large_to_copy(make_cluster, console_of, operator):
    def follow(control, suggestion, **words):
        console.press(control)
        console.wait_text("up to 5 GiB", "dialog")
        operator.paste(cluster.env, suggestion, *console.texts("dialog code"), **words)
        console.confirm("Close")

    cluster = make_cluster(**ONE_NODE, gateways=2)
    s3, bucket, key = cluster.s3(), cluster.bucket(), "it's $HOME é *"
    cluster.storectl("bucket", "set-compression", bucket, "zstd")  # so that it takes no room
    keep_versions(s3, bucket)
    s3.put_object(Bucket=bucket, Key="part", Body=bytes(257 * MIB))
    upload = begin_upload(s3, bucket, key)
    copy = functools.partial(s3.upload_part_copy, **upload, CopySource=f"{bucket}/part")
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [
        {"PartNumber": number, "ETag": copy(PartNumber=number)["CopyPartResult"]["ETag"]}
        for number in range(1, 21)]})
    s3.put_object(Bucket=bucket, Key=key, Body="small")

    console = console_of(cluster)
    console.enter(cluster.key)
    console.visit("objects", bucket=bucket, versions="yes")
    follow(f"Bring back {key}", "storectl cp * * --version *")
    console.visit("object", bucket=bucket, key=key)
    follow("STANDARD (change the class)", "storectl cp * * --storage-class CLASS",
           CLASS="GLACIER_IR")
    latest = s3.head_object(Bucket=bucket, Key=key)
    assert (latest["ContentLength"], latest["StorageClass"]) == (20 * 257 * MIB, "GLACIER_IR")
