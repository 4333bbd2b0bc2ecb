"""Lifecycle rules, really run by two gateways whose days last a tenth of a second."""

import datetime

import pytest

from harness import expect_error, wait_until

FAST = {"lifecycle.day": "100ms", "lifecycle.interval": "100ms"}


def rule(prefix, **actions):
    return {"ID": f"rule {prefix}", "Status": "Enabled", "Filter": {"Prefix": prefix}, **actions}


def set_rules(s3, bucket, *rules):
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": rules})


def listed(s3, bucket, field="Versions", member="Key"):
    return [entry[member] for entry in s3.list_object_versions(Bucket=bucket).get(field, [])]


def uploads(s3, bucket):
    return [entry["Key"] for entry in s3.list_multipart_uploads(Bucket=bucket).get("Uploads", [])]


def wait_for_a_whole_pass(s3, bucket, prefix):
    """A pass deals with uploads last, so the second one aborted proves that a whole pass ran."""
    for _ in range(2):
        s3.create_multipart_upload(Bucket=bucket, Key=prefix)
        wait_until(lambda: prefix not in uploads(s3, bucket), "the upload to be aborted")


ABORT = rule("probe", AbortIncompleteMultipartUpload={"DaysAfterInitiation": 1})


@pytest.mark.sanitize
def test_rules_read_back_as_written(s3, bucket):
    date = datetime.datetime(2100, 1, 1, tzinfo=datetime.timezone.utc)
    rules = [
        {"ID": "<bare>", "Status": "Disabled", "Prefix": "", "Expiration": {"Date": date}},
        {"ID": "all", "Status": "Enabled", "Filter": {},
         "Expiration": {"ExpiredObjectDeleteMarker": True},
         "NoncurrentVersionExpiration": {"NoncurrentDays": 3, "NewerNoncurrentVersions": 2}},
        {"ID": "and", "Status": "Enabled", "Expiration": {"Days": 9}, "Filter": {"And": {
            "Prefix": "p", "Tags": [{"Key": "k", "Value": "v"}], "ObjectSizeGreaterThan": 0,
            "ObjectSizeLessThan": 10}}},
        ABORT]
    set_rules(s3, bucket, *rules)
    for bad, code in [
            (rule("a", Expiration={"Days": 0}), "InvalidArgument"),
            (rule("a"), "InvalidRequest"),
            ({"Status": "Enabled", "Expiration": {"Days": 1}}, "MalformedXML"),
            (rule("a", Transitions=[{"Days": 1, "StorageClass": "STANDARD"}]), "MalformedXML")]:
        with expect_error(code):
            set_rules(s3, bucket, bad)
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == rules
    s3.delete_bucket_lifecycle(Bucket=bucket)
    with expect_error("NoSuchLifecycleConfiguration", 404):
        s3.get_bucket_lifecycle_configuration(Bucket=bucket)


def test_replies_announce_the_deadline(s3, bucket):
    set_rules(s3, bucket, rule("a", Expiration={"Days": 2}), ABORT)
    announced = s3.put_object(Bucket=bucket, Key="a")["Expiration"]
    head = s3.head_object(Bucket=bucket, Key="a")
    midnight = f"{head['LastModified'] + datetime.timedelta(days=3):%a, %d %b %Y} 00:00:00 GMT"
    assert announced == head["Expiration"] == f'expiry-date="{midnight}", rule-id="rule%20a"'
    assert "Expiration" not in s3.put_object(Bucket=bucket, Key="b")
    assert s3.create_multipart_upload(Bucket=bucket, Key="probe")["AbortRuleId"] == "rule probe"


