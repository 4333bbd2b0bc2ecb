"""What the tests of `storectl import` share: a source's content, and a comparison through S3."""

import datetime
import hashlib
import json

import botocore.exceptions

from harness import MIB, random_bytes, unique_name

ODD_KEYS = ["a b+c", "100%25 & <x>", "ünï/cödé 😀", "folder/", "tab\there", "q?x=1#y", "trailing ",
            "~!$'()*,;=:@", "back\\slash", "/".join(["n" * 200] * 4)]
LIFECYCLE = {"Rules": [{"ID": "old", "Status": "Enabled", "Filter": {"Prefix": "logs/"},
                        "Expiration": {"Days": 30},
                        "NoncurrentVersionExpiration": {"NoncurrentDays": 7}}]}


def in_days(days):
    now = datetime.datetime.now(datetime.timezone.utc)
    return now.replace(microsecond=0) + datetime.timedelta(days=days)


def add_remote(cluster, url, key, *options):
    name = unique_name("old")
    cluster.storectl("remote", "add", name, url, "--access-key", key.access_key, "--secret-key",
                     "-",
                     *options, input=key.secret_key)
    return name


def put_in_parts(s3, bucket, key, sizes, numbers=None, algorithm=None, **options):
    checksum = {"ChecksumAlgorithm": algorithm} if algorithm else {}
    name = {"Bucket": bucket, "Key": key}
    name["UploadId"] = s3.create_multipart_upload(**name, **checksum, **options)["UploadId"]
    parts = []
    for number, size in zip(numbers or range(1, len(sizes) + 1), sizes):
        sent = s3.upload_part(**name, **checksum, PartNumber=number, Body=random_bytes(size))
        parts.append({"PartNumber": number, **{field: value for field, value in sent.items()
                                               if field in ("ETag", f"Checksum{algorithm}")}})
    s3.complete_multipart_upload(**name, MultipartUpload={"Parts": parts})


def public_policy(bucket):
    return {"Version": "2012-10-17", "Statement": [{
        "Effect": "Allow", "Principal": {"AWS": ["*"]}, "Action": ["s3:GetObject"],
        "Resource": [f"arn:aws:s3:::{bucket}/public/*"]}]}


def fill_plain(s3):
    bucket = unique_name("plain")
    s3.create_bucket(Bucket=bucket)
    for key in ODD_KEYS:
        s3.put_object(Bucket=bucket, Key=key, Body=b"" if key.endswith("/") else key.encode())
    s3.put_object(Bucket=bucket, Key="public/page", Body=b"<p>", ContentType="text/html",
                  CacheControl="max-age=60", ContentDisposition='inline; filename="a  b"',
                  ContentEncoding="gzip", ContentLanguage="de",
                  Metadata={"Owner": "ana", "e": "x y"},
                  Tagging="team=a%20b&cost=1%2B1", ChecksumAlgorithm="SHA256")
    s3.put_object(Bucket=bucket, Key="streamed", Body=random_bytes(2 * MIB + 1), Tagging="big=yes",
                  ChecksumAlgorithm="CRC32")
    put_in_parts(s3, bucket, "parts", [5 * MIB + 3, 70_000], algorithm="CRC32")
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps(public_policy(bucket)))
    s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": [{"Key": "env", "Value": "prod"}]})
    return bucket


def fill_versioned(s3):
    """With a null version under, between and above others."""
    bucket = unique_name("versioned")
    s3.create_bucket(Bucket=bucket)
    s3.put_object(Bucket=bucket, Key="under", Body=b"null")
    for status, keys in (("Enabled", ["under", "between", "above"]),
                         ("Suspended", ["between", "above"]),
                         ("Enabled", ["between"])):
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})
        for key in keys:
            s3.put_object(Bucket=bucket, Key=key, Body=status.encode())
    for number in range(8):
        s3.put_object(Bucket=bucket, Key="busy key", Body=b"%d" % number, Tagging=f"n={number}")
        if number % 4 == 3:
            s3.delete_object(Bucket=bucket, Key="busy key")
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration=LIFECYCLE)
    return bucket


def fill_locked(s3):
    bucket = unique_name("locked")
    s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
    s3.put_object(Bucket=bucket, Key="before the default", Body=b"free")
    s3.put_object(Bucket=bucket, Key="held", Body=b"held", ObjectLockLegalHoldStatus="ON")
    s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration={
        "ObjectLockEnabled": "Enabled",
        "Rule": {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 2}}})
    s3.put_object(Bucket=bucket, Key="governed", Body=b"governed")
    s3.put_object(Bucket=bucket, Key="complied", Body=b"complied", ObjectLockMode="COMPLIANCE",
                  ObjectLockRetainUntilDate=in_days(3))
    return bucket


