"""Clients behind proxies: who the gateway takes them for, and whom it believes. Each party has a
loopback address of its own."""

import base64
import contextlib
import hashlib
import http.client
import json
import re
import socket
import ssl
import struct
import subprocess
import urllib.parse

import pytest

from harness import BIN, Response, run, storectl, wait_until
from harness.managed import managed_cluster
from harness.clients import sign

PROXY = "127.0.0.2"
INSIDER = "127.0.1.5"
OUTSIDER = "127.0.2.5"
INSIDE = ["127.0.1.0/24", "2001:db8::/32"]


def make_site(cluster):
    """The bucket `site` shows `inside` to the networks of INSIDE, and `secure` over HTTPS."""
    s3 = cluster.s3()
    cluster.bucket("site")
    conditions = {"inside": {"IpAddress": {"aws:SourceIp": INSIDE}},
                  "secure": {"Bool": {"aws:SecureTransport": True}},
                  "proxy": {"IpAddress": {"aws:SourceIp": PROXY}}}
    for key in conditions:
        s3.put_object(Bucket="site", Key=key, Body=b"data")
    s3.put_bucket_policy(Bucket="site", Policy=json.dumps({"Statement": [
        {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject",
         "Resource": f"arn:aws:s3:::site/{key}", "Condition": condition}
        for key, condition in conditions.items()]}))


SMALL = {"zones": 1, "nodes_per_zone": 1, "layout": "raid0:1"}


@pytest.fixture(scope="module")
def trusting(tmp_path_factory):
    access_log = tmp_path_factory.mktemp("proxies") / "access.log"
    settings = {"gateway.trusted_proxy": f"{PROXY}/31", "gateway.access_log": access_log,
                "gateway.sse_c_over_http": "off"}
    with managed_cluster(settings=settings, **SMALL) as cluster:
        cluster.up()
        make_site(cluster)
        yield cluster


class Connection:
    """From `source`, with `opening` sent before anything else, TLS included."""

    def __init__(self, cluster, source, opening=b"", https=False, port=None):
        self.url = cluster.endpoint(https=https)
        address = (PROXY, port) if port else ("127.0.0.1", urllib.parse.urlsplit(self.url).port)
        self.socket = socket.create_connection(address, 30, (source, 0))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for piece in [opening] if isinstance(opening, bytes) else opening:
            self.socket.sendall(piece)
        self.context = https and ssl.create_default_context(cafile=cluster.ca_file)

    def ask(self, target, *headers, method="GET", key=None, body=b""):
        """A status of None says that the connection was dropped."""
        if key:
            headers = [*sign(method, self.url + target, key, dict(headers), body).items()]
        else:
            headers = [("Host", "127.0.0.1"), *headers]
        lines = [f"{method} {target} HTTP/1.1", *(f"{name}: {value}" for name, value in headers),
                 f"Content-Length: {len(body)}", "", ""]
        try:
            if self.context and not isinstance(self.socket, ssl.SSLSocket):
                self.socket = self.context.wrap_socket(self.socket, server_hostname="127.0.0.1")
            self.socket.sendall("\r\n".join(lines).encode() + body)
            response = http.client.HTTPResponse(self.socket)
            response.begin()
            return Response(response.status, response.headers, response.read())
        except (ConnectionError, ssl.SSLError):
            return Response(None, None, b"")

    def close(self):
        self.socket.close()


def ask(cluster, source, target, *headers, opening=b"", https=False, port=None, **options):
    with contextlib.closing(Connection(cluster, source, opening, https, port)) as connection:
        return connection.ask(target, *headers, **options)


def version_1(client):
    family, server = ("TCP6", "::1") if ":" in client else ("TCP4", "127.0.0.1")
    return f"PROXY {family} {client} {server} 50000 443\r\n".encode()


def version_2(client, *extensions, command=0x21):
    family, code = (socket.AF_INET6, 0x21) if ":" in client else (socket.AF_INET, 0x11)
    rest = socket.inet_pton(family, client) * 2 + struct.pack(">HH", 50000, 443)
    rest += b"".join(struct.pack(">BH", kind, len(value)) + value for kind, value in extensions)
    return b"\r\n\r\n\0\r\nQUIT\n" + struct.pack(">BBH", command, code, len(rest)) + rest


def forwarded(addresses):
    return "X-Forwarded-For", addresses


@pytest.mark.sanitize
@pytest.mark.parametrize("https", [False, True])
@pytest.mark.parametrize("header", [version_1, version_2])
def test_the_proxy_protocol_is_believed_only_from_a_trusted_proxy(trusting, header, https):
    def status(source, opening, *headers):
        return ask(trusting, source, "/site/inside", *headers, opening=opening, https=https).status

    assert status(PROXY, header(INSIDER)) == 200
    assert status(PROXY, header("2001:db8::7")) == 200
    assert status(PROXY, [bytes([byte]) for byte in header(INSIDER)]) == 200
    assert status(PROXY, header(OUTSIDER)) == 403
    assert status(INSIDER, b"") == 200

    refused = None if https else 400
    assert status(OUTSIDER, header(INSIDER)) == refused
    assert status(PROXY, header(OUTSIDER) + header(INSIDER)) == refused
    for client in (OUTSIDER, PROXY):
        assert status(PROXY, header(client), forwarded(INSIDER)) == 403
    assert "refusing the PROXY header" in trusting.log("gateway")


