"""What `make install` and `make deb` put in place, and the install guide as it is written."""

import contextlib
import os
import pathlib
import re
import shutil
import subprocess

import pytest

from harness import BIN, ROOT, Load, run, storectl, wait_until
from harness.paths import can_make_paths
from harness.zones import GATEWAYS, made_zones

needs_namespaces = pytest.mark.skipif(not can_make_paths(), reason="namespaces need root")

# On the admin host, these two lead to the other machines of deploy/zones.
REMOTE_SHELL = r"""
ssh() { "$ZONES" run "$LAB" "${1#root@}" sh -c "${*:2}" </dev/null; }
scp() {
    [ "$1" != -r ] || shift
    local host=${2%%:*}
    cp -Rp "$1" "$LAB/machines/${host#root@}/root/${2#*:}"
}
"""


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    root = tmp_path_factory.mktemp("staged")
    run(ROOT / "deploy/install-tree", BIN,
        env={"PATH": os.defpath, "DESTDIR": str(root), "PREFIX": "/opt/store"})
    return root / "opt/store"


def test_the_units_name_the_prefix_and_are_hardened(prefix):
    units = sorted((prefix / "lib/systemd/system").glob("*.service"))
    assert len(units) == 8
    assert "ExecStart=/opt/store/bin/stripestore-gateway " in units[2].read_text()
    assert (prefix / "bin/stripestore-gateway").exists()
    assert (prefix / "lib/stripestore/nbdkit-stripestore-plugin.so").exists()
    for unit in units:
        # The threshold is the exposure, out of 100; a unit with only User= has 90.
        checked = run("systemd-analyze", "security", "--offline=true", "--threshold=25", unit)
        assert "Unknown" not in checked.stderr and "Failed to parse" not in checked.stderr


def test_the_manual_page_has_every_command_and_formats_cleanly(prefix):
    commands = re.findall(r"^  ([a-z]+(?: [a-z-]+)?) ", storectl("--help").stdout, re.MULTILINE)
    shown = {}
    for page in prefix.glob("share/man/man?/*"):
        result = run("groff", "-man", "-ww", "-Tascii", "-P-cbou", page)
        assert result.stderr == ""
        shown[page.name] = result.stdout
    assert len(shown) == 7 and len(commands) > 40
    assert all(f"\n   {command}" in shown["storectl.1"] for command in commands)
    assert "--nodes-per-zone N" in shown["storectl.1"]


@pytest.mark.parametrize("typed, offered", [
    ("cert", "certificate"),
    ("certificate ''", "list renew"),
    ("dev up /tmp/x --no", "--node-netns --nodes-per-zone"),
    ("paths --", "--help --json"),
    ("paths add n1 --l", "--local"),
    ("put ''", ""),
    ("'$(false)' -", "--help"),
])
def test_completion(prefix, typed, offered):
    script = f"""source "$0"; COMP_WORDS=(storectl {typed}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
                 _storectl; echo "${{COMPREPLY[@]}}" """
    result = run("bash", "-c", script, prefix / "share/bash-completion/completions/storectl")
    assert (result.stdout.strip(), result.stderr) == (offered, "")


def guide():
    """{heading: its commands}"""
    sections = (ROOT / "docs/guides/install.md").read_text().split("\n## ")[1:]
    return {section.partition("\n")[0]: "".join(re.findall(r"```sh\n(.*?)```", section, re.DOTALL))
            for section in sections}


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    """Built from a clone of HEAD, which is then removed. $STRIPESTORE_DEB names one to use."""
    if "STRIPESTORE_DEB" in os.environ:
        return pathlib.Path(os.environ["STRIPESTORE_DEB"])
    folder = tmp_path_factory.mktemp("package")
    run("bash", "-ec", guide()["Build the package"], cwd=folder, timeout=3600,
        env={**os.environ, "URL": ROOT.as_uri()})
    built, = folder.iterdir()
    return built


@pytest.mark.long
@needs_namespaces
def test_an_ordinary_user_runs_a_cluster_from_the_package(package):
    with made_zones("blank") as zones:
        shutil.copy(package, zones.files("a2") / "root/package.deb")
        zones.run("a2", "apt-get", "install", "-y", "./package.deb")
        zones.run("a2", "install", "-d", "-o", "nobody", "/srv/home")
        session = """cd /srv/home; storectl dev up cluster >&2; . cluster/env
                     storectl bucket create first >&2
                     echo hello | storectl put - first/greeting >&2
                     storectl get first/greeting -; storectl dev down cluster >&2"""
        assert zones.run("a2", "setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups",
                         "bash", "-ec", session).stdout == "hello\n"

        for program in ("storectl", "stripestore-gateway", "stripestore-storaged"):
            linked = run("readelf", "-dlW", "--dyn-syms", zones.files("a2") / "usr/bin" / program)
            for mark in ("BIND_NOW", "PIE", "GNU_RELRO", "__stack_chk_fail", "printf_chk"):
                assert mark in linked.stdout


