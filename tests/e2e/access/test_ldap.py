"""AssumeRoleWithLDAPIdentity, against slapd."""

import concurrent.futures
import contextlib
import re
import socket
import urllib.parse

import pytest

from harness import BIN, run, unique_name
from harness.clients import TemporaryKey
from harness.query import FORM
from harness.sign_on import Authority, Slapd
from sign_on_support import (SMALL, allow, configure, deny, make_group, make_role, may, policy,
                             provider_failures, trust)

ACTION = "AssumeRoleWithLDAPIdentity"
ODD = "o'neil, j. (ops)*\\é"
NAMESAKES = ["александра.иванова", "александра.петрова"]
USERS = {"alice": "alice's secret", "bob": "bob's secret", ODD: "(odd) &=%+ é",
         **dict.fromkeys(NAMESAKES, "secret")}
GROUPS = {"eng": ["alice", "bob"], "interns": ["bob"], "Night Shift": [ODD], "ops": [ODD]}
BUCKET = "company"


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture(scope="module")
def slapd(authority):
    with Slapd(authority.dir, authority.issue(), USERS, GROUPS) as running:
        yield running


@pytest.fixture(scope="module")
def settings(slapd, authority):
    return {**slapd.settings(authority), "url": slapd.tls_url, "timeout": "60s",
            "group_prefix": "ldap-"}


@pytest.fixture(scope="module")
def cluster(make_module_cluster, settings):
    """Tests may give the second gateway other settings."""
    named = {f"ldap.{key}": value for key, value in settings.items()}
    made = make_module_cluster(gateways=2, settings=named, **SMALL)
    made.bucket(BUCKET)
    make_role(made, trust("ldap", ACTION),
              allow("s3:PutObject", f"{BUCKET}/home/${{ldap:username}}/*"), name="ldap")
    make_group(made, "ldap-eng", allow("s3:PutObject", f"{BUCKET}/eng/*"))
    make_group(made, "ldap-ops", allow("s3:PutObject", f"{BUCKET}/ops/*"))
    make_group(made, "ldap-interns", deny("s3:PutObject", f"{BUCKET}/eng/release/*"))
    make_group(made, "eng", allow("s3:*"))
    return made


def sign_on(cluster, name, password=None, gateway=1, https=True, **parameters):
    form = urllib.parse.urlencode({
        "Action": ACTION, "Version": "2011-06-15", "LDAPUsername": name,
        "LDAPPassword": USERS[name] if password is None else password, **parameters})
    return cluster.request("POST", "/", key=None, gateway=gateway, https=https,
                           headers={"Content-Type": FORM}, body=form.encode())


def key_in(response):
    assert response.status == 200, response
    return TemporaryKey(*(re.search(f"<{name}>([^<]*)<", response.body.decode())[1]
                          for name in ("AccessKeyId", "SecretAccessKey", "SessionToken")))


def writable(cluster, key):
    folders = ["home/alice", "home/bob", "home/ALICE", "eng", "eng/release", "ops", "other"]
    return [each for each in folders if may(cluster, key, "PUT", f"{BUCKET}/{each}/a")]


@pytest.mark.sanitize
def test_a_user_gets_the_rights_of_the_role_and_of_their_groups(cluster):
    assert writable(cluster, key_in(sign_on(cluster, "bob"))) == ["home/bob", "eng"]
    assert writable(cluster, key_in(sign_on(cluster, ODD))) == ["ops"]
    for spelling in ("alice", " ALICE "):
        response = sign_on(cluster, spelling, USERS["alice"])
        assert writable(cluster, key_in(response)) == ["home/alice", "eng", "eng/release"]
        assert b":assumed-role/ldap/alice<" in response.body

    narrowed = sign_on(cluster, "alice", Policy=policy(allow("s3:*", f"{BUCKET}/home/*")))
    assert writable(cluster, key_in(narrowed)) == ["home/alice"]

    role = make_role(cluster, trust("ldap", ACTION, Condition={
        "ForAnyValue:StringEquals": {"ldap:groups": "Night Shift"}}),
        allow("s3:*", f"{BUCKET}/other/*"))
    assert writable(cluster, key_in(sign_on(cluster, ODD, RoleArn=role))) == ["ops", "other"]
    assert sign_on(cluster, "alice", RoleArn=role).code == "AccessDenied"


