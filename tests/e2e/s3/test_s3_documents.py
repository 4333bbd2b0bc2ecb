"""Every XML document of a request is held to its schema: nothing in it is passed over."""

import copy
from xml.etree import ElementTree

import pytest
import requests

from harness import expect_error, unique_name
from harness.webhook import Webhook
from replication_support import add_remote

TAG = "<Tag><Key>a</Key><Value>b</Value></Tag>"
XSI = 'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"'
ETAG_OF_X = "9dd4e461268c8034f5c8564e155c67a6"

# root: the method, the target within the bucket, and what the root holds
DOCUMENTS = {
    "AccessControlPolicy": (
        "PUT", "?acl",
        "<Owner><ID>admin</ID><DisplayName>admin</DisplayName></Owner><AccessControlList><Grant>"
        f'<Grantee {XSI} xsi:type="CanonicalUser"><ID>admin</ID></Grantee>'
        "<Permission>FULL_CONTROL</Permission></Grant></AccessControlList>"),
    "CompleteMultipartUpload": (
        "POST", "/parts?uploadId={upload}",
        f"<Part><PartNumber>1</PartNumber><ETag>{ETAG_OF_X}</ETag></Part>"),
    "CORSConfiguration": (
        "PUT", "?cors", "<CORSRule><AllowedOrigin>*</AllowedOrigin>"
        "<AllowedMethod>GET</AllowedMethod></CORSRule>"),
    "WebsiteConfiguration": (
        "PUT", "?website", "<IndexDocument><Suffix>index.html</Suffix></IndexDocument>"),
    "CreateBucketConfiguration": (
        "PUT", "-new", f"<LocationConstraint>us-east-1</LocationConstraint><Tags>{TAG}</Tags>"),
    "Delete": ("POST", "?delete", "<Quiet>true</Quiet><Object><Key>old</Key></Object>"),
    "LegalHold": ("PUT", "/k?legal-hold", "<Status>ON</Status>"),
    "LifecycleConfiguration": (
        "PUT", "?lifecycle",
        f"<Rule><Status>Enabled</Status><Filter><And><Prefix>tmp/</Prefix>{TAG}</And></Filter>"
        "<Expiration><Days>1</Days></Expiration><NoncurrentVersionExpiration>"
        "<NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration></Rule>"
        "<Rule><Status>Enabled</Status><Filter/><AbortIncompleteMultipartUpload>"
        "<DaysAfterInitiation>1</DaysAfterInitiation></AbortIncompleteMultipartUpload></Rule>"),
    "NotificationConfiguration": (
        "PUT", "?notification",
        "<QueueConfiguration><Id>a</Id><Queue>arn:stripestore:sqs:::documents</Queue>"
        "<Event>s3:ObjectAcl:Put</Event><Filter><S3Key><FilterRule><Name>prefix</Name>"
        "<Value>tmp/</Value></FilterRule></S3Key></Filter></QueueConfiguration>"),
    "ObjectLockConfiguration": (
        "PUT", "?object-lock",
        "<ObjectLockEnabled>Enabled</ObjectLockEnabled><Rule><DefaultRetention>"
        "<Mode>GOVERNANCE</Mode><Days>1</Days></DefaultRetention></Rule>"),
    "OwnershipControls": (
        "PUT", "?ownershipControls",
        "<Rule><ObjectOwnership>ObjectWriter</ObjectOwnership></Rule>"),
    "PublicAccessBlockConfiguration": (
        "PUT", "?publicAccessBlock", "<BlockPublicAcls>true</BlockPublicAcls>"),
    "ReplicationConfiguration": (
        "PUT", "?replication",
        f"<Rule><Status>Enabled</Status><Filter><And><Prefix>raw/</Prefix>{TAG}</And></Filter>"
        "<DeleteMarkerReplication><Status>Disabled</Status></DeleteMarkerReplication>"
        "<Destination><Bucket>arn:stripestore:s3:documents::copies</Bucket></Destination></Rule>"),
    "RestoreRequest": (
        "POST", "/frozen?restore",
        "<Days>1</Days><GlacierJobParameters><Tier>Bulk</Tier></GlacierJobParameters>"),
    "Retention": (
        "PUT", "/k?retention",
        "<Mode>GOVERNANCE</Mode><RetainUntilDate>2100-01-01T00:00:00Z</RetainUntilDate>"),
    "ServerSideEncryptionConfiguration": (
        "PUT", "?encryption",
        "<Rule><ApplyServerSideEncryptionByDefault><SSEAlgorithm>AES256</SSEAlgorithm>"
        "</ApplyServerSideEncryptionByDefault><BucketKeyEnabled>true</BucketKeyEnabled></Rule>"),
    "Tagging": ("PUT", "/k?tagging", f"<TagSet>{TAG}</TagSet>"),
    "VersioningConfiguration": (
        "PUT", "?versioning", "<Status>Enabled</Status><MfaDelete>Disabled</MfaDelete>"),
}


@pytest.fixture(scope="module")
def target(session_cluster):
    with Webhook() as hook:
        yield hook.add_to(session_cluster, "documents")
        session_cluster.storectl("target", "remove", "documents", "--force")


