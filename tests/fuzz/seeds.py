"""A few valid inputs for each fuzzer to start from. Each fuzz_NAME.c says what an input is."""

import base64
import hashlib
import hmac
import io
import json
import keyword
import struct
import zipfile
import zlib

from chaos.client import sign, signing_key

NOW = 1369353600  # as in fuzz.h
KEY = ("KEY", "secret")
SCOPE = "20130524/us-east-1/s3/aws4_request"
STAMP = "20130524T000000Z"
TAGS = "<Tagging><TagSet><Tag><Key>colour</Key><Value>r&amp;d</Value></Tag></TagSet></Tagging>"
RULES = [
    "<Prefix>a/</Prefix><Expiration><Date>2030-01-01T00:00:00Z</Date></Expiration>"
    "<AbortIncompleteMultipartUpload><DaysAfterInitiation>2</DaysAfterInitiation>"
    "</AbortIncompleteMultipartUpload>",
    "<Filter><And><Prefix>k</Prefix><Tag><Key>a</Key><Value>b</Value></Tag>"
    "<ObjectSizeGreaterThan>1</ObjectSizeGreaterThan><ObjectSizeLessThan>9</ObjectSizeLessThan>"
    "</And></Filter><Expiration><Days>3</Days></Expiration>",
    "<Filter/><Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration>"
    "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays>"
    "<NewerNoncurrentVersions>2</NewerNoncurrentVersions></NoncurrentVersionExpiration>",
    "<Filter/><Transition><Days>0</Days><StorageClass>STANDARD_IA</StorageClass></Transition>"
    "<Transition><Days>9</Days><StorageClass>GLACIER</StorageClass></Transition>"
    "<NoncurrentVersionTransition><NoncurrentDays>1</NoncurrentDays><NewerNoncurrentVersions>2"
    "</NewerNoncurrentVersions><StorageClass>GLACIER</StorageClass></NoncurrentVersionTransition>",
]
LIFECYCLES = [f"<LifecycleConfiguration><Rule><ID>a</ID><Status>Enabled</Status>{rule}</Rule>"
              "</LifecycleConfiguration>" for rule in RULES]
REPLICATIONS = [
    f"<ReplicationConfiguration><Role>r</Role><Rule><ID>a</ID><Status>Enabled</Status>{rule}"
    "<Destination><Bucket>arn:stripestore:s3:b::copies</Bucket><StorageClass>GLACIER</StorageClass>"
    "<Metrics><Status>Enabled</Status></Metrics></Destination></Rule>"
    "<Rule><Priority>2</Priority><Status>Disabled</Status><Prefix>a</Prefix><Destination>"
    "<Bucket>arn:stripestore:s3:b::copies</Bucket></Destination></Rule></ReplicationConfiguration>"
    for rule in (
        "<Priority>1</Priority><Filter><And><Prefix>a/</Prefix><Tag><Key>k</Key><Value>v</Value>"
        "</Tag></And></Filter><DeleteMarkerReplication><Status>Disabled</Status>"
        "</DeleteMarkerReplication>",
        "<DeleteReplication><Status>Enabled</Status></DeleteReplication><SourceSelectionCriteria>"
        "<SseKmsEncryptedObjects><Status>Enabled</Status></SseKmsEncryptedObjects>"
        "</SourceSelectionCriteria><ExistingObjectReplication><Status>Enabled</Status>"
        "</ExistingObjectReplication>")]
CONDITIONS = [
    {"StringLike": {"s3:prefix": ["a*", "${aws:username}/?"]}},
    {"IpAddress": {"aws:SourceIp": ["127.0.0.0/8", "::1/128"]}},
    {"DateGreaterThan": {"aws:CurrentTime": "2010-01-01T00:00:00Z"},
     "Bool": {"aws:SecureTransport": "false"}},
    {"NumericLessThanEqualsIfExists": {"s3:max-keys": 10}, "Null": {"s3:x-amz-acl": "true"}},
    {"ForAllValues:StringEquals": {"s3:RequestObjectTagKeys": ["colour"]},
     "StringEqualsIgnoreCase": {"s3:ExistingObjectTag/colour": "RED"}},
    {"StringEquals": {"aws:username": "user"}},
]
POLICIES = [json.dumps({"Version": "2012-10-17", "Statement": [
    {"Sid": "a", "Effect": "Allow", "Principal": "*", "Action": "s3:*", "Condition": condition,
     "Resource": ["arn:aws:s3:::bucket", "arn:aws:s3:::bucket/*"]},
    {"Effect": "Deny", "Principal": {"AWS": ["arn:aws:iam:::user/user"]},
     "NotAction": ["s3:Get*"], "NotResource": "arn:aws:s3:::bucket/${aws:username}/*"}]})
    for condition in CONDITIONS]