def test_long_names_give_sessions_of_different_names(cluster):
    names = {re.search(rb"assumed-role/ldap/([\w=.]{1,64})<", sign_on(cluster, name).body)[1]
             for name in NAMESAKES * 2}
    assert len(names) == 2


def test_minio_s_clients_send_it_all_in_the_url_and_no_log_shows_the_password(cluster):
    search = urllib.parse.urlencode({"Action": ACTION, "Version": "2011-06-15",
                                     "LDAPUsername": "alice", "LDAPPassword": USERS["alice"]})
    response = cluster.request("POST", f"/?{search}", key=None, https=True)
    key = key_in(response)
    assert re.search(rb"<Expiration>\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ<", response.body)
    log = cluster.log("gateway")
    assert any(key.access_key in line and Slapd.dn("alice") in line for line in log.splitlines())
    assert not re.search(r"s(\+| |%20)secret", log)


@pytest.mark.sanitize
def test_a_bad_name_or_password_is_refused_with_its_cause(cluster, slapd):
    def refusal(*arguments, **options):
        response = sign_on(cluster, *arguments, **options)
        return response.code, re.search("<Message>(.*)</Message>", response.body.decode())[1]

    failures = provider_failures(cluster, "ldap")
    wrong = refusal("alice", "wrong")
    assert wrong[0] == "AccessDenied" and "does not accept" in wrong[1]
    for name in ["nobody", "*", "ali*", "alice)(uid=*", "*)(|(uid=alice", "\\61lice", "alice\\",
                 "%s%d", Slapd.dn("alice"), "alice,ou=people"]:
        assert refusal(name, USERS["alice"]) == wrong, name
    assert refusal("alice", " ") == wrong

    assert refusal("alice", "") == ("ValidationError", "LDAPPassword must not be empty.")
    assert refusal("", "x")[0] == refusal("a" * 257, "x")[0] == "ValidationError"
    assert sign_on(cluster, "alice\0", USERS["alice"]).status == 400
    assert sign_on(cluster, "alice", "\0").status == 400
    assert "HTTPS" in refusal("alice", https=False)[1]
    assert provider_failures(cluster, "ldap") == failures


def test_an_ambiguous_name_signs_nobody_on(cluster, settings):
    configure(cluster, "gateway2", "ldap", **settings, user_filter="(|(uid=%s)(description=%s))",
              password_over_http="on")
    assert b"Several entries" in sign_on(cluster, "staff", USERS["alice"], gateway=2).body
    key_in(sign_on(cluster, "alice", gateway=2, https=False))


@pytest.mark.sanitize
def test_no_password_goes_to_a_server_without_the_right_certificate(cluster, settings, slapd,
                                                                    authority, tmp_path,
                                                                    monkeypatch):
    monkeypatch.setenv("LDAPTLS_REQCERT", "never")
    certificates = [Authority(tmp_path).issue(), authority.issue("127.0.0.2"), None]
    with contextlib.ExitStack() as stack:
        impostors = [stack.enter_context(Slapd(tmp_path, each, USERS, GROUPS))
                     for each in certificates]
        urls = [*(each.url for each in impostors), *(each.tls_url for each in impostors[:2])]
        configure(cluster, "gateway2", "ldap", **{**settings, "url": urls})
        response = sign_on(cluster, "alice", gateway=2)
        assert response.code == "IDPCommunicationError" and b"certificate" in response.body
        assert provider_failures(cluster, "ldap", 2) == len(urls)
        assert "StartTLS failed" in cluster.log("gateway2")

        # The last serves, by StartTLS, and is then asked first.
        configure(cluster, "gateway2", "ldap", **{**settings, "url": [*urls, slapd.url]})
        for _ in range(2):
            key_in(sign_on(cluster, "alice", gateway=2))
        assert provider_failures(cluster, "ldap", 2) == len(urls)
        assert " BIND " in slapd.log
        for each in impostors:
            assert "STARTTLS" in each.log or "unsupported extended operation" in each.log
            assert " BIND " not in each.log


