"""`storectl init --cluster`, and what each host is given. No daemon runs here."""

import configparser
import json
import re
import time

import pytest

from harness import ROOT, run, storectl

EXAMPLE = (ROOT / "deploy" / "cluster.conf").read_text()


def init(directory, text, encoding="utf-8", **options):
    (directory / "mine.conf").write_bytes(text.encode(encoding))
    return storectl("init", directory / "site", "--cluster", directory / "mine.conf", **options)


@pytest.fixture
def site(tmp_path):
    init(tmp_path, EXAMPLE)
    return tmp_path / "site"


def files_of(folder):
    return {str(path.relative_to(folder)): path.read_text()
            for path in folder.rglob("*") if path.is_file()}


def config_of(site, host, daemon):
    config = configparser.ConfigParser(strict=False, interpolation=None)
    config.read(site / "hosts" / host / "config" / daemon / "stripestore.conf")
    return config


def edit(site, old, new):
    assert old in EXAMPLE
    (site / "cluster.conf").write_text(EXAMPLE.replace(old, new, 1))


def test_no_host_gets_a_secret_that_it_does_not_need(site):
    secrets = {name: text for name, text in files_of(site).items()
               if "PRIVATE KEY" in text and not name.startswith("hosts/")}
    secrets["master"] = re.search("[0-9a-f]{64}", (site / "keys/master.key").read_text())[0]
    secrets["password"] = (site / "keys/catalog.pgpass").read_text().split(":")[-1].strip()
    secrets["admin"] = re.search("SECRET_ACCESS_KEY=(.*)", (site / "env").read_text())[1]
    assert {"ca/ca.key", "ca/database-ca.key"} < set(secrets)

    def given_to(host):
        everything = "".join(files_of(site / "hosts" / host).values())
        return {name for name, secret in secrets.items() if secret in everything}

    assert given_to("front") == set()
    assert given_to("a2") == {"config/a2/tls.key"}
    assert given_to("b1") == {
        "master", "password", "config/b1/tls.key", "config/gateway-b1/tls.key",
        "config/gateway-b1/https.key", "config/repaird-b1/tls.key", "config/database-b1/tls.key"}
    assert (site / "hosts").stat().st_mode & 0o077 == 0


def test_a_gateways_certificate_does_not_open_the_database(site):
    def verify(name):
        return run("openssl", "verify", "-purpose", "sslclient", "-CAfile",
                   site / "hosts/a1/etcd/ca.crt", site / "config" / name / "tls.crt",
                   expect=None).returncode

    assert verify("database-b1") == 0
    assert verify("gateway-b1") != 0


@pytest.mark.parametrize("old, new, complaint", [
    ("zone = a\n", "", "mine.conf:7: the host a1 has no zone"),
    ("zone = a\n", "zone = a\nzone = b\n", ":9: zone: already set on line 8"),
    ("zone = b\n", "zone = A\n", "differs only in case"),
    ("zone = b\n", "zone = a\n", "b1 runs the database in the same zone as a1"),
    ("[host a2]", "[host A1]", ":13: the host a1 is already on line 7"),
    ("[host a2]", "[host a/../b]", "is not 1 to 48 letters"),
    ("[host a2]", "[host gateway2]", "kept for the other daemons"),
    ("[host a2]", "[hots a2]", "[hots a2] is not [cluster] or [host NAME]"),
    ("[host a2]", "[host empty]\n[host a2]", "the host empty has no zone"),
    ("[host front]", "[cluster]", "[cluster] comes once"),
    ("10.0.1.12", "10.0.1.11", "a2 would listen on 10.0.1.11:7000, as a1 already does"),
    ("10.0.1.12", "10.0.1.12:7000", "without a port"),
    ("10.0.1.12", "0.0.0.0", "is not an IP address of the host"),
    ("10.0.1.12", "10.0.1.256", "is not an IP address of the host"),
    ("10.0.1.12", "a2.example.com:7000", "without a port"),
    ("10.0.1.12", "a2.example.com A2.example.com", "a2.example.com comes twice"),
    ("10.0.1.12", " ".join(f"10.9.0.{n}" for n in range(1, 18)), "a2 has too many addresses"),
    ("/srv/disk1", "/srv/disk1, /srv/disk2", "give each disk a line"),
    ("/srv/disk1", "/srv/disk1\ndisk = /srv/disk1/", "/srv/disk1 comes twice"),
    ("/srv/disk1", "/", "no full path"),
    ("/srv/disk1", "/srv/disk1,label=hdd", "write a disk's label as"),
    ("/srv/disk1", "/srv/disk1 Label = hdd", "write a disk's label as"),
    ("/srv/disk1", "/srv/disk1 label=", "label"),
    ("/srv/disk1", "/srv/disk1 label=slow disks", "label"),
    ("repaird database", "repaird", "two hosts run the database"),
    ("run = balancer", "run = proxy", "'proxy' is not gateway"),
    ("run = balancer", "colour = red", "colour: no such key"),
    ("run = balancer", "layout = rs:2+1", "layout: it belongs under [cluster]"),
    ("rs:4+2", "rs:4+2\ncatalog = postgresql://db/x", "so no host may run the database"),
    ("rs:4+2", "rs:4+2\nnode_port = 70000", "node_port: '70000' is not a port"),
    ("rs:4+2", "rs:4+2\nrepair.rate = fast", "repair.rate"),
    ("rs:4+2", "rs:4+2\ntls.key = /key", "follows from the file's other keys"),
    ("rs:4+2", "rs:8+4", "rs:8+4"),
    ("s3.example.com", "https://s3.example.com", "is no host name"),
])
def test_a_mistake_is_named_and_nothing_is_written(tmp_path, old, new, complaint):
    assert complaint in init(tmp_path, EXAMPLE.replace(old, new, 1), expect=1).stderr
    assert not (tmp_path / "site").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_and_settings_for_one_host(tmp_path, encoding):
    text = EXAMPLE.partition("\n\n")[2].replace("[host b1]", "[ Host  b1 ]\ngateway.memory=2G ; !")
    text = text.replace("rs:4+2", "rs:4+2\ngateway.memory = 1G\nrepaird_metrics_port = 9102")
    text = text.replace("address = 10.0.3.12", "  Address = 10.0.3.12, FD00::0:3")
    init(tmp_path, text.replace("\n", "\r\n"), encoding)

    site = tmp_path / "site"
    assert config_of(site, "a1", "gateway")["gateway"]["memory"] == "1G"
    assert config_of(site, "b1", "gateway")["gateway"]["memory"] == "2G"
    assert config_of(site, "b1", "repaird")["metrics"]["listen"] == "10.0.2.11:9102"
    assert "metrics" not in config_of(site, "b1", "gateway")
    node = (site / "hosts/c2/config/storaged/stripestore.conf").read_text()
    assert re.findall("listen = (.*)", node) == ["10.0.3.12:7000", "[fd00::3]:7000"]


