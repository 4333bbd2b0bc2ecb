"""Storage classes as a client sees them, on a cluster in which no class has an entry."""

import json

import pytest
from botocore.exceptions import ClientError
from class_support import LONG_AGO, ClassedObjects, rule

from harness import MIB, random_bytes, wait_until

IA, GLACIER = "STANDARD_IA", "GLACIER"


def refusal(function, **arguments):
    with pytest.raises(ClientError) as caught:
        function(**arguments)
    return caught.value.response["Error"]["Code"]


def classes_of_versions(s3, bucket):
    """Newest first."""
    return [each["StorageClass"] for each in s3.list_object_versions(Bucket=bucket)["Versions"]]


@pytest.fixture
def objects(shared_cluster):
    return ClassedObjects(shared_cluster)


@pytest.mark.sanitize
def test_a_class_without_an_entry_works_and_is_shown_everywhere(objects, s3):
    name = {"Bucket": objects.bucket, "Key": "cold"}
    objects.put("cold", 1000, IA)
    objects.put("empty", 0, "REDUCED_REDUNDANCY")
    objects.put("plain", 1000)

    assert objects.classes() == {"cold": IA, "empty": "REDUCED_REDUNDANCY", "plain": "STANDARD"}
    assert s3.head_object(**name)["StorageClass"] == s3.get_object(**name)["StorageClass"] == IA
    assert "StorageClass" not in s3.head_object(Bucket=objects.bucket, Key="plain")
    assert s3.list_objects(Bucket=objects.bucket)["Contents"][0]["StorageClass"] == IA
    assert classes_of_versions(s3, objects.bucket)[0] == IA
    assert s3.get_object_attributes(**name, ObjectAttributes=["StorageClass"])["StorageClass"] == IA
    assert f"class {IA}" in objects.cluster.storectl("stat", f"{objects.bucket}/cold").stdout
    assert objects.stored_as("cold") == {(IA, "rs:4+2")}
    s3.put_object_tagging(**name, Tagging={"TagSet": [{"Key": "a", "Value": "b"}]})
    assert s3.head_object(**name)["StorageClass"] == IA
    for wrong in ("COLD", "standard_ia"):
        assert refusal(s3.put_object, **name, StorageClass=wrong) == "InvalidStorageClass"
    objects.verify()


def test_an_upload_gives_its_class_to_its_parts_and_its_object(objects, s3):
    objects.put("source", 100)
    name = {"Bucket": objects.bucket, "Key": "parts"}
    upload = {**name, "UploadId": s3.create_multipart_upload(**name, StorageClass=IA)["UploadId"]}
    tags = [s3.upload_part(**upload, PartNumber=1, Body=random_bytes(5 * MIB, 1))["ETag"],
            s3.upload_part_copy(**upload, PartNumber=2, CopySource=f"{objects.bucket}/source")
            ["CopyPartResult"]["ETag"]]

    assert s3.list_parts(**upload)["StorageClass"] == IA
    assert s3.list_multipart_uploads(Bucket=objects.bucket)["Uploads"][0]["StorageClass"] == IA
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [
        {"PartNumber": number, "ETag": tag} for number, tag in enumerate(tags, 1)]})
    assert s3.head_object(**name)["StorageClass"] == IA
    assert objects.stored_as("parts") == {(IA, "rs:4+2")}


def test_a_copy_has_the_class_that_it_names_and_not_its_source_s(objects, s3):
    objects.put("a", 1000, IA)
    source = {"Bucket": objects.bucket, "CopySource": f"{objects.bucket}/a"}

    s3.copy_object(**source, Key="plain")
    s3.copy_object(**source, Key="frozen", StorageClass=GLACIER)
    assert objects.classes() == {"a": IA, "frozen": GLACIER, "plain": "STANDARD"}
    s3.copy_object(**source, Key="a", StorageClass="ONEZONE_IA")
    assert objects.classes()["a"] == "ONEZONE_IA"
    s3.copy_object(**source, Key="a")
    assert objects.classes()["a"] == "STANDARD"
    assert refusal(s3.copy_object, **source, Key="a") == "InvalidRequest"