def check_filters(cluster):
    s3, bucket = cluster.s3(), cluster.bucket()
    for key, size, tags in [("logs/1", 1, ""), ("logs", 1, ""), ("off/1", 1, ""), ("late", 1, ""),
                            ("t/due", 5, "k=v"), ("t/other", 5, "k=w"), ("t/small", 4, "k=v")]:
        s3.put_object(Bucket=bucket, Key=key, Body=bytes(size), Tagging=tags)
    s3.create_multipart_upload(Bucket=bucket, Key="logs/unfinished")
    tests = {"Prefix": "t/", "Tags": [{"Key": "k", "Value": "v"}], "ObjectSizeGreaterThan": 4}
    set_rules(s3, bucket, ABORT, rule("logs/", Expiration={"Days": 1}),
              rule("late", Expiration={"Days": 100000}),
              {**rule("off/", Expiration={"Days": 1}), "Status": "Disabled"},
              {**rule("t/", Expiration={"Days": 1}), "Filter": {"And": tests}})
    wait_for_a_whole_pass(s3, bucket, "probe")
    assert listed(s3, bucket) == ["late", "logs", "off/1", "t/other", "t/small"]
    assert uploads(s3, bucket) == ["logs/unfinished"]


def check_versions_and_locks(cluster):
    s3, bucket = cluster.s3(), "locked"
    s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
    kept = [s3.put_object(Bucket=bucket, Key="keep2")["VersionId"] for _ in range(5)][:1:-1]
    s3.put_object(Bucket=bucket, Key="x/free")
    held = s3.put_object(Bucket=bucket, Key="x/held", ObjectLockLegalHoldStatus="ON")["VersionId"]
    retained = s3.put_object(Bucket=bucket, Key="x/retained", ObjectLockMode="GOVERNANCE",
                             ObjectLockRetainUntilDate=datetime.datetime(2100, 1, 1))["VersionId"]
    # More than one batch's worth, behind more than one batch's worth that stay.
    for key in ("stay", "stay", "x/many"):
        s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key}] * 600, "Quiet": True})
    set_rules(s3, bucket, ABORT,
              rule("keep2", NoncurrentVersionExpiration={"NoncurrentDays": 1,
                                                         "NewerNoncurrentVersions": 2}),
              rule("x/", Expiration={"Days": 1}, NoncurrentVersionExpiration={"NoncurrentDays": 1}))

    def under_x():
        page = s3.list_object_versions(Bucket=bucket, Prefix="x/")
        return ([version["VersionId"] for version in page.get("Versions", [])],
                [marker["Key"] for marker in page.get("DeleteMarkers", [])])

    expected = ([held, retained], ["x/held", "x/retained"])
    wait_until(lambda: under_x() == expected, lambda: f"other versions than {under_x()}")
    wait_for_a_whole_pass(s3, bucket, "probe")
    assert under_x() == expected
    assert listed(s3, bucket, member="VersionId") == kept

    s3.put_object_legal_hold(Bucket=bucket, Key="x/held", VersionId=held,
                             LegalHold={"Status": "OFF"})
    wait_until(lambda: under_x() == ([retained], ["x/retained"]), "the released version to go")


@pytest.mark.sanitize
def test_rules_run(make_cluster):
    cluster = make_cluster(gateways=2, settings=FAST)
    check_filters(cluster)
    check_versions_and_locks(cluster)


def test_abandoned_uploads_are_aborted_unless_that_is_off(make_cluster):
    cluster = make_cluster(settings={**FAST, "collect.abandoned_upload": "0"})
    s3, bucket = cluster.s3(), cluster.bucket()
    upload = s3.create_multipart_upload(Bucket=bucket, Key="idle")["UploadId"]
    s3.upload_part(Bucket=bucket, Key="idle", UploadId=upload, PartNumber=1, Body=b"part")
    set_rules(s3, bucket, ABORT)
    wait_for_a_whole_pass(s3, bucket, "probe")
    assert uploads(s3, bucket) == ["idle"]

    s3.delete_bucket_lifecycle(Bucket=bucket)
    cluster.up(settings={"collect.abandoned_upload": "200ms"})
    wait_until(lambda: not uploads(cluster.s3(), bucket), "the idle upload to be aborted")
    assert cluster.status()["bytes"]["logical"] == 0
