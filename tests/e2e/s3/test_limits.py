"""Each row of docs/reference/limits.md: a request at the limit passes, and one past it fails."""

import base64
import hashlib
import json
import re
import time

import pytest

from chaos.client import sign
from harness import GIB, KIB, MIB, ROOT
from test_requests import Wire

UNITS = {"": 1, "bytes": 1, "KiB": KIB, "MiB": MIB, "GiB": GIB, "minutes": 60, "days": 86400}
MANUAL = (ROOT / "docs/reference/limits.md").read_text()
ROWS = {what: (limit, answer) for what, limit, answer in
        re.findall(r"^\| (.*) \| (.*) \| (.*) \|$", MANUAL, re.M)[1:]}

ELSEWHERE = {
    "notification rules": "test_a_bad_configuration_is_refused_and_changes_nothing",
    "a bucket's watchers, or its sets of notification rules with events to send":
        "test_earlier_rules_that_still_have_events_are_bounded",
    "changes that wait for one target, from one bucket":
        "test_past_its_limit_a_backlog_loses_its_oldest_and_says_so",
    "targets of events": "there_is_room_for_so_many_targets",
    "paths to a node": "test_paths_come_and_go",
    "remotes": "test_there_is_room_for_so_many_remotes",
    "replication rules": "test_a_bucket_has_so_many_rules_and_destinations",
    "a bucket's destinations": "test_a_bucket_has_so_many_rules_and_destinations",
    "changes that wait for one destination": "test_a_pass_makes_up_for_a_backlog_past_its_limit",
    "client connections": "a_connection_too_many_is_told_to_slow_down",
    "form of a call to IAM or STS; [IAM has more](iam.md#limits)":
        "test_a_long_form_is_refused_unread_and_a_cut_one_harms_nothing",
    "an idle connection": "test_stalled_clients_are_cut_and_leave_nothing",
    "time to send a request's head": "a_trickled_head_times_out",
    "a body that stops": "test_stalled_clients_are_cut_and_leave_nothing",
    "a client that stops reading": "a_client_that_reads_nothing_is_cut",
    "a reply's encrypted bytes that wait for a slow HTTPS client":
        "a_reply_has_moved_only_when_a_full_socket_has_taken_it_all",
    "memory for uploads and downloads": "test_stalled_uploads_that_fill_the_pool_hold_up_nobody",
    "memory for unfinished documents": "test_unfinished_documents_hold_bounded_memory",
    "requests and bytes of a key or a bucket": "test_rate_limits_answer_slow_down",
    "RPC frame": "a_malformed_frame_closes_its_connection",
    "RPC message": "an_oversized_payload_is_refused",
    "a node's memory for requests": "a_full_node_defers_bulk_and_still_answers_small_requests",
    "one read, write or sync of a disk": "a_hung_disk_is_left_out_and_taken_back",
}


