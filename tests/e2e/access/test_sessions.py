"""Temporary keys from AssumeRole and GetSessionToken: where they work, and when they end."""

import base64
import hmac
import time

import pytest
import requests
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from events.test_watch import watch
from harness import expect_error, query, send_request, unique_name, wait_until
from harness.browser import open_browser, open_console
from held_requests import held_open
from recovery_support import lose_catalog, recover
from sign_on_support import ACCOUNT, allow, deny, key_of, make_role, may, name_in, policy, trust

ANY_ROLE = {"Effect": "Allow", "Action": "sts:AssumeRole", "Resource": "*"}


class User:
    """One that IAM makes, so without any right but those of `statements`."""

    def __init__(self, cluster, *statements):
        self.iam, self.name = query.client(cluster, "iam"), unique_name("user")
        self.arn = self.iam.create_user(UserName=self.name)["User"]["Arn"]
        made = self.iam.create_access_key(UserName=self.name)["AccessKey"]
        self.key = made["AccessKeyId"], made["SecretAccessKey"]
        if statements:
            self.iam.put_user_policy(UserName=self.name, PolicyName="own",
                                     PolicyDocument=policy(*statements))


def assume(cluster, key, role, **options):
    return key_of(query.client(cluster, "sts", key).assume_role(
        RoleArn=role, **{"RoleSessionName": "job", **options}))


def session_of(cluster, key):
    return key_of(query.client(cluster, "sts", key).get_session_token())


def has_ended(cluster, key, bucket):
    statuses = {cluster.request("GET", f"/{bucket}", key=key, gateway=gateway).status
                for gateway in (1, 2)}
    assert statuses in ({200}, {400}, {403}), statuses
    return statuses != {200}


def lasts(reply, since):
    """The least and the most that its length can be, in seconds."""
    end = reply["Credentials"]["Expiration"].timestamp()
    return range(int(end - time.time()), int(end - since) + 2)


@pytest.fixture
def user(shared_cluster):
    return User(shared_cluster)


@pytest.fixture
def role(shared_cluster, user, bucket):
    return make_role(shared_cluster, trust(user.arn), allow("s3:*", f"{bucket}*"))


@pytest.mark.sanitize
def test_a_temporary_key_works_in_every_form_and_on_every_gateway(shared_cluster, user, role,
                                                                  bucket):
    key = assume(shared_cluster, user.key, role)
    assert not may(shared_cluster, user.key, "GET", bucket)
    shared_cluster.s3(key, gateway=2).put_object(Bucket=bucket, Key="a", Body=b"header")

    for version in ("s3v4", "s3"):
        s3 = shared_cluster.s3(key, gateway=2, signature_version=version)
        assert s3.get_object(Bucket=bucket, Key="a")["Body"].read() == b"header"
        url = s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "a"})
        assert send_request("GET", url).body == b"header"
        form = s3.generate_presigned_post(bucket, version)
        with requests.Session() as browser:
            browser.trust_env = False
            posted = browser.post(form["url"], data=form["fields"], files={"file": b"form"})
        assert posted.status_code == 204, posted.text

    assert "s3v4" in shared_cluster.storectl("ls", bucket, key=key).stdout
    assert not may(shared_cluster, key, "GET", shared_cluster.bucket())
    assert shared_cluster.request("GET", "/_admin/status", key=key).status == 403

    identity = query.client(shared_cluster, "sts", key, gateway=2).get_caller_identity()
    role_id = user.iam.get_role(RoleName=name_in(role))["Role"]["RoleId"]
    assert (identity["Account"], identity["UserId"]) == (ACCOUNT, f"{role_id}:job")
    assert identity["Arn"] == f"arn:aws:sts::{ACCOUNT}:assumed-role/{name_in(role)}/job"
    assert query.client(shared_cluster, "sts", user.key).get_caller_identity()["Arn"] == user.arn

    logs = shared_cluster.log("gateway") + shared_cluster.log("gateway2")
    assert key.secret_key not in logs and key.session_token not in logs
    assert any(all(word in line for word in (key.access_key, name_in(role), user.key[0]))
               for line in logs.splitlines())