@pytest.mark.sanitize
def test_a_header_that_names_no_client_or_is_broken(trusting):
    for opening in (b"PROXY UNKNOWN whatever\r\n", version_2(INSIDER, command=0x20)):
        reply = ask(trusting, PROXY, "/site/proxy", forwarded(INSIDER), opening=opening)
        assert reply.status == 200
    line = version_1(INSIDER)
    for opening in (line.replace(b"\r", b""), line.replace(b"TCP4", b"TCP6"),
                    line.replace(b"443", b"65536"), line.replace(b"443", b"443 "),
                    b"PROXY " + b"x" * 200, version_2(INSIDER, command=0x22),
                    version_2(INSIDER, (0x20, b"\1")), version_2(INSIDER, (4, bytes(20000)))):
        assert ask(trusting, PROXY, "/site/proxy", opening=opening).status in (400, None), opening


@pytest.mark.sanitize
@pytest.mark.parametrize("lines, status", [
    ([INSIDER], 200),
    ([f"{INSIDER}:50000"], 200),
    (["[2001:db8::7]:50000"], 200),
    ([f"::ffff:{INSIDER}"], 200),
    ([f"nonsense, {OUTSIDER}, {INSIDER}, 127.0.0.3"], 200),
    ([f"{INSIDER}, {OUTSIDER}"], 403),
    ([INSIDER, OUTSIDER], 403),
    ([], 403),
    ([f"{INSIDER}, unknown"], 400),
    ([f"{INSIDER}, unknown, 127.0.0.3"], 400),
])
def test_the_client_is_the_last_forwarded_address_that_is_no_proxy(trusting, lines, status):
    headers = [forwarded(line) for line in lines]
    assert ask(trusting, PROXY, "/site/inside", *headers).status == status
    assert ask(trusting, OUTSIDER, "/site/inside", *headers).status == 403


def test_requests_that_share_a_proxys_connection_are_told_apart(trusting):
    with contextlib.closing(Connection(trusting, PROXY)) as connection:
        statuses = [connection.ask("/site/inside", *headers).status
                    for headers in ([forwarded(INSIDER)], [], [forwarded(OUTSIDER)])]
    assert statuses == [200, 403, 403]


def test_https_is_what_the_client_used(trusting):
    def is_secure(source, scheme=None, **options):
        headers = [("X-Forwarded-Proto", scheme)] if scheme else []
        status = ask(trusting, source, "/site/secure", *headers, **options).status
        assert status in (200, 403)
        return status == 200

    assert is_secure(PROXY, "https")
    assert is_secure(PROXY, opening=version_1(INSIDER), https=True)
    assert is_secure(PROXY, opening=version_2(INSIDER, (0x20, b"\1\0\0\0\0")))
    assert not is_secure(PROXY, opening=version_2(INSIDER, (0x20, bytes(5))), https=True)
    assert not is_secure(PROXY, "http", https=True)
    assert not is_secure(PROXY, "https, http")
    assert not is_secure(PROXY, "https", opening=version_1(INSIDER))
    assert not is_secure(OUTSIDER, "https")

    customer = "x-amz-server-side-encryption-customer-"
    headers = [("X-Forwarded-Proto", "https"), (customer + "algorithm", "AES256"),
               (customer + "key", base64.b64encode(bytes(32)).decode()),
               (customer + "key-MD5", base64.b64encode(hashlib.md5(bytes(32)).digest()).decode())]
    for source, status in ((PROXY, 200), (OUTSIDER, 400)):
        assert ask(trusting, source, "/site/own-key", *headers, method="PUT",
                   key=trusting.key).status == status


def test_the_logs_name_the_client(trusting):
    reply = ask(trusting, PROXY, "/_admin/keys", method="POST", key=trusting.key,
                body=b'{"user": "ada"}', opening=version_2("2001:db8::7"))
    entry = f"request_id={reply.headers['x-amz-request-id']} client=2001:db8::7 "
    access_log = trusting.settings["gateway.access_log"]
    wait_until(lambda: entry in access_log.read_text(), access_log.read_text)
    assert f"audit admin {entry}" in trusting.log("gateway")


def test_metrics_are_not_served_through_a_proxy(trusting):
    assert ask(trusting, PROXY, "/_metrics").status == 200
    assert ask(trusting, PROXY, "/_metrics", forwarded(INSIDER)).status == 403
    assert ask(trusting, PROXY, "/_metrics", opening=version_1(PROXY)).status == 403


def test_a_proxy_is_an_address_or_a_network(trusting):
    result = run(BIN / "stripestore-gateway", "--config", trusting.config_file("gateway"), "--set",
                 "gateway.trusted_proxy=front.example.com", expect=None)
    assert result.returncode != 0 and "is not an IP address" in result.stderr


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex((PROXY, port)) == 0