IAM_POLICIES = [json.dumps({"Version": "2012-10-17", "Statement": statements}) for statements in [
    [{"Effect": "Allow", "Action": ["s3:*", "iam:Create*", "admin:Get*"],
      "Resource": ["*", "arn:aws:s3:::bucket/${jwt:sub}/${aws:PrincipalTag/team}*"],
      "Condition": {"ForAnyValue:StringLike": {"idp.example:groups": "a${*}"}}},
     {"Effect": "Deny", "Action": ["kms:Decrypt", "iam:*"],
      "Resource": ["arn:aws:kms:*:000000000000:key/a", "arn:aws:iam:::user/${aws:username}"],
      "Condition": {"StringNotEquals": {"aws:RequestTag/a": "b"}}}],
    [{"Effect": "Allow", "Action": "sts:AssumeRole*",
      "Principal": {"Federated": "arn:aws:iam::000000000000:oidc-provider/idp.example",
                    "AWS": "arn:aws:iam::000000000000:root"},
      "Condition": {"StringEquals": {"idp.example:sub": "me", "sts:ExternalId": "x"}}}],
    [{"Effect": "Deny", "Action": "s3:*", "Resource": "arn:aws:s3:::bucket/*",
      "NotPrincipal": {"AWS": ["arn:aws:sts::000000000000:assumed-role/role/role",
                               "arn:aws:iam::000000000000:role/a/role"]},
      "Condition": {"ArnLike": {"aws:PrincipalArn": "arn:aws:iam::000000000000:user/*"}}}]]]
FORM_POLICY = json.dumps({"expiration": "2030-01-01T00:00:00Z", "conditions": [
    {"bucket": "bucket"}, ["starts-with", "$key", "a"], ["eq", "$host", "h"],
    ["content-length-range", 1, 99]]})


def form(**fields):
    parts = [f'--B\r\nContent-Disposition: form-data; name="{name.replace("_", "-")}"\r\n\r\n'
             f"{value}\r\n" for name, value in fields.items()]
    return "".join(parts) + ('--B\r\nContent-Disposition: form-data; name="file"; filename="f"\r\n'
                             "Content-Type: text/plain\r\n\r\ndata\r\n--B--\r\n")


def crc32(data):
    return base64.b64encode(struct.pack(">I", zlib.crc32(data))).decode()


def wire(target, headers, body=""):
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    return f"\2{target} HTTP/1.1\r\n{lines}\r\n{body}"


def signed_put(make_body, **headers):
    headers = {"host": "h", **{name.replace("_", "-"): value for name, value in headers.items()}}
    sign(KEY, NOW, "PUT", "/bucket/a%20b", "partNumber=1", headers)
    body = make_body(headers["authorization"][-64:])
    return wire("PUT /bucket/a%20b?partNumber=1", {**headers, "content-length": len(body)}, body)


def signed_chunks(signature, trailer=""):
    def chain(kind, *texts):
        hashes = [hashlib.sha256(text.encode()).hexdigest() for text in texts]
        text = "\n".join([f"AWS4-HMAC-SHA256-{kind}", STAMP, SCOPE, signature, *hashes])
        return hmac.digest(signing_key(KEY[1], SCOPE), text.encode(), "sha256").hex()

    signature = chain("PAYLOAD", "", "data")
    body = f"4;chunk-signature={signature}\r\ndata\r\n"
    signature = chain("PAYLOAD", "", "")
    body += f"0;chunk-signature={signature}\r\n"
    if trailer:
        signature = chain("TRAILER", trailer + "\n")
        body += f"{trailer}\r\nx-amz-trailer-signature:{signature}\r\n"
    return body + "\r\n"