def test_the_console_takes_a_temporary_key(shared_cluster, user, bucket, tmp_path):
    role = make_role(shared_cluster, trust(user.arn), allow("s3:*"))
    shared_cluster.s3().put_object(Bucket=bucket, Key="report.txt", Body=b"text")
    key = assume(shared_cluster, user.key, role)
    with (open_browser(tmp_path) as driver,
          open_console(driver, [shared_cluster.endpoint()], tmp_path) as console):
        console.load()
        console.sign_in(key._replace(session_token=key.session_token[::-1]))
        console.wait_text("session token is malformed")
        console.sign_in(key)
        console.wait_text("Buckets", "h1")
        console.visit("objects", bucket=bucket)
        console.wait_text("report.txt")
        link = console.script("return import('./api/s3.js').then((s3) => s3.linkTo(...arguments))",
                              bucket, "report.txt", {}, 3600)
        assert shared_cluster.request("GET", link.removeprefix(console.origin), key=None, headers={
            "Host": console.origin.removeprefix("http://")}).body == b"text"

        query.call(shared_cluster, "iam", "SetRoleStatus", RoleName=name_in(role),
                   Status="Inactive")
        console.press("report.txt")
        console.wait_text("Your session has ended", ".sign-in")


def test_a_token_is_of_no_use_without_its_own_key_and_secret(shared_cluster, user, role, bucket):
    key, other = (assume(shared_cluster, user.key, role) for _ in range(2))
    for wrong, status, code in [
            (key[:2], 403, "InvalidAccessKeyId"),
            (key._replace(secret_key=other.secret_key), 403, "SignatureDoesNotMatch"),
            (key._replace(session_token=other.session_token), 400, "InvalidToken"),
            (key._replace(session_token=key.session_token[:-8]), 400, "InvalidToken"),
            (key._replace(session_token="x" * 9000), 400, "InvalidToken"),
            ((*user.key, key.session_token), 400, "InvalidToken")]:
        response = shared_cluster.request("GET", f"/{bucket}", key=wrong)
        assert (response.status, response.code) == (status, code)


def with_expiry(cluster, key, expires_ms):
    """Opens the token and seals it again, as docs/internals/formats.md describes it."""
    master = bytes.fromhex((cluster.dir / "keys/master.key").read_text().split("=")[-1])
    token = base64.b64decode(key.session_token)
    header, access_key = token[:21], key.access_key.encode()
    cipher = AESGCM(hmac.digest(master, b"session\0" + header + b"\1", "sha256"))
    field = bytes([4 << 3, *(expires_ms >> shift & 127 | 128 for shift in range(0, 49, 7)), 0])
    message = cipher.decrypt(bytes(12), token[21:], access_key) + field
    sealed = header + cipher.encrypt(bytes(12), message, access_key)
    return key._replace(session_token=base64.b64encode(sealed).decode())


def test_a_session_expires_and_its_links_with_it(shared_cluster, user, role, bucket):
    key, now_ms = assume(shared_cluster, user.key, role), int(time.time() * 1000)
    assert may(shared_cluster, with_expiry(shared_cluster, key, now_ms + 10**7), "GET", bucket)

    s3 = shared_cluster.s3(with_expiry(shared_cluster, key, now_ms - 1))
    with expect_error("ExpiredToken", 400):
        s3.list_objects_v2(Bucket=bucket)
    url = s3.generate_presigned_url("list_objects_v2", {"Bucket": bucket})
    assert send_request("GET", url).code == "ExpiredToken"


@pytest.mark.long
def test_a_watch_ends_when_its_session_expires(shared_cluster, user, role, bucket):
    key = with_expiry(shared_cluster, assume(shared_cluster, user.key, role),
                      int(time.time() * 1000) + 10_000)
    with watch(shared_cluster, bucket, key=key) as process:
        assert "ended the watch: ExpiredToken" in process.communicate(timeout=30)[1]


def test_a_session_lasts_as_long_as_asked_within_aws_s_limits(shared_cluster, user):
    role = make_role(shared_cluster, trust(user.arn), MaxSessionDuration=7200)
    sts, began = query.client(shared_cluster, "sts", user.key), time.time()
    named = {"RoleArn": role, "RoleSessionName": "job"}
    assert 3600 in lasts(sts.assume_role(**named), began)
    assert 7200 in lasts(sts.assume_role(**named, DurationSeconds=7200), began)
    assert 12 * 3600 in lasts(sts.get_session_token(), began)
    assert 36 * 3600 in lasts(sts.get_session_token(DurationSeconds=36 * 3600), began)
    for seconds in (899, 7201, -1):
        with expect_error("ValidationError", 400):
            sts.assume_role(**named, DurationSeconds=seconds)
    with expect_error("ValidationError", 400):
        sts.get_session_token(DurationSeconds=36 * 3600 + 1)

    first, second = key_of(sts.assume_role(**named)), make_role(shared_cluster, trust(role),
                                                                MaxSessionDuration=7200)
    assume(shared_cluster, first, second)
    with expect_error("ValidationError", 400):
        assume(shared_cluster, first, second, DurationSeconds=3601)


