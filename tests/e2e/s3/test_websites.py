"""Websites: their configuration, what a visitor gets, and what that origin never serves."""

import json
import random
import re
import sys
import urllib.parse

import pytest

from harness import expect_error, run, send_request, unique_name, wait_until
from harness.browser import Console, open_browser
from recovery_support import CUSTOMER_KEY

DOMAIN = "web.test"
INDEX = {"IndexDocument": {"Suffix": "index.html"}}
WITH_ERRORS = {**INDEX, "ErrorDocument": {"Key": "404.html"}}

# An address of its own, so that no other test can take the port.
SITE_ADDRESS = f"127.{random.randint(1, 254)}.{random.randint(1, 254)}.80"


@pytest.fixture(scope="module")
def web(make_module_cluster):
    return make_module_cluster(zones=1, nodes_per_zone=1, layout="raid0:1", settings={
        "gateway.website_domain": DOMAIN, "gateway.domain": f"s3.{DOMAIN}",
        "gateway.website_listen": f"{SITE_ADDRESS}:8080",
        "gateway.website_listen_https": f"{SITE_ADDRESS}:8443"})


class Site:
    """A bucket whose objects anybody may read, but for those under private/."""

    def __init__(self, cluster, configuration=WITH_ERRORS, name=None):
        self.cluster = cluster
        self.s3 = cluster.s3()
        self.bucket = cluster.bucket(name)
        self.host = f"{self.bucket}.{DOMAIN}"
        self.s3.put_bucket_policy(Bucket=self.bucket, Policy=json.dumps({"Statement": [
            {"Effect": effect, "Principal": "*", "Action": "s3:GetObject",
             "Resource": f"arn:aws:s3:::{self.bucket}/{keys}"}
            for effect, keys in (("Allow", "*"), ("Deny", "private/*"))]}))
        if configuration:
            self.configure(**configuration)

    def configure(self, **configuration):
        self.s3.put_bucket_website(Bucket=self.bucket, WebsiteConfiguration=configuration)

    def put(self, *keys, **options):
        for key in keys:
            self.s3.put_object(Bucket=self.bucket, Key=key, Body=f"<p>{key}".encode(),
                               ContentType="text/html", **options)

    def visit(self, target, method="GET", key=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        return self.cluster.request(method, target, key=key, headers={"Host": self.host, **headers})

    def page(self, target, **options):
        reply = self.visit(target, **options)
        return reply.status, reply.body.decode()

    def redirect(self, target):
        reply = self.visit(target)
        assert reply.body == b""
        return reply.status, reply.headers["Location"]


@pytest.fixture
def site(web):
    return Site(web)


def rule(redirect, **condition):
    return {"Redirect": redirect, **({"Condition": condition} if condition else {})}


def test_a_configuration_is_stored_and_deleted(site):
    wanted = {**WITH_ERRORS, "RoutingRules": [
        rule({"ReplaceKeyPrefixWith": ""}, KeyPrefixEquals="a&<b>/"),
        rule({"HostName": "h", "Protocol": "https", "HttpRedirectCode": "307",
              "ReplaceKeyWith": "k"}, HttpErrorCodeReturnedEquals="404")]}
    site.configure(**wanted)
    got = site.s3.get_bucket_website(Bucket=site.bucket)
    assert {name: got[name] for name in wanted} == wanted

    site.s3.delete_bucket_website(Bucket=site.bucket)
    with expect_error("NoSuchWebsiteConfiguration", 404):
        site.s3.get_bucket_website(Bucket=site.bucket)
    assert "<li>Code: NoSuchWebsiteConfiguration</li>" in site.page("/")[1]


def test_a_bad_configuration_is_refused_and_the_old_one_stays(site):
    def routed(*rules):
        return {**INDEX, "RoutingRules": list(rules)}

    for code, configuration in [
            ("InvalidArgument", {}),
            ("InvalidArgument", {"ErrorDocument": {"Key": "e"}}),
            ("InvalidArgument", {"IndexDocument": {"Suffix": "a/b"}}),
            ("InvalidArgument", {"IndexDocument": {"Suffix": ""}}),
            ("InvalidArgument", {**INDEX, "RedirectAllRequestsTo": {"HostName": "h"}}),
            ("InvalidRequest", {"RedirectAllRequestsTo": {"HostName": "h\r\nSet-Cookie: a"}}),
            ("InvalidRequest", {"RedirectAllRequestsTo": {"HostName": "https://h"}}),
            ("InvalidRequest", routed(rule({"Protocol": "ftp"}))),
            ("InvalidRequest", routed(rule({"HttpRedirectCode": "200"}))),
            ("InvalidRequest", routed(rule({}))),
            ("InvalidRequest", routed(rule({"ReplaceKeyWith": "a", "ReplaceKeyPrefixWith": "b"}))),
            ("InvalidRequest", routed(rule({"HostName": "h"}, HttpErrorCodeReturnedEquals="301"))),
            ("InvalidRequest", routed(*[rule({"HostName": "h"})] * 51))]:
        with expect_error(code, 400):
            site.configure(**configuration)
    assert site.s3.get_bucket_website(Bucket=site.bucket)["ErrorDocument"] == {"Key": "404.html"}


@pytest.mark.sanitize
def test_folders_have_index_documents_and_errors_have_theirs(site):
    site.put("index.html", "a b/index.html", "a b/page", "/other.test/index.html",
             "private/index.html")
    assert site.page("/") == (200, "<p>index.html")
    assert site.page("/a%20b/?versionId=1&acl") == (200, "<p>a b/index.html")
    assert site.page("/a%20b/page") == (200, "<p>a b/page")
    assert site.redirect("/a%20b?q=%26") == (302, "/a%20b/?q=%26")
    assert site.redirect("//other.test") == (302, "/%2Fother.test/")

    status, page = site.page("/%3Cscript%3E%0D%0A")
    assert status == 404 and "<li>Key: &lt;script&gt;" in page and "<script>" not in page
    site.put("404.html")
    assert site.page("/missing") == site.page("/a%20b/page/") == (404, "<p>404.html")
    assert site.page("/private/") == (403, "<p>404.html")
    assert site.page("/private") == (404, "<p>404.html")
    assert site.page("/missing", Range="bytes=0-1", If_None_Match="*") == (404, "<p>404.html")
    assert site.page("/missing", method="HEAD") == (404, "")

    site.configure(**INDEX, ErrorDocument={"Key": "private/index.html"})
    status, page = site.page("/missing")
    assert status == 404 and "NoSuchKey" in page and "<p>" not in page


def test_a_page_is_read_as_any_object_but_without_a_sandbox(web, site):
    web.storectl("bucket", "set-compression", site.bucket, "zstd")
    body = b"<p>again and again" * 1000
    etag = site.s3.put_object(Bucket=site.bucket, Key="index.html", Body=body,
                              ContentType="text/html", CacheControl="max-age=5")["ETag"]
    site.s3.put_bucket_cors(Bucket=site.bucket, CORSConfiguration={"CORSRules": [
        {"AllowedOrigins": ["http://app.test"], "AllowedMethods": ["GET"]}]})

    head = site.visit("/", "HEAD")
    assert (head.status, head.headers["Content-Length"]) == (200, str(len(body)))
    assert (head.headers["ETag"], head.headers["Cache-Control"]) == (etag, "max-age=5")
    assert "Content-Security-Policy" not in head.headers
    assert "sandbox" in web.request("GET", f"/{site.bucket}/index.html",
                                    key=None).headers["Content-Security-Policy"]
    assert site.page("/", Range="bytes=3-7") == (206, "again")
    assert site.page("/", If_None_Match=etag) == (304, "")
    assert site.visit("/", If_Match='"other"').status == 412
    beyond = site.visit("/", Range="bytes=99999-")
    assert (beyond.status, beyond.headers["Content-Range"]) == (416, f"bytes */{len(body)}")

    for method, path, status in (("GET", "/", 200), ("GET", "/x", 404), ("OPTIONS", "/", 200)):
        reply = site.visit(path, method, Origin="http://app.test",
                           Access_Control_Request_Method="GET")
        assert (reply.status, reply.headers["Access-Control-Allow-Origin"]) == (
            status, "http://app.test")
    assert site.visit("/", "OPTIONS", Origin="http://other.test",
                      Access_Control_Request_Method="GET").status == 403


def test_an_object_under_a_key_of_its_own_is_forbidden(web, site):
    site.put("404.html")
    for key, options in (("page", {}), ("moved", {"WebsiteRedirectLocation": "/secret"}),
                         ("folder/index.html", {})):
        web.s3(https=True).put_object(Bucket=site.bucket, Key=key, **CUSTOMER_KEY, **options)
    assert [site.page(path) for path in ("/moved", "/page", "/folder/", "/folder")] == [
        (status, "<p>404.html") for status in (403, 403, 403, 404)]
    assert site.page("/page", method="HEAD") == (403, "")


def test_routing_rules_redirect(site):
    own = f"http://{site.host}"
    site.put("docs/kept", "app/kept")
    site.configure(**INDEX, RoutingRules=[
        rule({"ReplaceKeyPrefixWith": "new é/"}, KeyPrefixEquals="docs/"),
        rule({"HostName": "other.test"}, KeyPrefixEquals="docs/kept"),
        rule({"ReplaceKeyWith": "gone?a=b", "HttpRedirectCode": "307", "Protocol": "https"},
             KeyPrefixEquals="images/"),
        rule({"ReplaceKeyPrefixWith": "#!/"}, KeyPrefixEquals="app/",
             HttpErrorCodeReturnedEquals="404"),
        rule({"HostName": "login.test"}, HttpErrorCodeReturnedEquals="403")])
    assert site.redirect("/docs/kept?q") == (301, f"{own}/new%20%C3%A9/kept?q")
    assert site.redirect("/docs/%0D%0AA:%3F") == (301, f"{own}/new%20%C3%A9/%0D%0AA%3A%3F")
    assert site.redirect("/images/a?q") == (307, f"https://{site.host}/gone?a=b")
    assert site.page("/app/kept") == (200, "<p>app/kept")
    assert site.redirect("/app/route") == (301, f"{own}/#!/route")
    assert site.redirect("/private/a") == (301, "http://login.test/private/a")
    assert site.visit("/missing").status == 404

    site.configure(RedirectAllRequestsTo={"HostName": "www.test", "Protocol": "https"})
    assert site.redirect("/a%20b/?q=1") == (301, "https://www.test/a%20b/?q=1")


def test_an_object_can_be_a_redirect(site):
    s3, name = site.s3, {"Bucket": site.bucket}
    site.put("old", "private/old", "folder/index.html", WebsiteRedirectLocation="/new")
    assert site.redirect("/old") == site.redirect("/folder/") == (301, "/new")
    assert site.visit("/private/old").status == 403
    got = s3.get_object(**name, Key="old")
    assert (got["WebsiteRedirectLocation"], got["Body"].read()) == ("/new", b"<p>old")

    s3.copy_object(**name, Key="copy", CopySource=f"{site.bucket}/old")
    assert site.page("/copy") == (200, "<p>old")
    s3.copy_object(**name, Key="copy", CopySource=f"{site.bucket}/copy",
                   WebsiteRedirectLocation="https://other.test/")
    assert site.redirect("/copy") == (301, "https://other.test/")
    for bad in ("new", "javascript:alert(1)", "/" + "a" * 2048):
        with expect_error("InvalidRedirectLocation", 400):
            site.put("bad", WebsiteRedirectLocation=bad)


def test_a_site_serves_nothing_but_what_anybody_may_read(web):
    site = Site(web)
    site.s3.delete_bucket_policy(Bucket=site.bucket)
    site.put("secret", "404.html")
    site.put("_health", ACL="public-read")
    signed = site.s3.generate_presigned_url("get_object", {"Bucket": site.bucket, "Key": "secret"})

    assert site.page("/_health") == (200, "<p>_health")
    for target in ("/secret", "/missing", "/_console/", "/_admin/status", "/_metrics",
                   "/?list-type=2", "/?Action=ListUsers", f"/secret?{signed.split('?')[1]}"):
        for key in (None, web.key):
            status, page = site.page(target, key=key)
            assert status == 403 and "<li>Code: AccessDenied</li>" in page, target
    for method in ("PUT", "POST", "DELETE"):
        reply = site.visit("/_health", method, key=web.key)
        assert (reply.status, reply.headers["Allow"]) == (405, "GET, HEAD, OPTIONS")

    site.s3.put_public_access_block(Bucket=site.bucket,
                                    PublicAccessBlockConfiguration={"IgnorePublicAcls": True})
    assert site.visit("/_health").status == 403


def test_the_host_and_the_port_decide_what_is_a_site(web):
    site = Site(web, name=f"{unique_name()}.example.com")
    site.put("index.html", "_health")

    def body(url, host, path="/"):
        return send_request("GET", url + path, headers={"Host": host}).body

    own_port = f"http://{SITE_ADDRESS}:8080"
    for url, host in ((own_port, site.bucket), (own_port, f"{site.bucket.upper()}.:8080"),
                      (own_port, site.host), (web.endpoint(), f"{site.host}:9000")):
        assert body(url, host) == b"<p>index.html", host
    assert b"<li>Code: NoSuchBucket</li>" in body(own_port, "127.0.0.1", "/_console/")
    secure = run("curl", "--silent", "--insecure", "--noproxy", "*", "--header",
                 f"Host: {site.bucket}", f"https://{SITE_ADDRESS}:8443/")
    assert secure.stdout == "<p>index.html"

    # A bucket's name cannot take over the host of the console, nor a longer domain of S3's.
    assert b"<p>" not in body(web.endpoint(), site.bucket, "/_health")
    assert b"<p>" not in body(web.endpoint(), DOMAIN, "/_health")
    assert b"<Error>" in body(web.endpoint(), f"{site.bucket}.s3.{DOMAIN}")


@pytest.mark.long
def test_a_site_from_mkdocs_works_in_a_browser(web, site, tmp_path):
    (tmp_path / "docs/guide").mkdir(parents=True)
    origin = f"http://{site.host}:{urllib.parse.urlsplit(web.endpoint()).port}"
    (tmp_path / "mkdocs.yml").write_text(
        f"site_name: Lighthouse\nsite_url: {origin}/\n"
        "theme: {name: mkdocs, highlightjs: false}\n")
    (tmp_path / "docs/index.md").write_text("# Welcome\n\n[Go up](guide/lamp.md#the-lens)\n")
    (tmp_path / "docs/guide/lamp.md").write_text("# The lamp\n\n## The lens\n\nBy Fresnel.\n")
    run(sys.executable, "-m", "mkdocs", "build", "--quiet", cwd=tmp_path)
    web.storectl("bucket", "set-compression", site.bucket, "zstd")
    web.aws("s3", "sync", "--quiet", tmp_path / "site", f"s3://{site.bucket}/")

    with open_browser(tmp_path, urllib.parse.urlsplit(origin).hostname) as driver:
        browser = Console(driver, origin, tmp_path)

        def is_styled():
            return browser.script(
                "return getComputedStyle(document.querySelector('.navbar')).position") == "sticky"

        browser.driver.get(origin)
        browser.press("Go up")
        browser.wait_text("By Fresnel")
        browser.script("localStorage.setItem('seen', 'lamp'); document.cookie = 'a=b; path=/'")

        browser.driver.get(f"{origin}/guide/no/such/page")
        browser.wait_text("Page not found")
        assert is_styled()

        browser.driver.get(f"{origin}/guide/lamp#the-lens")
        browser.wait_text("The lens", ":target")
        assert browser.driver.current_url == f"{origin}/guide/lamp/#the-lens" and is_styled()
        assert browser.script("return [localStorage.seen, document.cookie]") == ["lamp", "a=b"]

        # The search runs in a worker, which a sandbox would not start.
        browser.driver.get(f"{origin}/search.html?q=Fresnel")
        browser.wait_text("The lens", "#mkdocs-search-results")
        assert [error for error in browser.errors() if re.search("Uncaught|Security", error)] == []


def test_a_redirect_counts_against_the_rate_limit_of_the_bucket(web):
    site = Site(web, {"RedirectAllRequestsTo": {"HostName": "elsewhere.test"}})
    assert site.visit("/").status == 301
    web.storectl("qos", "bucket", site.bucket, "--requests", 1)
    wait_until(lambda: "bucket is over its rate limit" in site.page("/")[1], "a refusal", 10)