def request():
    trailer = f"x-amz-checksum-crc32:{crc32(b'data')}"
    chunked = {"content_encoding": "aws-chunked,gzip", "x_amz_decoded_content_length": "4"}
    streaming = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
    credential = f"KEY/{SCOPE}"
    forms = [form(key="${filename}", policy="e30=", x_amz_algorithm="AWS4-HMAC-SHA256",
                  x_amz_credential=credential, x_amz_date=STAMP, x_amz_signature="0" * 64),
             form(key="a", policy="e30=", AWSAccessKeyId="KEY", signature="A" * 27 + "=")]
    return [
        signed_put(lambda _: "data", x_amz_content_sha256=hashlib.sha256(b"data").hexdigest(),
                   content_md5=base64.b64encode(hashlib.md5(b"data").digest()).decode(),
                   x_amz_checksum_crc32=crc32(b"data"), expect="100-continue"),
        signed_put(signed_chunks, x_amz_content_sha256=streaming, **chunked),
        signed_put(lambda first: signed_chunks(first, trailer), **chunked,
                   x_amz_content_sha256=f"{streaming}-TRAILER",
                   x_amz_trailer="x-amz-checksum-crc32"),
        signed_put(lambda _: f"4\r\ndata\r\n0\r\n{trailer}\r\n\r\n", **chunked,
                   x_amz_content_sha256="STREAMING-UNSIGNED-PAYLOAD-TRAILER",
                   x_amz_trailer="x-amz-checksum-crc32"),
        wire("PUT http://h/b/k", {"Host": "h", "Transfer-Encoding": "chunked"},
             "4;a=b\r\ndata\r\n0\r\nName: value\r\n\r\n"),
        wire(f"GET /b/k?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={credential}"
             f"&X-Amz-Date={STAMP}&X-Amz-Expires=60&X-Amz-SignedHeaders=host&x-amz-acl=private"
             f"&X-Amz-Signature={'0' * 64}", {"Host": "h"}),
        wire(f"GET /b/k?AWSAccessKeyId=KEY&Expires={NOW + 9}&Signature={'A' * 27}%3D&acl",
             {"Host": "h"}),
        *(wire("GET /b/k?versionId=1", {"Host": "h", "Date": date, "x-amz-meta-a": "b",
                                        "Authorization": f"AWS KEY:{'A' * 27}="})
          for date in ("Fri, 24 May 2013 00:00:00 +0000", "Friday, 24-May-13 00:00:00 GMT",
                       "Fri May 24 00:00:00 2013")),
        *(wire("POST /b", {"Host": "h", "Content-Type": 'multipart/form-data; boundary="B"',
                           "Content-Length": len(body)}, body) for body in forms),
    ]


def xml():
    return [TAGS, *LIFECYCLES, *REPLICATIONS,
            '<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>']


def policy():
    head = ("GET /user/a?prefix=a&max-keys=5 HTTP/1.1\r\nHost: h\r\nkey: ab\r\n"
            'x-amz-grant-read: id="user", uri="http://acs.amazonaws.com/groups/global/AllUsers"'
            "\r\n\r\n")
    return [f"\0\f{head}", f"\0{FORM_POLICY}\fGET / HTTP/1.1\r\nHost: h\r\nkey: ab\r\n\r\n",
            *(f"{chr(action)}{document}\f{head}"
              for action, document in enumerate(POLICIES + IAM_POLICIES))]


