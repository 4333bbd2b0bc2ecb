"""`storectl watch`, and `mc watch` if STRIPESTORE_TEST_MC names that program."""

import contextlib
import json
import os
import subprocess

import botocore.auth
import botocore.awsrequest
import botocore.credentials
import pytest
import requests

from harness import BIN, unique_name, wait_until


@pytest.fixture(scope="module")
def cluster(make_module_cluster):
    return make_module_cluster(gateways=2)


def watchers(cluster, bucket):
    return cluster.query("SELECT subscriptions.id FROM subscriptions JOIN buckets"
                         " ON buckets.id = bucket WHERE name = ? AND state = 0", bucket)


@contextlib.contextmanager
def watching(cluster, bucket, *command, **env):
    with subprocess.Popen(command, env={**cluster.env, **env}, text=True, stdout=subprocess.PIPE,
                          stderr=subprocess.PIPE) as process:
        try:
            wait_until(lambda: watchers(cluster, bucket) or process.poll() is not None, "the watch")
            yield process
        finally:
            process.kill()


def watch(cluster, scope, *options, key=None):
    key = key or cluster.key
    return watching(cluster, scope.partition("/")[0], BIN / "storectl", "watch", scope, *options,
                    AWS_ACCESS_KEY_ID=key[0], AWS_SECRET_ACCESS_KEY=key[1],
                    **({"AWS_SESSION_TOKEN": key[2]} if len(key) > 2 else {}))


def allow(cluster, user, bucket, actions, prefix):
    cluster.s3().put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Statement": [{
        "Effect": "Allow", "Principal": {"AWS": user}, "Action": actions,
        "Resource": f"arn:aws:s3:::{bucket}",
        "Condition": {"StringLike": {"s3:prefix": f"{prefix}*"}}}]}))


@pytest.mark.sanitize
def test_a_watcher_sees_what_it_may_until_it_may_not(cluster):
    s3, bucket, user = cluster.s3(gateway=2), cluster.bucket(), unique_name("user")
    key = cluster.create_key(user)

    def refusal(scope):
        return cluster.storectl("watch", scope, key=key, expect=1, timeout=60).stderr

    for alone in ("s3:ListBucket", "s3:ListenBucketNotification"):
        allow(cluster, user, bucket, alone, "in/")
        assert "AccessDenied" in refusal(f"{bucket}/in/")
    allow(cluster, "*", bucket, "s3:List*", "in/")
    assert cluster.request("GET", f"/{bucket}?events=*&prefix=in/", key=None).status == 403
    assert "AccessDenied" in refusal(bucket)

    with watch(cluster, f"{bucket}/in/", key=key) as process:
        s3.put_object(Bucket=bucket, Key="out/hidden")
        s3.put_object(Bucket=bucket, Key="in/a b+\x1b[2J", Body=b"hello")
        s3.delete_object(Bucket=bucket, Key="in/a b+\x1b[2J")
        assert [process.stdout.readline().split(None, 1)[1] for _ in range(2)] == [
            f"s3:ObjectCreated:Put   {bucket}/in/a b+\\x1b[2J  5 B  by admin\n",
            f"s3:ObjectRemoved:Delete {bucket}/in/a b+\\x1b[2J  by admin\n"]
        s3.delete_bucket_policy(Bucket=bucket)
        s3.put_object(Bucket=bucket, Key="in/too late")
        output, errors = process.communicate(timeout=60)
    assert (process.returncode, output) == (1, "") and "AccessDenied" in errors
    wait_until(lambda: not watchers(cluster, bucket), "the subscription to end")


@pytest.mark.long
def test_a_watch_ends_with_its_presigned_url(cluster):
    request = botocore.awsrequest.AWSRequest(
        "GET", f"{cluster.endpoint()}/{cluster.bucket()}?events=%2A")
    botocore.auth.S3SigV4QueryAuth(botocore.credentials.Credentials(*cluster.key), "s3",
                                   "us-east-1", expires=4).add_auth(request)
    with requests.get(request.url, stream=True, timeout=30) as reply:
        assert reply.status_code == 200
        lines = reply.iter_lines(chunk_size=1)
        assert [json.loads(next(lines)) for _ in range(2)] == [
            {"Records": []}, {"Error": {"Code": "AccessDenied", "Message": "Request has expired"}}]
        assert not any(lines)


