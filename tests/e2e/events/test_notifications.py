"""A bucket's notification configuration, its targets, and the records that they get."""

import datetime
import re

import pytest
import requests

from harness import expect_error, unique_name
from harness.vault import make_certificate
from harness.webhook import Webhook, key_of, notify, queue

FAMILIES = [f"s3:{name}:*" for name in ("ObjectCreated", "ObjectRemoved", "ObjectTagging",
                                        "ObjectAcl", "ObjectRetention", "ObjectLegalHold")]


@pytest.fixture(scope="module")
def cluster(make_module_cluster):
    return make_module_cluster(gateways=2, settings={"lifecycle.day": "100ms",
                                                     "lifecycle.interval": "100ms"})


@pytest.fixture
def hook(cluster):
    with Webhook() as webhook:
        webhook.name = webhook.add_to(cluster)
        yield webhook
        cluster.storectl("target", "remove", webhook.name, "--force")


def names(history):
    return [record["eventName"] for record in history]


@pytest.mark.sanitize
def test_every_kind_of_change_gives_its_event_in_order(cluster, hook):
    s3, other, bucket = cluster.s3(), cluster.s3(gateway=2), unique_name()
    s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
    s3.put_object(Bucket=bucket, Key="before")
    notify(s3, bucket, queue(hook.name, FAMILIES, id="all"))
    key = {"Bucket": bucket, "Key": "a b+c/é%.txt"}

    put = other.put_object(**key, Body=b"hello")
    s3.put_object_tagging(**key, Tagging={"TagSet": [{"Key": "a", "Value": "b"}]})
    other.delete_object_tagging(**key)
    s3.put_object_acl(**key, ACL="private")
    s3.put_object_legal_hold(**key, LegalHold={"Status": "OFF"})
    s3.put_object_retention(**key, Retention={"Mode": "GOVERNANCE",
                                              "RetainUntilDate": datetime.datetime(2100, 1, 1)})
    with expect_error("AccessDenied"):
        s3.delete_object(**key, VersionId=put["VersionId"])
    with expect_error("PreconditionFailed"):
        s3.copy_object(**key, CopySource=f"{bucket}/before", CopySourceIfMatch="other")
    s3.copy_object(**key, CopySource=f"{bucket}/before")
    form = s3.generate_presigned_post(**key)
    assert requests.post(form["url"], form["fields"], files={"file": b"form"}).status_code == 204
    upload = {**key, "UploadId": s3.create_multipart_upload(**key)["UploadId"]}
    part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"part")["ETag"]}
    joined = s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})
    marker = s3.delete_object(**key)["VersionId"]
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key["Key"], "VersionId": marker}]})

    (name, history), = hook.wait(11).items()
    assert name == (bucket, key["Key"])
    assert names(history) == [
        "ObjectCreated:Put", "ObjectTagging:Put", "ObjectTagging:Delete", "ObjectAcl:Put",
        "ObjectLegalHold:Put", "ObjectRetention:Put", "ObjectCreated:Copy", "ObjectCreated:Post",
        "ObjectCreated:CompleteMultipartUpload", "ObjectRemoved:DeleteMarkerCreated",
        "ObjectRemoved:Delete"]
    objects = [record["s3"]["object"] for record in history]
    assert (objects[8]["eTag"], objects[8]["size"]) == (joined["ETag"].strip('"'), 4)
    assert [(each["versionId"], "size" in each) for each in objects[9:]] == [(marker, False)] * 2

    request_id = put["ResponseMetadata"]["RequestId"]
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", history[0].pop("eventTime"))
    assert re.fullmatch("[0-9A-F]{36}", objects[0].pop("sequencer"))
    assert history[0] == {
        "eventVersion": "2.1", "eventSource": "aws:s3", "awsRegion": "us-east-1",
        "eventName": "ObjectCreated:Put", "userIdentity": {"principalId": "admin"},
        "requestParameters": {"sourceIPAddress": "127.0.0.1"},
        "responseElements": {"x-amz-request-id": request_id, "x-amz-id-2": request_id},
        "s3": {"s3SchemaVersion": "1.0", "configurationId": "all",
               "bucket": {"name": bucket, "ownerIdentity": {"principalId": "admin"},
                          "arn": f"arn:aws:s3:::{bucket}"},
               "object": {"key": "a+b%2Bc/%C3%A9%25.txt", "size": 5, "eTag": put["ETag"].strip('"'),
                          "versionId": put["VersionId"]}}}