def change_all(s3, plain, versioned, locked):
    """Each kind of change that a second run must carry. Gives how many versions it must copy,
    update and remove in each bucket."""
    s3.put_object(Bucket=plain, Key="new", Body=b"new")
    s3.put_object(Bucket=plain, Key="a b+c", Body=b"A B+C")
    s3.put_object(Bucket=plain, Key="tab\there", Body=b"tab\there", Metadata={"only": "this"})
    put_in_parts(s3, plain, "parts", [5 * MIB + 3, 70_000])
    s3.delete_object(Bucket=plain, Key="trailing ")
    s3.delete_object_tagging(Bucket=plain, Key="streamed")

    listing = s3.list_object_versions(Bucket=versioned, Prefix="busy")
    s3.delete_object(Bucket=versioned, Key="busy key",
                     VersionId=listing["DeleteMarkers"][0]["VersionId"])
    s3.put_object_tagging(Bucket=versioned, Key="busy key",
                          VersionId=listing["Versions"][3]["VersionId"],
                          Tagging={"TagSet": [{"Key": "changed", "Value": "a/b"}]})
    s3.delete_object(Bucket=versioned, Key="under")

    s3.put_object(Bucket=locked, Key="released", Body=b"x")
    s3.put_object_retention(Bucket=locked, Key="released", BypassGovernanceRetention=True,
                            Retention={})
    s3.put_object_legal_hold(Bucket=locked, Key="held", LegalHold={"Status": "OFF"})
    s3.put_object_retention(Bucket=locked, Key="complied",
                            Retention={"Mode": "COMPLIANCE", "RetainUntilDate": in_days(5)})
    s3.put_object_retention(Bucket=locked, Key="governed", BypassGovernanceRetention=True,
                            Retention={"Mode": "GOVERNANCE", "RetainUntilDate": in_days(1)})
    return {plain: (4, 1, 1), versioned: (1, 1, 1), locked: (1, 3, 0)}


def counts(report):
    return {each["name"]: (each["copied"], each["updated"], each["removed"])
            for each in report["buckets"]}


def ask(call, **arguments):
    """The answer, or None for what is not set."""
    try:
        return {name: value for name, value in call(**arguments).items()
                if name != "ResponseMetadata"}
    except botocore.exceptions.ClientError as error:
        assert error.response["ResponseMetadata"]["HTTPStatusCode"] == 404, error.response
        return None


def describe_version(s3, name):
    got = s3.get_object(**name, ChecksumMode="ENABLED")
    seen = {field: got.get(field) for field in (
        "ETag", "LastModified", "ContentType", "CacheControl", "ContentDisposition",
        "ContentEncoding",
        "ContentLanguage", "ObjectLockMode", "ObjectLockRetainUntilDate",
        "ObjectLockLegalHoldStatus",
        "ChecksumCRC32", "ChecksumSHA256", "ServerSideEncryption")}
    count = int(got["ETag"].strip('"').partition("-")[2] or 0)
    return {**seen, "body": hashlib.sha256(got["Body"].read()).hexdigest(),
            "metadata": {key.lower(): value for key, value in got["Metadata"].items()},
            "tags": {tag["Key"]: tag["Value"] for tag in s3.get_object_tagging(**name)["TagSet"]},
            "parts": [s3.head_object(**name, PartNumber=number + 1)["ContentLength"]
                      for number in range(count)]}


def describe(s3, bucket, leave_out=()):
    """All that a client can see of a bucket. A page holds one entry, which shows their order."""
    policy = ask(s3.get_bucket_policy, Bucket=bucket)
    seen = {"policy": policy and json.loads(policy["Policy"]),
            "versioning": s3.get_bucket_versioning(Bucket=bucket).get("Status"),
            "lifecycle": (ask(s3.get_bucket_lifecycle_configuration, Bucket=bucket)
                          or {}).get("Rules"),
            **{call: ask(getattr(s3, call), Bucket=bucket) for call in (
                "get_bucket_cors", "get_bucket_tagging", "get_object_lock_configuration")}}
    for page in s3.get_paginator("list_object_versions").paginate(Bucket=bucket, MaxKeys=1):
        for kind in ("Versions", "DeleteMarkers"):
            for each in page.get(kind, []):
                if each["Key"] in leave_out:
                    continue
                name = {"Bucket": bucket, "Key": each["Key"], "VersionId": each["VersionId"]}
                seen.setdefault(f"/{each['Key']}", []).append(
                    (each["VersionId"], each["IsLatest"],
                     each["LastModified"].replace(microsecond=0),
                     describe_version(s3, name) if kind == "Versions" else "marker"))
    return seen