def test_a_form_names_a_class(objects, s3, shared_cluster):
    def post(storage_class):
        field = {"x-amz-storage-class": storage_class}
        form = s3.generate_presigned_post(objects.bucket, "form", field, [field])
        parts = [f'--x\r\nContent-Disposition: form-data; name="{name}"\r\n\r\n{value}\r\n'
                 for name, value in {**form["fields"], "file": "bytes"}.items()]
        return shared_cluster.request(
            "POST", f"/{objects.bucket}", key=None, body=("".join(parts) + "--x--\r\n").encode(),
            headers={"Content-Type": "multipart/form-data; boundary=x"}).status

    assert post("COLD") == 400
    assert post(IA) == 204
    assert objects.classes() == {"form": IA}


def test_a_policy_can_forbid_a_class(objects, s3, shared_cluster):
    s3.put_bucket_policy(Bucket=objects.bucket, Policy=json.dumps({"Statement": [{
        "Effect": "Allow", "Principal": "*", "Action": "s3:PutObject",
        "Resource": f"arn:aws:s3:::{objects.bucket}/*",
        "Condition": {"StringEquals": {"s3:x-amz-storage-class": IA}}}]}))

    def put(**headers):
        return shared_cluster.request("PUT", f"/{objects.bucket}/a", key=None, body=b"x",
                                      headers=headers).status

    assert [put(), put(**{"x-amz-storage-class": GLACIER}), put(**{"x-amz-storage-class": IA})
            ] == [403, 403, 200]


def test_an_archived_object_is_restored_already_and_no_other_can_be(objects, s3):
    objects.put("frozen", 10, GLACIER)
    objects.put("cool", 10, IA)
    restore = {"Bucket": objects.bucket, "RestoreRequest": {"Days": 1}}

    assert s3.restore_object(**restore, Key="frozen")["ResponseMetadata"]["HTTPStatusCode"] == 200
    assert 'ongoing-request="false"' in s3.head_object(Bucket=objects.bucket,
                                                       Key="frozen")["Restore"]
    assert "Restore" not in s3.head_object(Bucket=objects.bucket, Key="cool")
    assert refusal(s3.restore_object, **restore, Key="cool") == "InvalidObjectState"
    assert refusal(s3.restore_object, **restore, Key="none") == "NoSuchKey"
    assert refusal(s3.restore_object, Bucket=objects.bucket, Key="frozen",
                   RestoreRequest={"Days": 0}) == "InvalidArgument"
    objects.verify()


def to(storage_class, **when):
    return {"StorageClass": storage_class, **when}


def test_transitions_are_checked_and_read_back(objects, s3):
    for actions, code in [
            ({"Transitions": [to("STANDARD", Days=1)]}, "MalformedXML"),
            ({"Transitions": [to("COLD", Days=1)]}, "MalformedXML"),
            ({"Transitions": [{"Days": 1}]}, "MalformedXML"),
            ({"Transitions": [to(IA)]}, "MalformedXML"),
            ({"Transitions": [to(IA, Days=1, Date=LONG_AGO)]}, "MalformedXML"),
            ({"Transitions": [to(IA, Days=-1)]}, "InvalidArgument"),
            ({"Transitions": [to(IA, Date=LONG_AGO.replace(hour=1))]}, "InvalidArgument"),
            ({"Transitions": [to(IA, Days=1), to(IA, Days=2)]}, "InvalidRequest"),
            ({"Transitions": [to(IA, Days=1), to(GLACIER, Date=LONG_AGO)]}, "InvalidRequest"),
            ({"Transitions": [to(IA, Days=2), to(GLACIER, Days=2)]}, "InvalidArgument"),
            ({"Transitions": [to(IA, Days=2)], "Expiration": {"Days": 2}}, "InvalidArgument"),
            ({"Transitions": [to(IA, Days=2)], "Expiration": {"Date": LONG_AGO}}, "InvalidRequest"),
            ({"NoncurrentVersionTransitions": [to(IA)]}, "MalformedXML"),
            ({"NoncurrentVersionTransitions": [to(IA, NoncurrentDays=3)],
              "NoncurrentVersionExpiration": {"NoncurrentDays": 3}}, "InvalidArgument")]:
        with pytest.raises(ClientError, match=code):
            objects.set_rules(rule(**actions))

    rules = [rule("a", ID="a", Transitions=[to(IA, Days=0), to(GLACIER, Days=90)],
                  Expiration={"Days": 91}, NoncurrentVersionTransitions=[
                      to("DEEP_ARCHIVE", NoncurrentDays=1, NewerNoncurrentVersions=2)]),
             rule("b", ID="b", Transitions=[to(IA, Date=LONG_AGO)])]
    objects.set_rules(*rules)
    assert s3.get_bucket_lifecycle_configuration(Bucket=objects.bucket)["Rules"] == rules