class Shell:
    """One bash on the admin host, which stops at the first command that fails."""

    def __init__(self, zones, stack):
        self.log = zones.dir / "guide.log"
        command = [ROOT / "deploy/zones", "run", zones.dir, "admin", "env", f"LAB={zones.dir}",
                   f"ZONES={ROOT}/deploy/zones", "DEBIAN_FRONTEND=noninteractive",
                   "timeout", "900", "bash", "-e"]
        self.bash = stack.enter_context(subprocess.Popen(
            command, text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        self.type(REMOTE_SHELL)

    def type(self, commands):
        self.bash.stdin.write(f"{{\n{commands}}} </dev/null &>{self.log}\necho done\n")
        self.bash.stdin.flush()
        assert self.bash.stdout.readline() == "done\n", self.log.read_text()[-3000:]
        return self.log.read_text()


@pytest.mark.long
@needs_namespaces
def test_the_install_guide_gives_a_working_cluster(package):
    """Every command as written, but ssh, scp and systemctl are stand-ins."""
    sections = guide()
    del sections["Build the package"]
    with made_zones("blank") as zones, contextlib.ExitStack() as stack:
        shell = Shell(zones, stack)
        home = zones.files("admin") / "root"

        def follow(heading):
            return shell.type(sections.pop(heading))

        def running():
            return {host: zones.run(host, "sh", "-c", "cat /run/lab/*.main").stdout
                    for host in ("a1", "a2", "b1", "c1")}

        shutil.copy(package, home)
        follow("Install it")
        follow("Describe the cluster")
        follow("Start the hosts")
        follow("Use it")
        assert (home / "copy.conf").read_text() == (home / "cluster.conf").read_text()
        zones.wait_whole()
        check_secrets_are_kept_apart(zones)

        zones.script("add", "c3", "c", "10.0.3.13")
        with Load(zones.s3(), "first", pause=0.05) as load:  # through the balancer, with no retries
            before = running()
            follow("Renew the certificates")
            check_new_certificates_are_served(zones)
            assert running() == before

            follow("Add a host, or change a setting")
            assert len(zones.status()["nodes"]) == 7

            follow("Upgrade, or restart")
            assert all(pids != before[host] for host, pids in running().items())
            load.wait_for(20)

        zones.script("add", "a1", "a", "10.0.1.11")
        shutil.copy(package, zones.files("a1") / "root/package.deb")
        zones.run("a1", "apt-get", "install", "-y", "./package.deb")
        follow("Replace a host that is lost")
        zones.wait_whole()
        load.verify(zones.s3(GATEWAYS["a"]))
        assert not sections


def check_secrets_are_kept_apart(zones):
    def can_read(user, path):
        return zones.run("a1", "setpriv", f"--reuid={user}", f"--regid={user}", "--init-groups",
                         "test", "-r", f"/etc/stripestore/{path}", expect=None).returncode == 0

    owners = {"stripestore": "keys/master.key", "stripestore-node": "config/storaged/tls.key",
              "postgres": "patroni/tls.key", "etcd": "etcd/tls.key"}
    for user, own in owners.items():
        assert [path for path in owners.values() if can_read(user, path)] == [own]

    shutil.copytree(zones.files("admin") / "root/site/hosts/b2", zones.files("a2") / "root/b2")
    assert "but b2 is for b2 of" in zones.run("a2", "stripestore-setup", "b2", expect=1).stderr


def check_new_certificates_are_served(zones):
    def served(port, *options):
        return zones.run("admin", "openssl", "s_client", "-connect", f"10.0.1.11:{port}", *options,
                         "-cert", "site/config/database-b1/tls.crt",
                         "-key", "site/config/database-b1/tls.key", expect=None).stdout

    for path, *server in [("gateway-a1/https.crt", 9443), ("a1/tls.crt", 7000),
                          ("database-a1/tls.crt", 2379), ("database-a1/tls.crt", 8008),
                          ("database-a1/tls.crt", 5432, "-starttls", "postgres")]:
        renewed = (zones.files("admin") / "root/site/config" / path).read_text()
        wait_until(lambda: renewed in served(*server), f"{path} on {server}")


@pytest.mark.long
@needs_namespaces
def test_a_cluster_file_of_host_names_gives_a_cluster_that_fails_over():
    example = (ROOT / "deploy/cluster.conf").read_text()
    named, count = re.subn(r"(\[host (\w+)\]\nzone = \w+\naddress = ).*", r"\1\2", example)
    hosts = re.findall(r"\[host (\w+)\]", example)
    assert count == len(hosts)
    with made_zones("blank") as zones:
        for host in ["admin", *hosts]:
            zones.run(host, "env", "PREFIX=/usr/local", "UNITDIR=",
                      ROOT / "deploy/install-tree", BIN)
        (zones.files("admin") / "root/named.conf").write_text(named)
        zones.run("admin", "storectl", "init", "site", "--cluster", "named.conf")
        for host in hosts:
            shutil.copytree(zones.files("admin") / "root/site/hosts" / host,
                            zones.files(host) / "root" / host)
            zones.run(host, "stripestore-setup", "--format", host)
        zones.run("admin", "storectl", "catalog", "create")
        zones.wait_whole()

        def through_balancer(*command):
            return zones.run("admin", "env", "AWS_ENDPOINT_URL=https://front",
                             "STRIPESTORE_ENDPOINTS=", "storectl", *command, expect=None)

        zones.run("admin", "storectl", "bucket", "create", "first")
        leader, = (host for host, role in zones.members().items() if role == "Leader")
        zones.script("kill", leader[0])
        wait_until(lambda: through_balancer("put", "named.conf", "first/").returncode == 0,
                   "a write after the failover", timeout=180)
        assert through_balancer("get", "first/named.conf", "-").stdout == named