@pytest.mark.sanitize
def test_a_bad_parameter_is_refused_by_name(shared_cluster, user, role):
    named = {"RoleArn": role, "RoleSessionName": "job"}
    for changes, code, cause in [
            ({"RoleArn": name_in(role)}, "ValidationError", "RoleArn"),
            ({"RoleArn": role.replace(ACCOUNT, "1" * 12)}, "ValidationError", "RoleArn"),
            ({"RoleArn": role.replace("role/", "role/other/")}, "AccessDenied", "must exist"),
            ({"RoleArn": role + "x"}, "AccessDenied", "must exist"),
            ({"RoleSessionName": "a"}, "ValidationError", "RoleSessionName"),
            ({"RoleSessionName": "a/b"}, "ValidationError", "RoleSessionName"),
            ({"RoleSessionName": "a" * 65}, "ValidationError", "RoleSessionName"),
            ({"ExternalId": "a b"}, "ValidationError", "ExternalId"),
            ({"Policy": ""}, "ValidationError", "Policy"),
            ({"Policy": policy(allow("s3:*")).ljust(2049)}, "ValidationError", "2048"),
            ({"Policy": "{"}, "MalformedPolicyDocument", ""),
            ({"Policy": policy(allow("s3:Fly"))}, "MalformedPolicyDocument", "s3:Fly"),
            ({"Policy": policy(deny("s3:PutObject", "bucket"))}, "MalformedPolicyDocument", ""),
            ({"PolicyArns.member.1.arn": "all"}, "ValidationError", "all"),
            ({"PolicyArns.member.1.arn": "arn:aws:iam::aws:policy/No"}, "MalformedPolicyDocument",
             "No"),
            ({f"PolicyArns.member.{n + 1}.arn": "x" for n in range(11)}, "ValidationError", "10"),
            *(({name: "123456"}, "ValidationError", name.partition(".")[0]) for name in [
                "SerialNumber", "TokenCode", "SourceIdentity", "Tags.member.1.Key",
                "TransitiveTagKeys.member.1"])]:
        response = query.call(shared_cluster, "sts", "AssumeRole", user.key, **{**named, **changes})
        assert response.code == code and cause in response.body.decode(), (changes, response)
    assert shared_cluster.request("POST", "/?Action=GetCallerIdentity", key=None).status == 403


def test_assume_role_without_a_role_gives_the_users_own_rights_or_fewer(shared_cluster, bucket):
    user = User(shared_cluster, allow("s3:*", f"{bucket}*"))
    other_bucket = shared_cluster.bucket()
    reads = policy(allow(["s3:ListBucket", "s3:GetObject"]))
    narrowed = assume(shared_cluster, user.key, "arn:xxx:xxx:xxx:xxxx", Policy=reads)
    assert may(shared_cluster, narrowed, "GET", bucket)
    assert not may(shared_cluster, narrowed, "PUT", f"{bucket}/key")
    assert not may(shared_cluster, narrowed, "GET", other_bucket)
    assert query.client(shared_cluster, "sts", narrowed).get_caller_identity()["Arn"] == user.arn

    assert b"<SessionToken>" in query.call(shared_cluster, "sts", "AssumeRole", user.key).body
    assert query.call(shared_cluster, "sts", "AssumeRole", narrowed).code == "AccessDenied"
    for stray in {"ExternalId": "secret"}, {"RoleArn": f"arn:aws:iam::{ACCOUNT}:role/any"}:
        response = query.call(shared_cluster, "sts", "AssumeRole", user.key, **stray)
        assert response.code == "ValidationError" and b"needs a Role" in response.body

    for action, stopped in ("AssumeRole", ["AssumeRole"]), (
            "GetSessionToken", ["AssumeRole", "GetSessionToken"]):
        denied = User(shared_cluster, {**ANY_ROLE, "Effect": "Deny", "Action": f"sts:{action}"})
        assert [each for each in ("AssumeRole", "GetSessionToken")
                if query.call(shared_cluster, "sts", each, denied.key).code] == stopped

    user.iam.update_access_key(UserName=user.name, AccessKeyId=user.key[0], Status="Inactive")
    assert has_ended(shared_cluster, narrowed, bucket)


