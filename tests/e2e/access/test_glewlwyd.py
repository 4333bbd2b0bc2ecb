"""Signs on through a real OIDC provider, Debian's Glewlwyd. `make test-sign-on` installs it."""

import contextlib
import json
import pathlib
import shutil
import sqlite3
import subprocess

import pytest
import requests
from cryptography.hazmat.primitives import serialization
from selenium.webdriver.common.keys import Keys

from harness import expect_error, query, wait_until
from harness.browser import open_browser, open_console
from harness.postgres import free_port
from harness.sign_on import Authority, SigningKey, accepts
from sign_on_support import SMALL, allow, key_of, make_group, make_role, may, trust

pytestmark = pytest.mark.long

SCHEMA = pathlib.Path("/usr/share/dbconfig-common/data/glewlwyd/install/sqlite3")
PAGES = pathlib.Path("/usr/share/glewlwyd")
CONFIG = """\
port={port}
bind_address="127.0.0.1"
external_url="https://127.0.0.1:{port}"
login_url="login.html"
static_files_path="{pages}/"
static_files_mime_types=({{ extension=".html"; mime_type="text/html"; }},
                         {{ extension=".css"; mime_type="text/css"; }},
                         {{ extension=".js"; mime_type="text/javascript"; }},
                         {{ extension=".json"; mime_type="application/json"; }});
api_prefix="api"
log_mode="console"
log_level="INFO"
admin_scope="g_admin"
profile_scope="g_profile"
user_module_path="/usr/lib/glewlwyd/user"
client_module_path="/usr/lib/glewlwyd/client"
user_auth_scheme_module_path="/usr/lib/glewlwyd/scheme"
plugin_module_path="/usr/lib/glewlwyd/plugin"
use_secure_connection=true
secure_connection_pem_file="{certificate[0]}"
secure_connection_key_file="{certificate[1]}"
hash_algorithm="SHA512"
database={{ type="sqlite3"; path="{database}"; }};
"""


class Glewlwyd:
    def __init__(self, port, ca_file):
        self.api = f"https://127.0.0.1:{port}/api"
        self.url = f"{self.api}/oidc"
        self.http = requests.Session()
        self.http.trust_env, self.http.verify = False, str(ca_file)
        self.call("POST", "auth", {"username": "admin", "password": "password"})

    def call(self, method, path, body=None):
        response = self.http.request(method, f"{self.api}/{path}", json=body)
        assert response.ok, response.text
        return response

    def set_key(self, method, key):
        pem = serialization.Encoding.PEM
        self.call(method, "mod/plugin/" + ("oidc" if method == "PUT" else ""), {
            "module": "oidc", "name": "oidc", "display_name": "OIDC", "parameters": {
                "iss": self.url, "jwt-type": {"RS": "rsa", "ES": "ecdsa"}[key.algorithm[:2]],
                "jwt-key-size": key.algorithm[2:], "jwks-show": True,
                "key": key.private.private_bytes(pem, serialization.PrivateFormat.PKCS8,
                                                 serialization.NoEncryption()).decode(),
                "cert": key.private.public_key().public_bytes(
                    pem, serialization.PublicFormat.SubjectPublicKeyInfo).decode(),
                "access-token-duration": 3600, "refresh-token-duration": 3600, "code-duration": 600,
                "allow-non-oidc": True, "auth-type-password-enabled": True,
                "auth-type-id-token-enabled": True, "subject-type": "public",
                "auth-type-code-enabled": True, "pkce-allowed": True, "pkce-required": True,
                "allowed-scope": ["openid"], "email-claim": "mandatory",
                "claims": [{"name": "groups", "user-property": "groups", "type": "string",
                            "mandatory": True}]}})
        self.call("PUT", "mod/plugin/oidc/reset")

    def id_token(self, client):
        response = self.http.post(f"{self.url}/token", auth=(client, "secret"), data={
            "grant_type": "password", "scope": "openid", "username": "ada", "password": "secret"})
        assert response.ok, response.text
        return response.json()["id_token"]


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
def glewlwyd(tmp_path, authority):
    if not shutil.which("glewlwyd"):
        pytest.skip("it needs glewlwyd")
    port, database = free_port(), tmp_path / "glewlwyd.db"
    with contextlib.closing(sqlite3.connect(database)) as db, db:
        db.executescript(SCHEMA.read_text())
        db.execute("UPDATE g_user_module_instance SET gumi_parameters = ?", [json.dumps({
            "use-glewlwyd-connection": True,
            "data-format": {"groups": {"multiple": True, "read": True, "write": True}}})])
    pages = shutil.copytree(PAGES / "webapp", tmp_path / "pages",
                            ignore=shutil.ignore_patterns("config.json"))
    shutil.copy(PAGES / "templates/config.json", pages)
    (tmp_path / "glewlwyd.conf").write_text(
        CONFIG.format(port=port, database=database, pages=pages, certificate=authority.issue()))

    with subprocess.Popen(["glewlwyd", f"--config-file={tmp_path}/glewlwyd.conf"]) as process:
        try:
            wait_until(lambda: process.poll() is not None or accepts(port), "glewlwyd to start")
            yield Glewlwyd(port, authority.file)
        finally:
            process.kill()