def s3():
    documents = {
        "?tagging": TAGS, "/key?tagging": TAGS, "?lifecycle": LIFECYCLES[1],
        "?replication": REPLICATIONS[0],
        "?policy": POLICIES[0].replace("bucket", "BUCKET"),
        "?versioning": "<VersioningConfiguration><Status>Enabled</Status>"
                       "</VersioningConfiguration>",
        "?website": "<WebsiteConfiguration><IndexDocument><Suffix>i</Suffix></IndexDocument>"
                    "<ErrorDocument><Key>key</Key></ErrorDocument><RoutingRules><RoutingRule>"
                    "<Condition><KeyPrefixEquals>a</KeyPrefixEquals></Condition><Redirect>"
                    "<ReplaceKeyPrefixWith>b</ReplaceKeyPrefixWith></Redirect></RoutingRule>"
                    "</RoutingRules></WebsiteConfiguration>",
        "?cors": "<CORSConfiguration><CORSRule><AllowedOrigin>http://*.a</AllowedOrigin>"
                 "<AllowedMethod>GET</AllowedMethod><AllowedHeader>x-*</AllowedHeader>"
                 "<ExposeHeader>ETag</ExposeHeader><MaxAgeSeconds>1</MaxAgeSeconds></CORSRule>"
                 "</CORSConfiguration>",
        "/key?acl": '<AccessControlPolicy xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">'
                    '<Owner><ID>admin</ID></Owner><AccessControlList><Grant><Grantee xsi:type='
                    '"CanonicalUser"><ID>admin</ID></Grantee><Permission>READ</Permission></Grant>'
                    "</AccessControlList></AccessControlPolicy>",
        "?object-lock": "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled>"
                        "<Rule><DefaultRetention><Mode>GOVERNANCE</Mode><Days>1</Days>"
                        "</DefaultRetention></Rule></ObjectLockConfiguration>",
        "/key?retention": "<Retention><Mode>GOVERNANCE</Mode><RetainUntilDate>"
                          "2099-01-01T00:00:00.5+01:00</RetainUntilDate></Retention>",
        "/key?legal-hold": "<LegalHold><Status>OFF</Status></LegalHold>",
        "?ownershipControls": "<OwnershipControls><Rule><ObjectOwnership>ObjectWriter"
                              "</ObjectOwnership></Rule></OwnershipControls>",
        "?publicAccessBlock": "<PublicAccessBlockConfiguration><BlockPublicAcls>true"
                              "</BlockPublicAcls></PublicAccessBlockConfiguration>",
        "?encryption": "<ServerSideEncryptionConfiguration><Rule>"
                       "<ApplyServerSideEncryptionByDefault><SSEAlgorithm>AES256</SSEAlgorithm>"
                       "</ApplyServerSideEncryptionByDefault></Rule>"
                       "</ServerSideEncryptionConfiguration>",
    }
    part = f"<Part><PartNumber>1</PartNumber><ETag>{hashlib.md5(b'part').hexdigest()}</ETag></Part>"
    return [
        *(f"PUT /BUCKET{where}\n\n{document}" for where, document in documents.items()),
        *(f"GET /BUCKET{where}" for where in documents),
        "POST /BUCKET/key?restore\n\n<RestoreRequest><Days>1</Days></RestoreRequest>",
        "PUT /BUCKET/cold\nx-amz-storage-class: GLACIER\n\nbytes",
        "GET /?prefix=b&max-buckets=2", "DELETE /BUCKET?policy", "HEAD /BUCKET",
        "PUT /BUCKET\n\n<CreateBucketConfiguration><LocationConstraint/>"
        "</CreateBucketConfiguration>",
        "GET /BUCKET?list-type=2&prefix=k&delimiter=e&max-keys=1&encoding-type=url&start-after=a",
        "GET /BUCKET?list-type=2&continuation-token=a2V5", "GET /BUCKET?marker=a&delimiter=/",
        "GET /BUCKET?versions&key-marker=key&version-id-marker=null&max-keys=2",
        "GET /BUCKET?uploads&key-marker=key&upload-id-marker=UPLOAD&max-uploads=1",
        "GET /BUCKET/key?uploadId=UPLOAD&part-number-marker=0&max-parts=1",
        "GET /BUCKET/key?response-content-type=a/b\nRange: bytes=2-5\nIf-None-Match: \"a\", W/\"b\""
        "\nIf-Modified-Since: Fri, 24 May 2013 00:00:00 GMT\nOrigin: http://b.a",
        "HEAD /BUCKET/key?partNumber=1\nx-amz-checksum-mode: ENABLED",
        "GET /BUCKET/key?attributes\nx-amz-object-attributes: ETag,ObjectParts,Checksum",
        "OPTIONS /BUCKET/key\nOrigin: http://b.a\nAccess-Control-Request-Method: GET\n"
        "Access-Control-Request-Headers: x-a, x-b",
        "PUT /BUCKET/a/b\nx-amz-meta-a: =?UTF-8?B?w6k=?=\nx-amz-tagging: a=b&c=%20\n"
        "If-None-Match: *\nx-amz-acl: public-read\nCache-Control: no\n\ndata",
        "PUT /BUCKET/copy\nx-amz-copy-source: /BUCKET/key?versionId=null\n"
        "x-amz-metadata-directive: REPLACE\nx-amz-checksum-algorithm: SHA1",
        "PUT /BUCKET/key?partNumber=2&uploadId=UPLOAD\nx-amz-copy-source: BUCKET/key\n"
        "x-amz-copy-source-range: bytes=1-3",
        "POST /BUCKET/a?uploads\nx-amz-checksum-algorithm: CRC32\nx-amz-checksum-type: FULL_OBJECT",
        f"POST /BUCKET/key?uploadId=UPLOAD\n\n<CompleteMultipartUpload>{part}"
        "</CompleteMultipartUpload>",
        "POST /BUCKET?delete\n\n<Delete><Quiet>false</Quiet><Object><Key>copy</Key>"
        "<VersionId>null</VersionId><ETag>a</ETag><Size>1</Size></Object></Delete>",
        "DELETE /BUCKET/a/b\nIf-Match: *",
        "POST /BUCKET\nContent-Type: multipart/form-data; boundary=B\n\n"
        + form(key="${filename}", tagging=TAGS, success_action_status=201),
    ]


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def message(*fields):
    """Protobuf, from (number, value) pairs whose values are numbers or bytes."""
    return b"".join(varint(number << 3) + varint(value) if isinstance(value, int) else
                    varint(number << 3 | 2) + varint(len(value)) + value
                    for number, value in fields)


def frames():
    def frame(kind, body=b"", floor=0, sequence=0, payload=0, index=0):
        header = struct.pack("<HHIQQQIIII", kind, 0, 0, floor, sequence, 0, payload, len(body), 0,
                             index)
        return header + struct.pack("<H", len(body)) + body

    head = message((1, bytes(16)))
    return [frame(1, message((1, 1), (2, 1))) + frame(5, head) + frame(5, head) + frame(4, floor=1),
            frame(5, head, sequence=3, payload=40000, index=1)
            + frame(5, head, sequence=3, payload=40000) + frame(2, floor=9)]


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    return crc ^ 0xFFFFFFFF