def test_filters_choose_and_lifecycle_has_its_own_events(cluster, hook):
    s3, bucket = cluster.s3(), cluster.bucket()
    rules = [queue(hook.name, ["s3:ObjectCreated:Put"], "photos", prefix="in/", suffix=".jpg"),
             queue(hook.name, ["s3:ObjectCreated:*"], "encoded", prefix="a+b%3D"),
             queue(hook.name, ["s3:ObjectRemoved:*"], "removed"),
             queue(hook.name, ["s3:LifecycleExpiration:*", "s3:LifecycleTransition"], "aged")]
    notify(s3, bucket, *rules)
    assert s3.get_bucket_notification_configuration(Bucket=bucket)["QueueConfigurations"] == rules
    for key in ("in/a.jpg", "in/a.png", "out/a.jpg", "a b=c", "tmp/x", "old/x"):
        s3.put_object(Bucket=bucket, Key=key, Body=bytes(200_000 if key == "old/x" else 1))
    s3.delete_object(Bucket=bucket, Key="never there")
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [
        {"Status": "Enabled", "Filter": {"Prefix": "tmp/"}, "Expiration": {"Days": 1}},
        {"Status": "Enabled", "Filter": {"Prefix": "old/"},
         "Transitions": [{"Days": 1, "StorageClass": "GLACIER_IR"}]}]})

    hook.wait(4)
    cluster.storectl("target", "flush")
    assert sorted((key_of(each), each["eventName"], each["s3"]["configurationId"])
                  for each in hook.records) == [
        ("a b=c", "ObjectCreated:Put", "encoded"), ("in/a.jpg", "ObjectCreated:Put", "photos"),
        ("old/x", "LifecycleTransition", "aged"), ("tmp/x", "LifecycleExpiration:Delete", "aged")]
    moved, = hook.histories()[bucket, "old/x"]
    assert moved["lifecycleEventData"] == {
        "transitionEventData": {"destinationStorageClass": "GLACIER_IR"}}
    assert "versionId" not in moved["s3"]["object"]

    s3.put_bucket_notification_configuration(Bucket=bucket, NotificationConfiguration={})
    assert "QueueConfigurations" not in s3.get_bucket_notification_configuration(Bucket=bucket)
    assert cluster.query("SELECT feed_kinds FROM buckets WHERE name = ?", bucket) == [(0,)]


def test_a_bad_configuration_is_refused_and_changes_nothing(cluster, hook):
    s3, bucket = cluster.s3(), cluster.bucket()
    kept = queue(hook.name)
    notify(s3, bucket, kept)
    twice = {"Key": {"FilterRules": [{"Name": "prefix", "Value": each} for each in "ab"]}}
    for cause, *queues in [
            ("no such target", queue("missing")),
            ("ARN could not be parsed", {**kept, "QueueArn": hook.url}),
            ("s3:ObjectCreated:Get is not supported", queue(hook.name, ["s3:ObjectCreated:Get"])),
            ("s3:* is not supported", queue(hook.name, ["s3:*"])),
            ("either prefix or suffix", queue(hook.name, infix="a")),
            ("more than one prefix", {**kept, "Filter": twice}),
            ("at most 1024 bytes", queue(hook.name, prefix="a" * 1025)),
            ("same Id", queue(hook.name, id="a", prefix="a"), queue(hook.name, id="a", prefix="b")),
            ("ambiguously", queue(hook.name, prefix="a"), queue(hook.name, suffix=".jpg")),
            ("at most 100", *(queue(hook.name, prefix=f"{n}/") for n in range(101)))]:
        with pytest.raises(s3.exceptions.ClientError, match=f"InvalidArgument.*{re.escape(cause)}"):
            notify(s3, bucket, *queues)
    with expect_error("NotImplemented"):
        s3.put_bucket_notification_configuration(Bucket=bucket, NotificationConfiguration={
            "TopicConfigurations": [{"TopicArn": "arn:aws:sns:::a", "Events": kept["Events"]}]})
    with expect_error("AccessDenied"):
        notify(cluster.s3(cluster.create_key()), bucket)
    assert s3.get_bucket_notification_configuration(Bucket=bucket)["QueueConfigurations"] == [kept]
    assert bucket in cluster.storectl("target", "remove", hook.name, expect=1).stderr


def test_a_target_has_its_own_ca_and_shows_no_secret(cluster, tmp_path):
    secrets = ["url-password", "query-token", "whsec_c2lnbmluZy1zZWNyZXQ=", "another-secret"]
    said = []

    def storectl(*arguments, **options):
        result = cluster.storectl(*arguments, **options)
        said.append(result.stdout + result.stderr)
        return said[-1]

    with Webhook(secrets[2], make_certificate(tmp_path, "hook")) as hook:
        url = f"https://ann:{secrets[0]}@127.0.0.1:{hook.port}/in?token={secrets[1]}"
        assert "not signed" in storectl("target", "add", "tls", url)
        assert "not trusted" in storectl("target", "test", "tls", expect=1)
        storectl("target", "set", "tls", "--ca", hook.certificate[0], "--secret", "-",
                 input=secrets[3])
        assert "status 401" in storectl("target", "test", "tls", expect=1)
        storectl("target", "set", "tls", "--secret", "-", "--json", input=secrets[2] + "\r\n")
        storectl("target", "test", "tls")
    path, headers, message = hook.requests[-1]
    assert (path, message["Event"]) == (f"/in?token={secrets[1]}", "s3:TestEvent")
    assert headers["Authorization"] == "Basic YW5uOnVybC1wYXNzd29yZA=="

    assert "already" in storectl("target", "add", "tls", url, expect=1)
    for wrong in (f"amqp://ann:{secrets[0]}/x@host?queue=a", f"ann:{secrets[0]}@host"):
        storectl("target", "add", "wrong", wrong, expect=1)
    storectl("target", "add", url, "swapped", expect=1)
    storectl("target", "add", "plain", hook.url, "--secret", secrets[3], expect=2)
    assert f"https://***@127.0.0.1:{hook.port}/in?***" in storectl("target", "list")
    storectl("status", "--json")
    said.append(cluster.request("GET", "/_metrics").body.decode())
    assert 'stripestore_target_backlog{target="tls"} 0' in said[-1]
    storectl("target", "remove", "tls")
    everything = "".join(said + [cluster.log(name) for name in cluster.daemons()])
    assert not [secret for secret in secrets if secret in everything]