def test_a_role_is_given_only_to_those_whom_it_trusts(shared_cluster, user):
    def takes(key, role, **options):
        response = query.call(shared_cluster, "sts", "AssumeRole", key, RoleArn=role,
                              **{"RoleSessionName": "job", **options})
        assert response.code in (None, "AccessDenied"), response
        return response.code is None

    allowed = User(shared_cluster, ANY_ROLE)
    by_name = make_role(shared_cluster, trust(user.arn))
    assert takes(user.key, by_name)
    assert not takes(allowed.key, by_name) and not takes(shared_cluster.key, by_name)

    by_account = make_role(shared_cluster, trust(f"arn:aws:iam::{ACCOUNT}:root"))
    assert takes(allowed.key, by_account) and not takes(user.key, by_account)

    denied = User(shared_cluster, {**ANY_ROLE, "Effect": "Deny"})
    assert not takes(denied.key, make_role(shared_cluster, trust(denied.arn)))

    guarded = make_role(shared_cluster, trust(user.arn, Condition={"StringEquals": {
        "sts:ExternalId": "agreed", "sts:RoleSessionName": "${aws:username}"}}))
    assert takes(user.key, guarded, ExternalId="agreed", RoleSessionName=user.name)
    assert not takes(user.key, guarded, RoleSessionName=user.name)
    assert not takes(user.key, guarded, ExternalId="agreed")


def test_session_policies_only_narrow(shared_cluster, user, role, bucket):
    other = shared_cluster.bucket()
    wide = assume(shared_cluster, user.key, role, Policy=policy(allow("s3:*")))
    assert may(shared_cluster, wide, "PUT", f"{bucket}/a")
    assert not may(shared_cluster, wide, "PUT", f"{other}/a")

    managed = user.iam.create_policy(PolicyName=unique_name(), PolicyDocument=policy(
        allow("s3:PutObject", f"{bucket}/in/*")))["Policy"]["Arn"]
    narrow = assume(shared_cluster, user.key, role, Policy=policy(deny("s3:*", f"{bucket}/*.key")),
                    PolicyArns=[{"arn": managed},
                                {"arn": "arn:aws:iam::aws:policy/AmazonS3ReadOnlyAccess"}])
    assert may(shared_cluster, narrow, "GET", f"{bucket}/a")
    assert may(shared_cluster, narrow, "PUT", f"{bucket}/in/a")
    assert not may(shared_cluster, narrow, "PUT", f"{bucket}/a")
    assert not may(shared_cluster, narrow, "PUT", f"{bucket}/in/a.key")
    assert not may(shared_cluster, narrow, "GET", other)

    # Nor does a second role lead round them.
    second = make_role(shared_cluster, trust(role), allow("s3:*"))
    with expect_error("AccessDenied", 403):
        assume(shared_cluster, narrow, second)

    user.iam.delete_policy(PolicyArn=managed)
    user.iam.create_policy(PolicyName=name_in(managed), PolicyDocument=policy(allow("s3:*")))
    assert shared_cluster.request("PUT", f"/{bucket}/in/a", key=narrow).code == "InvalidAccessKeyId"


def test_a_session_has_no_right_that_its_key_lacks(shared_cluster, bucket):
    name = unique_name("user")
    owner = shared_cluster.create_key(name)
    own, other = unique_name(), unique_name()
    for each in (own, other):
        shared_cluster.s3(owner).create_bucket(Bucket=each)
    role = make_role(shared_cluster, trust(f"arn:aws:iam::{ACCOUNT}:user/{name}"), allow("s3:*"))

    whole = session_of(shared_cluster, owner)
    assert may(shared_cluster, whole, "PUT", f"{own}/a")
    assert not may(shared_cluster, whole, "GET", bucket)
    assert may(shared_cluster, assume(shared_cluster, whole, role), "GET", bucket)
    with expect_error("AccessDenied", 403):
        session_of(shared_cluster, whole)

    reader, confined = (shared_cluster.create_key(name, **limit)
                        for limit in ({"read_only": True}, {"bucket": own}))
    assert may(shared_cluster, session_of(shared_cluster, reader), "GET", other)
    for key in (reader, confined):
        assert not may(shared_cluster, session_of(shared_cluster, key), "PUT", f"{other}/a")
        for caller in (key, session_of(shared_cluster, key)):
            with expect_error("AccessDenied", 403):
                assume(shared_cluster, caller, role)

    # A session that could make a permanent key would never have to end.
    admin = session_of(shared_cluster, shared_cluster.key)
    assert shared_cluster.request("GET", "/_admin/status", key=admin).status == 200
    shared_cluster.storectl("key", "create", name, key=admin, expect=1)
    with expect_error("AccessDenied", 403):
        query.client(shared_cluster, "iam", admin).create_access_key(UserName=name)