@pytest.fixture
def send(shared_cluster, s3, target):
    """send(root, document) goes to a bucket in which each of DOCUMENTS would be accepted."""
    bucket = unique_name()
    s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
    s3.put_object(Bucket=bucket, Key="k", Body=b"x")
    s3.put_object(Bucket=bucket, Key="frozen", Body=b"x", StorageClass="GLACIER")
    upload = s3.create_multipart_upload(Bucket=bucket, Key="parts")["UploadId"]
    s3.upload_part(Bucket=bucket, Key="parts", UploadId=upload, PartNumber=1, Body=b"x")

    def send(root, document):
        method, target, _ = DOCUMENTS[root]
        return shared_cluster.request(method, f"/{bucket}{target.format(upload=upload)}",
                                      body=document.encode())

    add_remote(shared_cluster, "documents", shared_cluster, url="http://127.0.0.1:1")
    yield send
    s3.delete_bucket_replication(Bucket=bucket)
    shared_cluster.storectl("remote", "remove", "documents")


def document_of(root):
    return f"<{root}>{DOCUMENTS[root][2]}</{root}>"


def slips(root):
    """The document with one thing too many, for each kind of thing and each element."""
    whole = ElementTree.fromstring(document_of(root))
    for index, original in enumerate(whole.iter()):
        for kind in ("attribute", "type", "child", "text"):
            if kind == "text" and original.text or (kind, original.tag) == ("type", "Grantee"):
                continue
            changed = copy.deepcopy(whole)
            element = list(changed.iter())[index]
            if kind == "child":
                ElementTree.SubElement(element, "Stray")
            elif kind == "text":
                element.text = "tmp/"
            else:
                element.set(kind, "tmp/")
            yield ElementTree.tostring(changed, encoding="unicode"), original.tag


@pytest.mark.parametrize("root", DOCUMENTS)
def test_what_the_schema_lacks_is_refused_by_name(send, root):
    for document, element in slips(root):
        reply = send(root, document)
        assert (reply.status, reply.code) == (400, "MalformedXML"), document
        assert element.encode() in reply.body


def test_what_xml_allows_anywhere_is_accepted(send):
    for root in DOCUMENTS:
        inside = DOCUMENTS[root][2].replace("><", ">\r\n\t <!-- note --> <")
        reply = send(root, '\ufeff<?xml version="1.0" encoding="UTF-8"?>\n<!-- note -->\n'
                           f'<{root} xmlns="http://s3.amazonaws.com/doc/2006-03-01/" {XSI}>\n'
                           f'{inside.replace("<Part>", "<Part xmlns=%r>" % "")}\n</{root}>\n')
        assert reply.status == 200, (root, reply.body)


@pytest.mark.parametrize("chosen", [
    "<Filter>tmp/</Filter>", '<Filter prefix="tmp/"/>', "<Filter><![CDATA[tmp/]]></Filter>",
    "<Filter><Prefix><Value>tmp/</Value></Prefix></Filter>", "<Filter><And>tmp/</And></Filter>",
    "<Filter><And/></Filter>", "<Filter><Prefix/>tmp/</Filter>", '<Prefix value="tmp/"/>',
    "<Filter/><Filter><Prefix>tmp/</Prefix></Filter>"])
def test_a_slip_in_a_filter_does_not_expire_the_whole_bucket(shared_cluster, s3, bucket, chosen):
    document = (f"<LifecycleConfiguration><Rule><Status>Enabled</Status>{chosen}"
                "<Expiration><Days>1</Days></Expiration></Rule></LifecycleConfiguration>")
    reply = shared_cluster.request("PUT", f"/{bucket}?lifecycle", body=document.encode())
    assert reply.code == "MalformedXML"
    with expect_error("NoSuchLifecycleConfiguration"):
        s3.get_bucket_lifecycle_configuration(Bucket=bucket)


def test_no_value_is_taken_for_another(send):
    for root, right, wrong, code in [
            ("Delete", "true", "yes", "MalformedXML"),
            ("Delete", "true", "", "MalformedXML"),
            ("ServerSideEncryptionConfiguration", "true", "on", "MalformedXML"),
            ("PublicAccessBlockConfiguration", "true", "true false", "MalformedXML"),
            ("VersioningConfiguration", "Disabled", "Off", "MalformedXML"),
            ("AccessControlPolicy", "</Grantee>", "<URI>x</URI></Grantee>", "MalformedACLError"),
            ("CompleteMultipartUpload", "</Part>", "<ChecksumCRC32>AAAAAA==</ChecksumCRC32>"
             "<ChecksumCRC32C>AAAAAA==</ChecksumCRC32C></Part>", "InvalidPart")]:
        assert send(root, document_of(root).replace(right, wrong)).code == code, (root, wrong)

    quiet = send("Delete", document_of("Delete").replace("true", "\n True\n"))
    assert quiet.status == 200 and b"<Deleted>" not in quiet.body


def test_the_tags_of_a_form_are_held_to_the_schema(s3, bucket):
    tagging = "<Tagging><TagSet>a=b</TagSet></Tagging>"
    form = s3.generate_presigned_post(bucket, "k", {"tagging": tagging}, [{"tagging": tagging}])
    reply = requests.post(form["url"], form["fields"], files={"file": b"x"})
    assert reply.status_code == 400 and "MalformedXML" in reply.text