@pytest.mark.sanitize
def test_a_silent_server_holds_up_no_other_request(cluster, settings):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(60)
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        configure(cluster, "gateway2", "ldap", **{**settings, "url": f"ldaps://{address}"})
        with concurrent.futures.ThreadPoolExecutor() as pool:
            waiting = [pool.submit(sign_on, cluster, "alice", gateway=2) for _ in range(4)]
            with contextlib.ExitStack() as held:
                for _ in waiting:
                    held.enter_context(silent.accept()[0])
                assert may(cluster, cluster.key, "PUT", f"{BUCKET}/{unique_name()}", gateway=2)
                assert not any(each.done() for each in waiting)
            assert {each.result().code for each in waiting} == {"IDPCommunicationError"}


@pytest.mark.sanitize
@pytest.mark.parametrize("scheme, start", [
    ("ldap", b""), ("ldap", b"\x30\x20\x02\x01\x01"), ("ldaps", b"\x16\x03\x03\x00\x40\x02")],
    ids=["no reply", "half a reply", "half a handshake"])
def test_a_server_that_stalls_is_given_up(cluster, settings, scheme, start):
    with socket.create_server(("127.0.0.1", 0)) as server, contextlib.ExitStack() as held:
        url = f"{scheme}://127.0.0.1:{server.getsockname()[1]}"
        configure(cluster, "gateway2", "ldap", **{**settings, "url": url, "timeout": "300ms"})
        with concurrent.futures.ThreadPoolExecutor() as pool:
            waiting = pool.submit(sign_on, cluster, "alice", gateway=2)
            server.settimeout(0.05)
            while not waiting.done():
                with contextlib.suppress(OSError):
                    held.enter_context(server.accept()[0]).sendall(start)
        assert waiting.result().code == "IDPCommunicationError"


def test_a_gateway_s_own_wrong_password_is_not_blamed_on_the_user(cluster, settings, tmp_path):
    def problems():
        return str(cluster.request("GET", "/_admin/status", gateway=2).json()["problems"])

    password = tmp_path / "password"
    password.write_text("outdated")
    configure(cluster, "gateway2", "ldap", **{**settings, "bind_password_file": password})
    response = sign_on(cluster, "alice", gateway=2)
    assert response.code == "IDPCommunicationError" and b"ldap.bind_dn" in response.body
    assert "ldap.bind_dn" in problems()
    password.write_text(f"\ufeff{Slapd.READER_PASSWORD}\r\n")
    key_in(sign_on(cluster, "alice", gateway=2))
    assert "ldap.bind_dn" not in problems()


@pytest.mark.parametrize("assignment, cause", [
    ("url=https://127.0.0.1", "ldap.url"), ("url=ldap://127.0.0.1/dc=x", "ldap.url"),
    ("url=ldap://", "ldap.url"), ("user_filter=uid=%s", "ldap.user_filter"),
    ("user_filter=(uid=alice)", "%s"), ("user_filter=(uid=%d)", "%d"),
    ("group_filter=(a=%d)(b=c)", "ldap.group_filter"), ("ca_file=/absent", "/absent"),
    ("bind_password_file=/dev/null", "empty")])
def test_a_bad_setting_stops_the_start(cluster, assignment, cause):
    result = run(BIN / "stripestore-gateway", "--config", cluster.config_file("gateway"), "--set",
                 f"ldap.{assignment}", expect=1)
    assert cause in result.stderr