@pytest.mark.sanitize
def test_a_session_ends_with_its_role_user_or_key(shared_cluster, bucket):
    user = User(shared_cluster, allow("s3:*"))
    role = make_role(shared_cluster, trust(user.arn), allow("s3:*"))
    keys = assume(shared_cluster, user.key, role), session_of(shared_cluster, user.key)

    def ended_after(action, **parameters):
        assert query.call(shared_cluster, "iam", action, **parameters).status == 200
        return [has_ended(shared_cluster, key, bucket) for key in keys]

    of_role, of_key = {"RoleName": name_in(role)}, {"UserName": user.name,
                                                    "AccessKeyId": user.key[0]}
    assert ended_after("SetRoleStatus", **of_role, Status="Inactive") == [True, False]
    with expect_error("AccessDenied", 403):
        assume(shared_cluster, user.key, role)
    assert ended_after("SetRoleStatus", **of_role, Status="Active") == [False, False]
    assert ended_after("SetUserStatus", UserName=user.name, Status="Inactive") == [True, True]
    assert ended_after("SetUserStatus", UserName=user.name, Status="Active") == [False, False]
    assert ended_after("UpdateAccessKey", **of_key, Status="Inactive") == [True, True]
    assert ended_after("UpdateAccessKey", **of_key, Status="Active") == [False, False]

    # A name that is used again inherits no session.
    user.iam.delete_role_policy(**of_role, PolicyName="own")
    assert ended_after("DeleteRole", **of_role) == [True, False]
    make_role(shared_cluster, trust(user.arn), allow("s3:*"), name=name_in(role))
    assert ended_after("DeleteAccessKey", **of_key) == [True, True]
    assert ended_after("ImportAccessKey", **of_key, SecretAccessKey=user.key[1]) == [True, True]


def test_a_session_outlives_the_catalog_and_a_rotation_but_not_its_master_key(make_cluster):
    cluster = make_cluster(gateways=2)
    bucket, user = cluster.bucket(), User(cluster)
    role = make_role(cluster, trust(user.arn), allow("s3:*"),
                     {"Effect": "Allow", "Action": "admin:*", "Resource": "*"})
    cluster.kill("z3")
    first = assume(cluster, user.key, role)
    assert may(cluster, first, "PUT", f"{bucket}/a")
    cluster.start("z3")

    cluster.storectl("encryption", "rotate")
    second = wait_until(lambda: (key := assume(cluster, user.key, role)) and
                        base64.b64decode(key.session_token)[1] == 2 and key, "the new master key")
    lose_catalog(cluster)
    recover(cluster)
    cluster.up()
    assert not has_ended(cluster, first, bucket) and not has_ended(cluster, second, bucket)

    layout = b'{"layout": "raid1:3"}'
    with watch(cluster, bucket, key=first) as process, \
            held_open(cluster, first, "PUT", f"/{bucket}/late", b"late") as put, \
            held_open(cluster, first, "POST", "/_admin/layout", layout) as admin, \
            held_open(cluster, second, "PUT", f"/{bucket}/fine", b"fine") as newer:
        cluster.storectl("encryption", "retire", "1")
        assert (put().code, admin().json().get("code"), newer().status) == (
            "ExpiredToken", "ExpiredToken", 200)
        assert "ended the watch: ExpiredToken" in process.communicate(timeout=30)[1]
    for gateway in (1, 2):
        wait_until(lambda: cluster.request("GET", f"/{bucket}", key=first,
                                           gateway=gateway).code == "ExpiredToken")
    assert not has_ended(cluster, second, bucket)