class Probe:
    """Each method sends a request of the given size, and returns the response."""

    def __init__(self, cluster, bucket):
        self.cluster = cluster
        self.bucket = f"/{bucket}"

    def send(self, method, target, body="", **headers):
        digest = base64.b64encode(hashlib.md5(body.encode()).digest()).decode()
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        return self.cluster.request(method, self.bucket + target, body=body.encode(),
                                    headers={"Content-MD5": digest, **headers})

    def raw(self, text):
        with Wire(self.cluster) as wire:
            wire.socket.sendall(text.encode())
            return wire.response()

    def head_bytes(self, size):
        return self.raw("GET /_health HTTP/1.1\r\nHost: h\r\nA: ".ljust(size - 4, "a") + "\r\n\r\n")

    def headers(self, count):
        return self.raw("GET /_health HTTP/1.1\r\nHost: h\r\n" + "A: a\r\n" * (count - 1) + "\r\n")

    def parameters(self, count):
        return self.raw(f"GET /_health?{'&'.join(['a=a'] * count)} HTTP/1.1\r\nHost: h\r\n\r\n")

    def key(self, size):
        return self.send("PUT", "/" + "k" * size)

    def metadata(self, size):
        return self.send("PUT", "/key", x_amz_meta_a="a" * (size - 1))

    def content_headers(self, size):
        return self.send("PUT", "/key", content_type="a/b", cache_control="a" * (size - 3))

    def put(self, size):
        with Wire(self.cluster) as wire:
            wire.send_head("PUT", f"{self.bucket}/key",
                           {"Content-Length": str(size), "Expect": "100-continue"})
            return wire.response()

    def part(self, number):
        upload = re.search(b"<UploadId>(.*)</UploadId>", self.send("POST", "/key?uploads").body)[1]
        return self.send("PUT", f"/key?partNumber={number}&uploadId={upload.decode()}")

    def tags(self, count, target="", size=0):
        tags = "".join(f"<Tag><Key>{key}</Key><Value>a</Value></Tag>" for key in range(count))
        return self.send("PUT", f"{target}?tagging",
                         f"<Tagging><TagSet>{tags}</TagSet></Tagging>".ljust(size))

    def object_tags(self, count):
        self.send("PUT", "/key")
        return self.tags(count, "/key")

    def document(self, size):
        return self.tags(1, size=size)

    def deletes(self, count, size=0):
        objects = "<Object><Key>key</Key></Object>" * count
        return self.send("POST", "?delete", f"<Delete>{objects}</Delete>".ljust(size))

    def list_document(self, size):
        return self.deletes(1, size)

    def unknown_elements(self, xml):
        """No real document is so deep or so long. Within the limit, it is refused by name."""
        response = self.send("POST", "?delete", f"<Delete>{xml}</Delete>")
        return response._replace(status=200) if b"Stray" in response.body else response

    def nesting(self, depth):
        return self.unknown_elements("<Stray>" * (depth - 1) + "</Stray>" * (depth - 1))

    def elements(self, count):
        return self.unknown_elements("<Stray/>" * (count - 1))

    def lifecycle(self, count):
        rules = "".join(f"<Rule><ID>{number}</ID><Prefix>a/</Prefix><Status>Disabled</Status>"
                        "<Expiration><Days>1</Days></Expiration></Rule>" for number in range(count))
        return self.send("PUT", "?lifecycle",
                         f"<LifecycleConfiguration>{rules}</LifecycleConfiguration>")

    def cors(self, count, size=0):
        rules = ("<CORSRule><AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod>"
                 "</CORSRule>") * count
        return self.send("PUT", "?cors",
                         f"<CORSConfiguration>{rules}</CORSConfiguration>".ljust(size))

    def cors_document(self, size):
        return self.cors(1, size)

    def website(self, count, size=0):
        rules = "<RoutingRule><Redirect><HostName>h</HostName></Redirect></RoutingRule>" * count
        return self.send("PUT", "?website", (
            "<WebsiteConfiguration><IndexDocument><Suffix>i</Suffix></IndexDocument>"
            f"<RoutingRules>{rules}</RoutingRules></WebsiteConfiguration>").ljust(size))

    def website_document(self, size):
        return self.website(1, size)

    def redirect(self, size):
        return self.send("PUT", "/k", x_amz_website_redirect_location="/" * size)

    def grants(self, count):
        return self.send("PUT", "?acl", x_amz_grant_read=",".join(['id="admin"'] * count))

    def policy(self, size):
        statement = {"Effect": "Allow", "Principal": "*", "Action": "s3:PutObject",
                     "Resource": f"arn:aws:s3:::{self.bucket[1:]}/*"}
        return self.send("PUT", "?policy", json.dumps({"Statement": [statement]}).ljust(size))

    def form(self, count, size=0):
        """`count` fields before the file, which begins at `size` if that is later."""
        def field(name, value):
            return f'--B\r\nContent-Disposition: form-data; name="{name}"\r\n\r\n{value}\r\n'

        self.policy(0)
        fields = field("key", "key") + "".join(field(f"x-ignore-{n}", "") for n in range(count - 2))
        padding = size - len(fields + field("x-ignore-a", "") + field("file", "")) + len("\r\n")
        body = fields + field("x-ignore-a", "a" * padding) + field("file", "data") + "--B--\r\n"
        return self.cluster.request("POST", self.bucket, key=None, body=body.encode(),
                                    headers={"Content-Type": "multipart/form-data; boundary=B"})

    def form_prelude(self, size):
        return self.form(2, size)

    def admin(self, size):
        body = json.dumps({"name": self.bucket[1:], "objects": 0}).ljust(size).encode()
        return self.cluster.request("POST", "/_admin/buckets/quota", body=body)

    def skew(self, seconds):
        """Ahead while within the limit and behind beyond it, so that a delay changes nothing."""
        headers = {"host": "h"}
        sign(self.cluster.key, time.time() + (seconds if seconds % 60 == 0 else -seconds), "GET",
             "/", "", headers)
        return self.cluster.request("GET", "/", key=None, headers=headers)

    def presigned(self, seconds):
        url = self.cluster.s3().generate_presigned_url("list_buckets", ExpiresIn=seconds)
        return self.cluster.request("GET", url.removeprefix(self.cluster.endpoint()), key=None)


PROBES = {
    "request line and headers": Probe.head_bytes, "headers": Probe.headers,
    "query parameters": Probe.parameters, "key": Probe.key, "user metadata": Probe.metadata,
    "an object's `Content-Type`, `Cache-Control` and the like, together": Probe.content_headers,
    "one PUT or part": Probe.put, "part number": Probe.part, "XML document": Probe.document,
    "XML list of keys or parts": Probe.list_document, "XML nesting": Probe.nesting,
    "XML elements": Probe.elements, "keys in a DeleteObjects": Probe.deletes,
    "tags on an object": Probe.object_tags, "tags on a bucket": Probe.tags,
    "lifecycle rules": Probe.lifecycle, "CORS rules": Probe.cors,
    "CORS document": Probe.cors_document, "grants in an ACL": Probe.grants,
    "a website's routing rules": Probe.website, "website document": Probe.website_document,
    "an object's redirect location": Probe.redirect,
    "bucket policy": Probe.policy, "fields of a browser form": Probe.form,
    "form before its file": Probe.form_prelude, "admin request's body": Probe.admin,
    "clock skew of a signature": Probe.skew, "life of a presigned URL": Probe.presigned,
}


@pytest.mark.sanitize
@pytest.mark.parametrize("what", PROBES)
def test_the_limit_is_where_the_manual_says(shared_cluster, bucket, what):
    limit, answer = ROWS[what]
    number, _, unit = limit.partition(" ")
    size = int(number.replace(",", "")) * UNITS[unit]
    probe = Probe(shared_cluster, bucket)

    within = PROBES[what](probe, size)
    assert within.status < 300, within.body
    past = PROBES[what](probe, size + 1)
    code = past.code or past.json()["code"]
    assert (past.status // 100, f"`{code}`") == (4, answer), past.body


def test_the_manual_names_only_tests_that_exist():
    assert set(ROWS) == set(PROBES) | set(ELSEWHERE)
    sources = "".join(file.read_text() for file in ROOT.glob("tests/**/test_*")
                      if file.suffix in (".c", ".py"))
    tests = set(re.findall(r"(?:def |START_TEST\()(\w+)", sources))
    named = re.findall(r"`(\w+_\w+_\w+_\w+)`", (ROOT / "docs/internals/testing.md").read_text())
    assert named and not {*named, *ELSEWHERE.values()} - tests