def test_events_may_be_signed_in_the_order_sent(cluster, monkeypatch):
    """As MinIO's clients do."""
    bucket = cluster.bucket()
    query = "events=s3%3AObjectAccessed%3A%2A&events=s3%3ANothing"
    monkeypatch.setattr(botocore.auth.SigV4Auth, "canonical_query_string", lambda *_: query)
    assert b"s3:Nothing is not" in cluster.request("GET", f"/{bucket}?{query}").body


def test_events_can_be_chosen_and_counted(cluster):
    s3, bucket = cluster.s3(), cluster.bucket()
    for events, cause in (("s3:Nothing", "not supported"), ("s3:ObjectAccessed:*", "Only changes")):
        assert cause in cluster.storectl("watch", bucket, "--event", events, expect=1).stderr
    with watch(cluster, bucket, "--json", "--count", "2", "--suffix", ".jpg", "--event",
               "s3:ObjectRemoved:*", "--event", "s3:ObjectCreated:Copy") as process:
        s3.put_object(Bucket=bucket, Key="a.jpg")
        for key in ("b.png", "b.jpg"):
            s3.copy_object(Bucket=bucket, Key=key, CopySource=f"{bucket}/a.jpg")
        s3.delete_object(Bucket=bucket, Key="a.jpg")
        records = [json.loads(line) for line in process.communicate(timeout=60)[0].splitlines()]
    assert process.returncode == 0
    assert [(each["eventName"], each["s3"]["object"]["key"]) for each in records] == [
        ("s3:ObjectCreated:Copy", "b.jpg"), ("s3:ObjectRemoved:Delete", "a.jpg")]


@pytest.mark.long
def test_a_watch_outlasts_its_gateway_and_leaves_nothing(make_cluster):
    cluster = make_cluster(gateways=2, settings={"gateway.idle_timeout": "2s"})
    s3, bucket = cluster.s3(gateway=2), cluster.bucket()
    with watch(cluster, bucket) as process:
        first = watchers(cluster, bucket)
        s3.put_object(Bucket=bucket, Key="first")
        assert "first" in process.stdout.readline()
        wait_until(lambda: not cluster.query("SELECT 1 FROM feed_records"), "the cursor's save")
        assert watchers(cluster, bucket) == first
        cluster.kill("gateway")
        wait_until(lambda: len(watchers(cluster, bucket)) == 2, "a second watch")
        s3.put_object(Bucket=bucket, Key="second")
        assert "second" in process.stdout.readline()
        assert "watching again" in process.stderr.readline() + process.stderr.readline()
    wait_until(lambda: not cluster.query("SELECT 1 FROM feeds"), "both to end", 120)


@pytest.mark.long
def test_mc_watch(cluster, tmp_path):
    mc = os.environ.get("STRIPESTORE_TEST_MC") or pytest.skip("it needs MinIO's mc")
    s3, bucket, key = cluster.s3(), cluster.bucket(), cluster.create_key(admin=True)
    alias = cluster.endpoint().replace("://", f"://{key[0]}:{key[1]}@")
    with watching(cluster, bucket, mc, "--config-dir", tmp_path, "--json", "watch", f"s/{bucket}",
                  MC_HOST_s=alias) as process:
        s3.put_object(Bucket=bucket, Key="a b+é", Body=b"hello")
        s3.delete_object(Bucket=bucket, Key="a b+é")
        events = [json.loads(process.stdout.readline())["events"] for _ in range(2)]
        assert [(each["type"], each["path"], each["size"]) for each in events] == [
            ("s3:ObjectCreated:Put", f"{cluster.endpoint()}/{bucket}/a b+é", 5),
            ("s3:ObjectRemoved:Delete", f"{cluster.endpoint()}/{bucket}/a b+é", 0)]
        cluster.storectl("key", "delete", key[0])
        assert "error" in process.communicate(timeout=60)[0]