def disk():
    def stamp(serial, event):
        return struct.pack("<BBHI16sQQ", 1, 0x10, 0, serial, b"", 7, event)

    def record(serial, event):
        payload = b"payload."
        return (b"SSFR" + struct.pack("<I", len(payload)) + stamp(serial, event) + bytes(56)
                + struct.pack("<I", crc32c(bytes(24) + payload)) + payload + bytes(4))

    superblock = (b"STRPDISK" + struct.pack("<II", 1, 4096) + bytes(64) + b"z1").ljust(512, b"\0")
    data = record(1, 1) + record(2, 2) + record(3, 3)
    index = stamp(1, 1) + struct.pack("<IIQ", 0, 8, 0)
    tombstones = (stamp(2, 4) + bytes(8)) * 2
    return [superblock + data, superblock + b"|||".join([data, index, tombstones, record(2, 5)])]


def journal():
    def change(kind, table, *values):
        return bytes([kind, len(table)]) + table + b"".join(
            bytes([1, value]) if isinstance(value, int) else
            bytes([2 if isinstance(value, str) else 3, len(value)])
            + (value.encode() if isinstance(value, str) else value) for value in values)

    changes = (change(1, b"settings", "repair.rate", "0") + change(2, b"settings", "scrub.rate")
               + change(1, b"fragments", bytes(16), 0, 1, 2, 3, 4) + change(1, b"bucket_ids", 5))
    header = b"SSJOURNL" + struct.pack("<HHHBBQQQQIIII", 1, 0, 0, 1, 1, 9, 1, 0, 2, 0, 1,
                                       len(changes), 0)
    return [changes, header + zlib.compress(changes)]


def proxy():
    get = wire("GET /", {"Host": "h", "X-Forwarded-For": "x, 192.0.2.7:80, [fd00::1]:1, 10.0.0.2",
                         "X-Forwarded-Proto": "https"})[1:].encode()
    extensions = b"\x05\0\2id" + b"\x20\0\5\1\0\0\0\0"
    binary = [b"\r\n\r\n\0\r\nQUIT\n" + struct.pack(">BBH", command, family, len(rest)) + rest
              for command, family, rest in [(0x20, 0, b""), (0x21, 0x11, bytes(12) + extensions),
                                            (0x21, 0x21, bytes(36))]]
    return [header + get for header in [
        b"", b"PROXY UNKNOWN\r\n", b"PROXY TCP4 192.0.2.7 10.0.0.9 50000 443\r\n",
        b"PROXY TCP6 fd00::1 ::1 0 65535\r\n", *binary]]