@contextlib.contextmanager
def haproxy(config, ports):
    """Yields when each gateway has passed a health check."""
    log = config.with_suffix(".log")
    config.write_text(config.read_text().replace("defaults\n",
                                                 "defaults\n    option log-health-checks\n"))
    command = ["/usr/sbin/haproxy", "-db", "-f", config]
    with open(log, "w") as output, subprocess.Popen(command, stderr=output) as process:
        try:
            wait_until(lambda: log.read_text().count("Layer7 check passed") >= len(ports)
                       and all(map(accepts, ports.values())), log.read_text)
            yield
        finally:
            process.terminate()


def free_ports():
    """By whether they are for HTTPS."""
    with socket.create_server((PROXY, 0)) as plain, socket.create_server((PROXY, 0)) as secure:
        return {False: plain.getsockname()[1], True: secure.getsockname()[1]}


def test_the_shipped_balancer_in_any_order_of_upgrade(make_cluster, tmp_path):
    cluster = make_cluster(**SMALL)
    make_site(cluster)
    ports = free_ports()
    http_port, https_port = (urllib.parse.urlsplit(cluster.endpoint(https=https)).port
                             for https in (False, True))
    (tmp_path / "cluster.conf").write_text(
        f"[cluster]\nlayout = raid0:1\ncatalog = postgresql://unused\n"
        f"[host front]\nzone = a\naddress = {PROXY}\nrun = balancer\n"
        f"balancer_http_port = {ports[False]}\nbalancer_https_port = {ports[True]}\n"
        f"[host g]\nzone = a\naddress = 127.0.0.1\ndisk = /unused\nrun = gateway repaird\n"
        f"http_port = {http_port}\nhttps_port = {https_port}\n")
    storectl("init", tmp_path, "--cluster", tmp_path / "cluster.conf")

    # A site from before there were trusted proxies keeps its balancer until `hosts write`.
    (tmp_path / "keys/proxy.secret").unlink()
    storectl("certificate", "renew", "--dir", tmp_path)
    config = tmp_path / "hosts/front/balancer/haproxy.cfg"
    old_config = tmp_path / "old.cfg"
    old_config.write_text(  # as if it had a host of its own
        config.read_text().replace("defaults\n", f"defaults\n    source {PROXY}\n"))
    assert "send-proxy" not in old_config.read_text()
    assert "restarted on this release" in storectl("hosts", "write", "--dir", tmp_path).stdout

    def statuses(source, target, *headers, **options):
        return [ask(cluster, source, target, *headers, https=https, port=port, **options).status
                for https, port in ports.items()]

    with haproxy(config, ports):
        assert statuses(OUTSIDER, "/site/proxy") == [200, 200]
        assert statuses(OUTSIDER, "/_metrics") == [403, 403]
        assert "ignoring the PROXY header" in cluster.log("gateway")

    gateway = (tmp_path / "hosts/g/config/gateway/stripestore.conf").read_text()
    settings = re.findall(r"^(trusted_proxy|proxy_secret) = (.*)", gateway, re.MULTILINE)
    cluster.up({f"gateway.{name}": value for name, value in settings})

    def check_forgeries():
        assert statuses(OUTSIDER, "/site/inside", forwarded(INSIDER)) == [403, 403]
        assert statuses(OUTSIDER, "/site/secure", ("X-Forwarded-Proto", "https")) == [403, 200]
        for forged in (version_1(INSIDER), version_2(INSIDER, (5, b"stripestore-" + b"0" * 32))):
            assert statuses(OUTSIDER, "/site/inside", opening=forged) == [400, None]

    with haproxy(old_config, ports):
        assert statuses(OUTSIDER, "/site/proxy") == [200, 200]
        check_forgeries()
    with haproxy(config, ports):
        assert statuses(INSIDER, "/site/inside") == [200, 200]
        assert statuses(OUTSIDER, "/site/proxy") == [403, 403]
        assert statuses(INSIDER, "/_metrics") == [403, 403]
        check_forgeries()


def test_haproxy_as_an_http_proxy(trusting, tmp_path):
    port = free_ports()[False]
    config = tmp_path / "haproxy.cfg"
    config.write_text(
        f"defaults\n    mode http\n    timeout connect 30s\n    timeout client 30s\n"
        f"    timeout server 30s\nlisten s3\n    bind {PROXY}:{port}\n    option forwardfor\n"
        f"    option httpchk GET /_health\n    http-request set-header X-Forwarded-Proto http\n"
        f"    server g {urllib.parse.urlsplit(trusting.endpoint()).netloc} check source {PROXY}\n")
    with haproxy(config, {False: port}):
        assert ask(trusting, INSIDER, "/site/inside", port=port).status == 200
        assert ask(trusting, OUTSIDER, "/site/inside", forwarded(INSIDER), port=port).status == 403
        assert ask(trusting, OUTSIDER, "/site/inside", opening=version_1(INSIDER),
                   port=port).status == 400
        assert ask(trusting, INSIDER, "/_metrics", port=port).status == 403