def test_a_site_is_not_overwritten(site):
    before = files_of(site)
    assert "not overwritten" in init(site.parent, EXAMPLE, expect=1).stderr
    storectl("init", site, "--cluster", site / "cluster.conf", expect=1)
    assert files_of(site) == before


def test_writing_the_hosts_again_changes_only_what_the_file_does(site):
    before = files_of(site / "hosts")

    def changes():
        storectl("hosts", "write", "--dir", site)
        return {name for name, text in files_of(site / "hosts").items() if before.get(name) != text}

    assert changes() == set()
    edit(site, "[host a2]", "[host a2]\nnode.memory = 1G")
    assert changes() == {"a2/config/storaged/stripestore.conf"}
    edit(site, "s3.example.com", "s3.example.com *.s3.example.com")
    assert changes() == {f"{host}/config/gateway/https.{ending}"
                         for host in ("a1", "b1", "c1") for ending in ("crt", "key")}


def test_an_edited_env_is_read_as_a_shell_would_or_refused(site):
    env = site / "env"
    written = env.read_text()
    for ending in (" \n", "\t# a note\n", "\r\n"):
        env.write_text(written.replace("\n", ending))
        storectl("hosts", "write", "--dir", site)
        assert env.read_bytes() == written.encode()
    for value in ("$SECRET", "`secret`", "two words", '"quoted"'):
        edited = re.sub("(?<=SECRET_ACCESS_KEY=).*", value, written)
        env.write_text(edited)
        assert "in single quotes" in storectl("hosts", "write", "--dir", site, expect=1).stderr
        assert env.read_text() == edited


@pytest.mark.parametrize("old, new, complaint", [
    ("[host a2]\nzone = a", "[host a2]\nzone = b", "cannot move to b"),
    ("10.0.1.11", "10.0.1.21", "the hosts that run the database cannot change"),
])
def test_a_change_that_the_cluster_cannot_follow_is_refused(site, old, new, complaint):
    edit(site, old, new)
    before = files_of(site)
    assert complaint in storectl("hosts", "write", "--dir", site, expect=1).stderr
    assert files_of(site) == before


def test_renewal_reaches_the_hosts_folders(site):
    before = files_of(site / "hosts")
    renewed = storectl("certificate", "renew", "--dir", site, "--days", "29", "--json")
    days_left = [round((row["expires_ms"] / 1000 - time.time()) / 86400)
                 for row in json.loads(renewed.stdout)]
    assert days_left == [29] * (6 + 3 * 4)
    changed = {name for name, text in files_of(site / "hosts").items() if before[name] != text}
    assert changed == {name for name in before if re.search(r"/(tls|https)\.(crt|key)$", name)}
    run("openssl", "verify", "-purpose", "sslserver", "-verify_ip", "10.0.1.11", "-CAfile",
        site / "keys/catalog-ca.crt", site / "hosts/a1/patroni/tls.crt")
    assert "no certificate of 'z9'" in storectl("certificate", "renew", "z9", "--dir", site,
                                                expect=1).stderr


def test_websites_get_a_port_of_their_own(tmp_path):
    init(tmp_path, EXAMPLE.replace(
        "[cluster]\n", "[cluster]\nwebsite_port = 8080\nbalancer_website_port = 81\n"))
    gateway = config_of(tmp_path / "site", "b1", "gateway")["gateway"]
    address = gateway["website_listen"]
    assert address == gateway["listen_https"].replace(":9443", ":8080")

    balancer = tmp_path / "site/hosts/front/balancer/haproxy.cfg"
    run("/usr/sbin/haproxy", "-c", "-f", balancer)
    websites = balancer.read_text().split("listen websites\n")[1]
    assert re.match(r" +bind \S+:81\n", websites)
    assert f"server b1 {address} port 9443 check-ssl" in websites