def query():
    allow = '{"Statement":{"Effect":"Allow","Action":"s3:*","Resource":"*"}}'
    deny = '{"Statement":{"Effect":"Deny","Action":"*","Resource":"*"}}'
    trust = '{"Statement":{"Effect":"Allow","Action":"sts:AssumeRole","Principal":{"AWS":"admin"}}}'
    arn = "PolicyArn=arn:aws:iam::000000000000:policy/a/p"
    provider = "OpenIDConnectProviderArn=arn:aws:iam:::oidc-provider/h"
    tag, page = "Tags.member.1.Key=k+%C3%A9&Tags.member.1.Value=v", "MaxItems=1&Marker=0"
    policy = f"CreatePolicy&PolicyName=p&Path=/a/&Description=d&PolicyDocument={allow}&{tag}"

    def tags(kind, subject):
        return [f"Tag{kind}&{subject}&{tag}", f"List{kind}Tags&{subject}&{page}",
                f"Untag{kind}&{subject}&TagKeys.member.1=K"]

    def holder(kind, creation, *more):
        name = f"{kind}Name=n"
        return [policy, f"Create{kind}&{name}&Path=/a/{creation}",
                f"Put{kind}Policy&{name}&PolicyName=i&PolicyDocument={deny}",
                f"Attach{kind}Policy&{name}&{arn}", f"Get{kind}Policy&{name}&PolicyName=I",
                f"List{kind}Policies&{name}&{page}", f"ListAttached{kind}Policies&{name}&{page}",
                f"ListEntitiesForPolicy&{arn}&EntityFilter={kind}&{page}",
                f"List{kind}s&PathPrefix=/a&{page}", *more, f"Get{kind}&{name}",
                f"Detach{kind}Policy&{name}&{arn}", f"Delete{kind}Policy&{name}&PolicyName=i",
                f"Delete{kind}&{name}"]

    key = "UserName=admin&AccessKeyId=key"
    scripts = [
        holder("User", "&Tags=", *tags("User", "UserName=n"), "UpdateUser&UserName=n&NewUserName=N",
               "SetUserStatus&UserName=n&Status=Inactive", "ListMFADevices", "GetLoginProfile"),
        holder("Group", "", "AddUserToGroup&GroupName=n&UserName=stranger",
               "UpdateGroup&GroupName=n&NewGroupName=N&NewPath=/", "GetGroup&GroupName=n",
               "ListGroupsForUser&UserName=stranger", "AddUserToGroup&GroupName=n&UserName=admin",
               "RemoveUserFromGroup&GroupName=n&UserName=stranger"),
        holder("Role", f"&AssumeRolePolicyDocument={trust}",
               "UpdateRole&RoleName=n&MaxSessionDuration=7200",
               "UpdateRoleDescription&RoleName=n&Description=<"),
        [policy, f"CreatePolicyVersion&{arn}&PolicyDocument={deny}&SetAsDefault=true",
         f"ListPolicyVersions&{arn}&{page}", f"GetPolicyVersion&{arn}&VersionId=v2",
         f"SetDefaultPolicyVersion&{arn}&VersionId=v1", f"DeletePolicyVersion&{arn}&VersionId=v2",
         "ListPolicies&Scope=All&OnlyAttached=false&PolicyUsageFilter=PermissionsPolicy",
         "GetPolicy&PolicyArn=arn:aws:iam::aws:policy/IAMFullAccess", f"DeletePolicy&{arn}"],
        [f"CreateAccessKey&Expiration=2030-01-01T00:00:00Z&PolicyDocument={allow}",
         f"ImportAccessKey&{key}&SecretAccessKey=12345678", f"ListAccessKeys&{page}",
         f"UpdateAccessKey&{key}&Status=Inactive", f"SetAccessKeyExpiration&{key}&Expiration=never",
         "GetAccessKeyLastUsed&AccessKeyId=key", f"DeleteAccessKey&{key}",
         "DeleteAccessKey&AccessKeyId=admin", "GetAccountSummary&Version=2010-05-08"],
        ["CreateOpenIDConnectProvider&Url=https://h&ClientIDList.member.1=a&ThumbprintList=",
         f"AddClientIDToOpenIDConnectProvider&{provider}&ClientID=b",
         f"RemoveClientIDFromOpenIDConnectProvider&{provider}&ClientID=a",
         f"UpdateOpenIDConnectProviderThumbprint&{provider}&ThumbprintList.member.1={'a' * 40}",
         *tags("OpenIDConnectProvider", provider), f"GetOpenIDConnectProvider&{provider}",
         "ListOpenIDConnectProviders", f"DeleteOpenIDConnectProvider&{provider}"]]
    return ["\n".join(f"Action={line}" for line in script) for script in scripts]


def records():
    def record(kind, content, action=0):
        return bytes([kind, len(content), *content, action])

    return [b"\1\7\3" + record(22, b"\4\0\0\2a") + record(22, b"b") + record(23, b"data")
            + record(22, b"\x18\0\0\1\1", 255) + record(0, b"padded\x17\0") + record(21, b"\1\0")]


def manifest():
    def entry(kind, content, *more):
        return 3, message((1, kind), (2, 1), (3, b"key"), (4, content * 16), (7, 9), (8, 1), *more)

    record = message((1, 1), (3, 9), (6, bytes(16)), (11, message((1, b"a"), (2, b"b"))),
                     (18, bytes(16)), (19, 1))
    earlier = message((1, bytes(16)), (2, 20), (3, 5))
    return [message((1, 1), entry(1, b"a", (9, record)), entry(2, b"b", (9, record))),
            message((1, 1), entry(1, b"c", (5, 5), (9, record), (10, earlier)))]


def compression():
    def body(size, bare, offset, length, stored):
        return b"\1\40" + b"".join(number.to_bytes(3, "little")
                                   for number in (size, bare, offset, length)) + stored

    def frame(size):
        """Of zstd, with its size in four bytes, and blocks that each repeat one byte."""
        blocks = [min(size - at, 1 << 17) for at in range(0, size, 1 << 17)]
        coded = b"\x28\xb5\x2f\xfd\xa0" + struct.pack("<I", size) + b"".join(
            (length << 3 | 2 | (number == len(blocks))).to_bytes(3, "little") + b"a"
            for number, length in enumerate(blocks, 1))
        return struct.pack("<III", size, len(coded), 0) + coded

    span = 1 << 18
    first = b"bare" + frame(span - 4)
    last = struct.pack("<III", 3, 3, 0) + b"raw"
    index = struct.pack("<QQ", len(first), len(first + frame(span)))
    return [body(500, 0, 7, 99, frame(200) + frame(300)), body(0, 0, 9, 900, b"again " * 200),
            *(body(2 * span + 3, 4, offset, length, first + frame(span) + last + index)
              for offset, length in ((0, 2 * span + 2), (span + 1, 9)))]