@pytest.mark.sanitize
def test_a_transition_changes_only_the_class_and_only_to_a_colder_one(objects, s3):
    for key, storage_class in {"a": "STANDARD", "ab": "STANDARD", "ac": "DEEP_ARCHIVE",
                               "ad": "STANDARD", "young": "STANDARD"}.items():
        objects.put(key, 1000, storage_class)
    before = s3.list_object_versions(Bucket=objects.bucket)["Versions"]

    objects.set_rules(rule("a", Transitions=[to(IA, Days=0)]),
                      rule("ab", Transitions=[to(GLACIER, Date=LONG_AGO)]),
                      rule("ad", Expiration={"Date": LONG_AGO}),
                      rule("young", Transitions=[to(IA, Days=1)]))
    wait_until(lambda: objects.classes()["a"] == IA, "the pass")
    assert objects.classes() == {"a": IA, "ab": GLACIER, "ac": "DEEP_ARCHIVE", "young": "STANDARD"}
    after = s3.list_object_versions(Bucket=objects.bucket)["Versions"]
    assert [{**each, "StorageClass": None} for each in after] == [
        {**each, "StorageClass": None} for each in before if each["Key"] != "ad"]
    wait_until(lambda: objects.stored_as("ab") == {(GLACIER, "rs:4+2")}, "the rewrite")
    del objects.bodies["ad"]
    objects.verify()


def test_versions_have_their_own_transitions_which_come_before_a_delete_marker(objects, s3):
    s3.put_bucket_versioning(Bucket=objects.bucket, VersioningConfiguration={"Status": "Enabled"})
    for _ in range(4):
        objects.put("a", 10)

    objects.set_rules(
        rule(Transitions=[to("ONEZONE_IA", Days=0)], NoncurrentVersionTransitions=[
            to(IA, NoncurrentDays=0, NewerNoncurrentVersions=1)]),
        rule(NoncurrentVersionTransitions=[
            to(GLACIER, NoncurrentDays=0, NewerNoncurrentVersions=2)]),
        rule(Expiration={"Date": LONG_AGO}))
    wait_until(lambda: not objects.classes(), "the delete marker")
    assert classes_of_versions(s3, objects.bucket) == ["ONEZONE_IA", "STANDARD", IA, GLACIER]


def test_small_objects_stay_only_if_the_rules_come_with_a_minimum_size(objects, shared_cluster):
    header = "x-amz-transition-default-minimum-object-size"
    for key, size in {"big": 128 * 1024, "small": 10, "frozen": 10, "sized": 10}.items():
        objects.put(key, size)
    rules = "".join(
        f"<Rule><Status>Enabled</Status><Filter>{test}</Filter><Transition><Days>0</Days>"
        f"<StorageClass>{storage_class}</StorageClass></Transition></Rule>"
        for test, storage_class in [
            ("", IA), ("<Prefix>frozen</Prefix>", GLACIER),
            ("<And><Prefix>sized</Prefix><ObjectSizeGreaterThan>1</ObjectSizeGreaterThan></And>",
             IA)])

    def put(minimum):
        return shared_cluster.request(
            "PUT", f"/{objects.bucket}?lifecycle", headers={header: minimum},
            body=f"<LifecycleConfiguration>{rules}</LifecycleConfiguration>".encode())

    assert put("none").status == 400
    assert put("all_storage_classes_128K").status == 200
    wait_until(lambda: objects.classes()["big"] == IA, "the pass")
    assert objects.classes() == {"big": IA, "frozen": "STANDARD", "sized": IA, "small": "STANDARD"}
    assert put("varies_by_storage_class").headers[header] == "varies_by_storage_class"
    wait_until(lambda: objects.classes()["frozen"] == GLACIER, "the next pass")
    assert objects.classes()["small"] == "STANDARD"
    assert shared_cluster.request("GET", f"/{objects.bucket}?lifecycle").headers[header] == (
        "varies_by_storage_class")