def test_a_person_signs_on_before_and_after_the_provider_changes_its_key(make_cluster, glewlwyd,
                                                                         authority):
    glewlwyd.set_key("POST", SigningKey("RS256"))
    glewlwyd.call("POST", "user/", {"username": "ada", "password": "secret", "scope": ["openid"],
                                    "email": "ada@example.com", "groups": ["eng", "chess"]})
    for client in ("stripestore", "wiki"):
        glewlwyd.call("POST", "client/", {
            "client_id": client, "password": "secret", "confidential": True, "scope": [],
            "authorization_type": ["password"],
            "token_endpoint_auth_method": ["client_secret_basic"]})

    cluster = make_cluster(settings={"oidc.ca_file": authority.file, "oidc.timeout": "60s"},
                           **SMALL)
    bucket = cluster.bucket()
    provider = query.client(cluster, "iam").create_open_id_connect_provider(
        Url=glewlwyd.url, ClientIDList=["stripestore"],
        Tags=[{"Key": "stripestore:groups-claim", "Value": "groups"}])["OpenIDConnectProviderArn"]
    role = make_role(cluster, trust(provider, "AssumeRoleWithWebIdentity"),
                     allow("s3:PutObject", f"{bucket}/home/${{jwt:email}}/*"))
    make_group(cluster, "eng", allow("s3:PutObject", f"{bucket}/eng/*"))

    def writable(token):
        key = key_of(query.client(cluster, "sts").assume_role_with_web_identity(
            RoleArn=role, RoleSessionName="ada", WebIdentityToken=token))
        return [each for each in ("home/ada@example.com", "home/bob@example.com", "eng")
                if may(cluster, key, "PUT", f"{bucket}/{each}/a")]

    first = glewlwyd.id_token("stripestore")
    assert writable(first) == ["home/ada@example.com", "eng"]
    with expect_error("InvalidIdentityToken", 400):
        writable(glewlwyd.id_token("wiki"))

    glewlwyd.set_key("PUT", SigningKey("ES256"))
    assert writable(glewlwyd.id_token("stripestore")) == ["home/ada@example.com", "eng"]
    with expect_error("InvalidIdentityToken", 400):
        writable(first)


@pytest.mark.parametrize("secret", ["secret", None], ids=["confidential", "public"])
def test_a_person_signs_in_to_the_console(make_cluster, glewlwyd, authority, tmp_path, secret):
    settings = {"oidc.ca_file": authority.file, "oidc.timeout": "60s", "console.role": "staff",
                "console.issuer": glewlwyd.url, "console.client_id": "console"}
    client = {"client_id": "console", "scope": [], "authorization_type": ["code"]}
    if secret:
        (tmp_path / "secret").write_text(secret)
        settings["console.client_secret_file"] = tmp_path / "secret"
        client |= {"password": secret, "confidential": True,
                   "token_endpoint_auth_method": ["client_secret_basic"]}
    glewlwyd.set_key("POST", SigningKey("RS256"))
    glewlwyd.call("POST", "user/", {"username": "ada", "password": "secret", "scope": ["openid"],
                                    "email": "ada@example.com"})
    cluster = make_cluster(settings=settings, **SMALL)
    cluster.s3().put_object(Bucket=cluster.bucket("home"), Key="welcome")
    provider = query.client(cluster, "iam").create_open_id_connect_provider(
        Url=glewlwyd.url, ClientIDList=["console"])["OpenIDConnectProviderArn"]
    make_role(cluster, trust(provider, "AssumeRoleWithWebIdentity"), allow("s3:ListBucket", "home"),
              name="staff")

    with (open_browser(tmp_path) as browser,
          open_console(browser, [cluster.endpoint(https=True)], tmp_path) as console):
        client["redirect_uri"] = [f"{console.origin}/_console/"]
        glewlwyd.call("POST", "client/", client)
        console.load("#/objects?bucket=home")
        console.press(f"Sign in with {glewlwyd.url.split('/')[2]}")
        console.find("#username").send_keys("ada")
        console.find("#password").send_keys("secret" + Keys.ENTER)
        console.press("Continue")
        console.wait_text("welcome", "table")
        assert console.text(".account").split("\n") == ["ada@example.com", "as staff"]