def website():
    rule = ("<RoutingRule><Condition><KeyPrefixEquals>a/</KeyPrefixEquals>"
            "<HttpErrorCodeReturnedEquals>404</HttpErrorCodeReturnedEquals></Condition><Redirect>"
            "<HttpRedirectCode>307</HttpRedirectCode><{0}>b c</{0}></Redirect></RoutingRule>")
    return [f"<WebsiteConfiguration>{inside}</WebsiteConfiguration>\fa/b" for inside in (
        "<RedirectAllRequestsTo><HostName>h</HostName><Protocol>https</Protocol>"
        "</RedirectAllRequestsTo>",
        *("<IndexDocument><Suffix>i</Suffix></IndexDocument><ErrorDocument><Key>e</Key>"
          f"</ErrorDocument><RoutingRules>{rule.format(name)}</RoutingRules>"
          for name in ("ReplaceKeyWith", "ReplaceKeyPrefixWith")))]


def jwt():
    def encode(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=").decode()

    # The curve's generator is a valid public key.
    x, y = (bytes.fromhex(half) for half in [
        "6b17d1f2e12c4247f8bce6e563a440f277037d812deb33a0f4a13945d898c296",
        "4fe342e2fe1a7f9b8ee7eb4a7c0f9e162bce33576b315ececbb6406837bf51f5"])
    keys = json.dumps({"keys": [
        {"kty": "RSA", "kid": "k", "use": "sig", "n": encode(b"\xc3" * 256), "e": "AQAB"},
        {"kty": "EC", "kid": "k", "alg": "ES256", "crv": "P-256", "x": encode(x), "y": encode(y)}]})
    claims = json.dumps({"iss": "https://issuer.example", "sub": "s", "aud": ["a"], "exp": NOW + 9,
                         "nbf": NOW, "email": "e", "a": {"b": [1.5, True, ""], "c": {"d": None}}})
    tokens = [f'{keys}\f{{"alg": "{name}", "kid": "k"}}\f{claims}\f{encode(b"s" * size)}'
              for name, size in [("RS256", 256), ("PS384", 256), ("ES256", 64), ("none", 0)]]
    return [*tokens, "(&(uid=%s)(member=%d)(a=%%))",
            '{"issuer": "https://issuer.example", "jwks_uri": "https://issuer.example/keys"}']


def session():
    claim = message((1, b"jwt:sub"), (2, b"alice"))
    return [message((4, NOW * 2000), (5, b"AROA"), (6, b"issuer:sub"), (16, b"role"), (10, b"{}"),
                    (12, b"issuer"), (14, message((1, b"group"), (2, b"AGPA"))), (15, claim)),
            message((4, NOW * 2000), (8, b"KEY"), (9, 1)), b"\1\1\0\0\0" + bytes(64)]


def config():
    text = ("[node]\nzone = z1 # a comment\ndisk = a\ndisk = /b\nreserve = 1.5 GiB\n[write]\n"
            "coalesce = off\nslow_after = 2s\n[multipath]\nselector = round-robin\nwindow = 3\n")
    return [text, text.replace("\n", "\r\n").encode("utf-16"), f"# keys\n1 = {'ab' * 32}\n",
            f"1 = master:vault:v1:{'Ab+/' * 20}\n2 = {'ab' * 32}\n",
            '{"version": 1, "features": 0, "disks": {"/a/./b": true, "/c": false}, "listen": {}}',
            "rs:4+2", "lrc:4+2+1", "raid60:2x3", "1.5h", "10MB"]


def kms():
    key = base64.b64encode(bytes(32)).decode()
    answers = [(0, {"data": {"plaintext": key, "ciphertext": "vault:v1:" + "Ab+/" * 20}}),
               (0, {"auth": {"client_token": "hvs.token"}}), (0, {"department": "finance"}),
               (0, {"data": {"id": "t", "ttl": 5, "creation_ttl": 60, "renewable": True}}),
               (3, {"errors": ["encryption key not found"]}),
               (4, {"errors": ["1 error occurred:\n\t* bad token hvs.token\n"]})]
    return [*(chr(code) + json.dumps(answer) for code, answer in answers), "\0alias/a", "\0e30=",
            "\0arn:aws:kms:us-east-1:000000000000:key/a", "\0arn:aws:kms:a"]


def volume():
    def text(value):
        return struct.pack("<I", len(value)) + value

    first, pages = 1 << 40 | 1, 1 << 40 | 2 << 37 | 1
    home = text(b"bucket") + text(b"name") + bytes(16)
    moment = struct.pack("<QIQIIIQIQQ", 1 << 30, 1, pages, 0, 20, 0, 1, 1, first, first + 2)
    head = (bytes(16) + struct.pack("<QQIIQQ", 1, 2, 1, 2, 3, 4) + text(b"host") + bytes(52)
            + moment
            + struct.pack("<QQIQIII", 2 << 40 | 1, 9, 1, pages, 0, 24, 0)
            + struct.pack("<I", 1) + home + struct.pack("<I", 1) + text(b"base")
            + struct.pack("<I", 1) + text(b"monday") + bytes(16) + moment
            + struct.pack("<IQ", 1, 7) + home)

    def pack(number, *records):
        return (b"".join(struct.pack("<QII", level << 56 | block, length, 0)
                         for level, block, length in records)
                + b"SSVOLPK1" + bytes(16) + struct.pack("<QQII", number, 0, len(records), 0))

    return [b"\0" + head, b"\1\0\x10" + pack(first, (0, 5, 4096), (255, 3, 9)),
            b"\1\x28\0" + pack(pages, (1, 512, 20), (4, 0, 20)),
            b"\2" + b"".join(struct.pack("<HHIQI", slot, 4096, 0, first, 0) for slot in (3, 9)),
            b"\3" + struct.pack("<QIIIIQIIII", first, 5000, 4112, 1, 0, pages, 84, 0, 1, 2),
            "\4s3://b/v@s", f"\4b/v/{'0a' * 16}/log/000001-000000000f", b"\5" + bytes(range(256))]


def import_():
    policy = {"Version": "2012-10-17", "Statement": [
        {"Effect": "Allow", "Action": ["s3:*", "admin:*"], "Principal": {"AWS": ["*", "a"]},
         "Resource": ["arn:aws:s3:::b/${aws:userid}/*", "arn:aws:s3:::*x"],
         "Condition": {"StringLike": {"aws:userid": ["${aws:userid}", 1]}}},
        {"Effect": "Allow", "Action": "s3:PutObject", "NotResource": "arn:aws:s3:::b/*"},
        {"Effect": "Deny", "NotAction": "s3:Get*", "Resource": "*", "Principal": "*",
         "Condition": {"StringEquals": {"aws:groups": "g", "s3:prefix": "p"}}}]}
    account = {"parent": "root", "secretKey": "s", "status": "on", "sessionPolicy": policy,
               "expiration": "2030-01-01T00:00:00.5Z", "claims": {"sa-policy": "embedded-policy"}}
    files = [json.dumps(each) for each in (
        {"p": policy}, {"u": {"secretKey": "s", "status": "enabled"}},
        {"g": {"status": "disabled", "members": ["u"]}},
        {"k": account, "l": {**account, "parent": "u"}},
        {"u": {"policy": "p,q"}, "v": {"policy": ""}}, {"g": {"policy": "p"}},
        {"cn=a": {"policy": "p"}})]
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packing:
        for name in ("policies", "groups", "user_mappings", "group_mappings"):
            packing.writestr(f"{name}.json", "{}")
        packing.writestr("iam-assets/users.json", files[1])
        packing.writestr("other", "")
    listing = """<L><EncodingType>url</EncodingType><IsTruncated>true</IsTruncated>
        <NextKeyMarker>b</NextKeyMarker><Version><Key>b+%2B</Key><ETag>"e-2"</ETag>
        <UserTags>a=b&amp;c</UserTags><UserMetadata><X-Amz-Meta-A>1</X-Amz-Meta-A>
        <x-amz-object-lock-mode>G</x-amz-object-lock-mode></UserMetadata></Version>
        <DeleteMarker><Key>a</Key><LastModified>2030-01-01T00:00:00Z</LastModified></DeleteMarker>
        <TagSet><Tag><Key>k</Key></Tag></TagSet>
        <AccessControlList><Grant><Grantee><ID>i</ID></Grantee></Grant></AccessControlList></L>"""
    return [b"\0" + archive.getvalue(), "\1" + "\f".join(files), "\2" + listing]


def events():
    def rule(number):
        return (f"<QueueConfiguration><Id>{number}</Id><Queue>arn:stripestore:sqs:::t</Queue>"
                "<Event>s3:ObjectCreated:*</Event><Filter><S3Key><FilterRule><Name>prefix</Name>"
                f"<Value>a+{number}</Value></FilterRule><FilterRule><Name>suffix</Name><Value/>"
                "</FilterRule></S3Key></Filter></QueueConfiguration>")

    return [f"<NotificationConfiguration>{rule(1)}{rule(2)}</NotificationConfiguration>",
            "https://u:p%40@[::1]:8/a?b=c\nwhsec_MTIzNDU2Nzg=", "nats+tls://token@a,b:1/s.t",
            "amqp://u@h/%2F?exchange=e&routing_key=k\npassword", "amqps://h?queue=q",
            "kafka://u:p@a:1,b:2/t?sasl=scram-sha-256"]


def of(fuzzer):
    return [seed.encode() if isinstance(seed, str) else seed
            for seed in globals()[fuzzer + "_" * keyword.iskeyword(fuzzer)]()]
