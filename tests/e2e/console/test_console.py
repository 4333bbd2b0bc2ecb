"""The console's files, and what the gateway tells it, without a browser."""

import hashlib
import hmac
import json

import pytest

from console_support import read, resealed
from harness import ROOT, run, unique_name
from sign_on_support import allow, policy

WEB = ROOT / "gateway/console/web"


def test_the_files_are_served_as_written_and_to_anyone(shared_cluster):
    def get(path, **headers):
        return shared_cluster.request("GET", path, key=None, headers=headers)

    for file in WEB.rglob("*"):
        if file.suffix in (".html", ".css", ".js", ".svg"):
            assert get(f"/_console/{file.relative_to(WEB)}").body == file.read_bytes()
    page = get("/_console/")
    assert "default-src 'none'" in page.headers["content-security-policy"]
    assert get("/_console/", **{"If-None-Match": page.headers["etag"]}).status == 304
    assert get("/_console").headers["location"] == "/_console/"
    assert get("/_console/../console.c").status == 404


def test_the_page_hashes_as_python_does_at_every_length_round_a_block():
    script = f"""{(WEB / "api/sha256.js").read_text()}
        for (let length = 0; length < 200; length++) {{
            const text = "é".repeat(length / 2) + "x".repeat(length % 2);
            console.log(toHex(sha256(text)), toHex(hmac(text, "message")));
        }}"""
    texts = [("é" * (length // 2) + "x" * (length % 2)).encode() for length in range(200)]
    assert run("node", "--input-type=module", input=script).stdout.splitlines() == [
        f"{hashlib.sha256(text).hexdigest()} {hmac.digest(text, b'message', 'sha256').hex()}"
        for text in texts]


def test_a_volume_s_head_that_is_cut_short_or_garbled_is_called_so(shared_cluster, s3, bucket):
    def decode(heads):
        script = f"""{(WEB / "api/volume_head.js").read_text()}
            for (const head of {json.dumps([each.hex() for each in heads])}) {{
                const found = decodeHead(Buffer.from(head, "hex"));
                console.log(found.problem ?? found.head.clones.map((each) => each.name).join());
            }}"""
        return run("node", "--input-type=module", input=script).stdout.splitlines()

    for command in (f"create {bucket}/db 1G", f"snapshot {bucket}/db monday",
                    f"clone {bucket}/db@monday {bucket}/test"):
        shared_cluster.storectl("volume", *command.split())
    stored = read(s3, bucket, "db/volume")
    head = resealed(stored[:stored.rindex(b"test") + 4 + 16])  # without its padding
    assert decode([stored, head]) == [f"{bucket}/test"] * 2

    damaged = "its head is damaged"
    cut = [head[:length] for length in range(8, len(head))]
    garbled = [head[:at] + bytes([head[at] ^ 0xff]) + head[at + 1:] for at in range(8, len(head))]
    assert set(decode([stored[:-1], *cut, *map(resealed, cut[8:]), *garbled[4:]])) == {damaged}
    assert set(decode(garbled[:4])) == {"its head has an unknown format"}

    # With a checksum that fits, a garbled count or length leads past the end.
    found = decode(map(resealed, garbled[8:]))
    assert len(found) == len(head) - 16 and damaged in found


@pytest.mark.sanitize
def test_a_caller_learns_their_own_rights_and_no_size_that_they_cannot_see(shared_cluster, bucket):
    def ask(key, query=""):
        return shared_cluster.request("GET", f"/_admin/caller?{query}", key=key).json()

    user = unique_name("user")
    key = shared_cluster.create_key(user)
    assert ask(key)["actions"] and not [each for each in ask(key)["actions"] if "admin:" in each]
    assert "admin:DrainNode" in ask(shared_cluster.key)["actions"]
    watcher = ask(shared_cluster.create_key(admin=True, read_only=True))["actions"]
    assert "admin:GetStatus" in watcher and "admin:DrainNode" not in watcher

    stranger = ask(key, f"bucket={bucket}")
    assert stranger["actions"] == [] and not {"bucket", "owner"} & set(stranger)

    shared_cluster.storectl("grant", user, f"{bucket}/team", "write")
    assert "s3:PutObject" not in ask(key, f"bucket={bucket}")["actions"]
    inside = ask(key, f"bucket={bucket}&key=team%2F")
    assert {"s3:PutObject", "s3:ListBucket"} <= set(inside["actions"]) and "bucket" not in inside

    shared_cluster.s3().put_bucket_policy(Bucket=bucket, Policy=policy(
        allow("s3:ListBucketVersions", bucket, Principal={"AWS": f"arn:aws:iam:::user/{user}"})))
    lister = ask(key, f"bucket={bucket}")
    assert lister["bucket"]["bytes"] == 0 and "owner" not in lister
    assert ask(key, "bucket=no-such-bucket")["code"] == "NotFound"


def test_without_a_provider_no_way_to_sign_on_is_offered(shared_cluster):
    assert shared_cluster.request("GET", "/_console/sign-on", key=None).json() == {
        "ldap": False, "ldap_over_http": False}
    assert shared_cluster.request("GET", "/_console/sign-on/start", key=None).status == 404
    assert shared_cluster.request("POST", "/_console/sign-on/token", key=None).status == 405
