"""Signing in to the console through OIDC and LDAP."""

import json

import pytest

from harness import BIN, query, run
from harness.browser import SETUP
from harness.login import Login
from harness.sign_on import AUDIENCE, DISCOVERY, Authority, Slapd
from sign_on_support import SMALL, allow, configure, make_role, trust

HOME = [allow("s3:ListAllMyBuckets"), allow("s3:*", "home"), allow("s3:*", "home/*")]


@pytest.fixture(scope="module")
def running_login():
    with Login(secret="s3cret: +é") as login:
        yield login


@pytest.fixture
def login(running_login):
    running_login.person, running_login.answer, running_login.replies = {}, {}, {}
    return running_login


@pytest.fixture(scope="module")
def site(make_module_cluster, running_login, tmp_path_factory):
    secret_file = tmp_path_factory.mktemp("oidc") / "secret"
    secret_file.write_text(running_login.secret + "\n")
    cluster = make_module_cluster(**SMALL, gateways=2, settings={
        "console.issuer": running_login.url, "console.client_id": AUDIENCE, "console.role": "staff",
        "console.client_secret_file": secret_file})
    provider = query.client(cluster, "iam").create_open_id_connect_provider(
        Url=running_login.url, ClientIDList=[AUDIENCE, "another"], ThumbprintList=["0" * 40])
    make_role(cluster, trust(provider["OpenIDConnectProviderArn"], "AssumeRoleWithWebIdentity"),
              *HOME, name="staff")
    cluster.s3().put_object(Bucket=cluster.bucket("home"), Key="welcome")
    return cluster


def go_to_provider(console, login):
    console.press(f"Sign in with {login.origin.removeprefix('http://')}")


def test_oidc_leads_back_to_the_page_that_was_asked_for(console_of, site, login):
    login.person = {"email": "zoë@example.com"}
    console = console_of(site)
    console.load("#/objects?bucket=home")
    go_to_provider(console, login)
    console.wait_text("welcome", "table")
    assert console.text(".account").split("\n") == ["zo_@example.com", "as staff"]
    assert console.driver.current_url == f"{console.origin}/_console/#/objects?bucket=home"
    assert login.asked[-1]["scope"] == "openid profile email"
    assert "sign-on" not in console.script("return Object.keys(sessionStorage).join()")
    console.press("Share welcome")
    console.fill(lifetime="86400")
    console.script("document.querySelector('select').onchange()")
    console.wait_text("It ends sooner, with your key", "dialog")


@pytest.mark.long
def test_an_answer_that_is_not_for_this_sign_in_is_refused(console_of, site, login):
    console = console_of(site)
    for person, answer, message in [
            ({}, {"state": "another"}, "not begun in this tab"),
            ({"nonce": "another"}, {}, "made for another sign-in"),
            ({"nonce": None}, {}, "made for another sign-in"),
            ({"aud": "another"}, {}, "made for another sign-in"),
            ({}, {"code": "unknown"}, "invalid_grant"),
            ({"exp": 1}, {}, "expired"),
            ({}, {"error": "access_denied", "error_description": "<b>No</b>"}, "<b>No</b>")]:
        login.person, login.answer = person, answer
        console.load()
        go_to_provider(console, login)
        console.wait_text(message, ".sign-in .warning")
        assert console.driver.current_url == f"{console.origin}/_console/"
    assert len({asked[name] for asked in login.asked[-7:]
                for name in ("state", "nonce", "code_challenge")}) == 21

    console.load(f"?code=old&state={login.asked[-1]['state']}")
    console.wait_text("not begun in this tab", ".sign-in")
    login.replies[DISCOVERY] = 503, {}, b""
    go_to_provider(console, login)
    console.wait_text("has no discovery document", ".sign-in")


@pytest.mark.sanitize
def test_the_gateway_relays_only_what_is_well_formed(site, login):
    def trade(body):
        return site.request("POST", "/_console/sign-on/token", key=None, body=body)

    whole = {"code": "a", "code_verifier": "b", "redirect_uri": "c"}
    for body in b"", b"{", b"[]", json.dumps({**whole, "scope": "x"}).encode(), bytes(20_000):
        assert trade(body).status == 400
    assert "invalid_grant" in trade(json.dumps(whole).encode()).json()["message"]
    assert login.secret not in site.request("GET", "/_console/sign-on", key=None).body.decode()

    for document in [{"issuer": "https://another.test", "authorization_endpoint": login.url},
                     {"issuer": login.url, "authorization_endpoint": "javascript:alert(1)"},
                     {"issuer": login.url}, b"\xff"]:
        login.replies[DISCOVERY] = 200, {}, document
        reply = site.request("GET", "/_console/sign-on/start", key=None)
        assert reply.json()["code"] == "IDPCommunicationError"
    assert [each["url"] for each in site.status()["failing_providers"]] == [login.url]


def test_a_gateway_refuses_half_of_the_settings(site, tmp_path):
    text = site.config_file("gateway").read_text().replace("role = staff\n", "")
    (tmp_path / "half.conf").write_text(text)
    assert "console.role" in run(BIN / "stripestore-gateway", "--config", tmp_path / "half.conf",
                                 expect=1).stderr


@pytest.mark.long
def test_a_directory_s_password_signs_in_and_goes_only_by_https(console_of, site, tmp_path):
    authority = Authority(tmp_path)
    make_role(site, trust("ldap", "AssumeRoleWithLDAPIdentity"), *HOME, name="ldap",
              MaxSessionDuration=43200)
    with Slapd(tmp_path, authority.issue(), {"ada": "pass &word+é"}, {}) as slapd:
        for name in "gateway", "gateway2":
            configure(site, name, "ldap", url=slapd.url, **slapd.settings(authority))
        if "https" not in SETUP:
            plain = console_of(site)
            plain.load()
            plain.press("Use a name and password")
            plain.wait_text("only by HTTPS", ".sign-in")
            assert plain.texts("[type=password]") == []

        console = console_of([site.endpoint(each, https=True) for each in (1, 2)])
        console.load("#/objects?bucket=home")
        console.press("Use a name and password")
        console.fill(username="ada", password="wrong")
        console.press("Sign in")
        console.wait_text("that name and password", ".failure:not(:empty)")
        console.fill(password="pass &word+é")
        console.press("Sign in")
        console.wait_text("welcome", "table")
        assert console.text(".account").split("\n") == ["ada", "as ldap"]
