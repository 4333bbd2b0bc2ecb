"""One principal and one decision, for S3 and the admin API."""

import json
import re
import shlex
import urllib.parse

import pytest

from harness import ROOT, expect_error, query, unique_name, wait_until
from held_requests import held_open
from iam_support import ACCOUNT, BUILT_IN, client, document, done, make_user, statement
from sign_on_support import key_of, make_role, name_in, trust

pytestmark = pytest.mark.sanitize

ACCOUNT_ID = ACCOUNT.rpartition(":")[2]
ALL_OF_S3 = statement("Allow", "s3:*")


@pytest.fixture
def iam(shared_cluster):
    return client(shared_cluster)


def assume(cluster, *statements, **options):
    """A new role and a new user who assumes it: the names of both, the user's key and a session."""
    user, key = make_user(cluster)
    arn = make_role(cluster, trust(user), *statements)
    reply = query.client(cluster, "sts", key).assume_role(RoleArn=arn, RoleSessionName="job",
                                                          **options)
    return name_in(arn), user, key, key_of(reply)


def check(cluster, principal, action, **more):
    arguments = urllib.parse.urlencode({"principal": principal, "action": action, **more},
                                       quote_via=urllib.parse.quote)
    return cluster.request("GET", f"/_admin/access?{arguments}")


def test_a_check_of_sts_agrees_with_the_call(shared_cluster):
    cluster = shared_cluster

    def agreed(name, key, action, **parameters):
        more = {"resource": parameters["RoleArn"]} if parameters else {}
        said = check(cluster, name, f"sts:{action}", **more).json().get("allowed", False)
        assert said == (query.call(cluster, "sts", action, key, **parameters).status == 200)
        return said

    role, user, key, session = assume(cluster, statement("Allow", "*"))
    denied = make_user(cluster, statement("Deny", "sts:*"))
    assert agreed(user, key, "GetSessionToken")
    assert not agreed(*denied, "GetSessionToken")
    assert not agreed(f"role/{role}", session, "GetSessionToken")
    assert agreed(*denied, "GetCallerIdentity")

    name = name_in(make_role(cluster, trust(f"{ACCOUNT}:root"), Path="/ops/"))
    on_path = f"{ACCOUNT}:role/ops/*"
    allowed = make_user(cluster, statement("Allow", "sts:AssumeRole", on_path))
    denied = make_user(cluster, statement("Allow", "*"), statement("Deny", "*", on_path))
    for path in "/ops/", "/", "/other/":
        asked = {"RoleArn": f"{ACCOUNT}:role{path}{name}", "RoleSessionName": "job"}
        assert agreed(*allowed, "AssumeRole", **asked) == (path != "/other/")
        assert not agreed(*denied, "AssumeRole", **asked)


def test_no_change_of_identity_is_outrun_by_a_slow_body(shared_cluster, iam, s3, bucket):
    cluster = shared_cluster

    def by_user(change):
        user, key = make_user(cluster, ALL_OF_S3)
        return key, lambda: change(user, key)

    def by_session(change):
        role, user, key, session = assume(cluster, ALL_OF_S3)
        return session, lambda: change(role, user, key)

    def deny_through_a_group(user, _):
        iam.create_group(GroupName=user)
        iam.put_group_policy(GroupName=user, PolicyName="no",
                             PolicyDocument=document(statement("Deny", "s3:PutObject")))
        iam.add_user_to_group(GroupName=user, UserName=user)

    def deactivate(user, key):
        iam.update_access_key(UserName=user, AccessKeyId=key.access_key, Status="Inactive")

    def disable(user, _):
        done(cluster, "SetUserStatus", UserName=user, Status="Inactive")

    def replace_key(user, key):
        iam.delete_access_key(UserName=user, AccessKeyId=key.access_key)
        done(cluster, "ImportAccessKey", UserName=make_user(cluster, ALL_OF_S3)[0],
             AccessKeyId=key.access_key, SecretAccessKey=key.secret_key)

    cases = [
        (None, by_user(lambda user, _: iam.attach_user_policy(
            UserName=user, PolicyArn=BUILT_IN + "IAMReadOnlyAccess"))),
        ("AccessDenied", by_user(lambda user, _: iam.put_user_policy(
            UserName=user, PolicyName="own",
            PolicyDocument=document(statement("Allow", "s3:GetObject"))))),
        ("AccessDenied", by_user(deny_through_a_group)),
        ("AccessDenied", by_session(
            lambda role, *_: iam.delete_role_policy(RoleName=role, PolicyName="own"))),
        *(("InvalidAccessKeyId", by_user(change)) for change in (deactivate, disable, replace_key)),
        ("InvalidAccessKeyId", by_session(lambda _, user, key: deactivate(user, key))),
        ("InvalidAccessKeyId", by_session(lambda _, user, key: disable(user, key))),
        ("InvalidAccessKeyId", by_session(
            lambda role, *_: done(cluster, "SetRoleStatus", RoleName=role, Status="Inactive"))),
    ]
    for number, (code, (key, change)) in enumerate(cases):
        with held_open(cluster, key, "PUT", f"/{bucket}/{number}", b"late") as finish:
            change()
            assert finish().code == code, number
    assert [each["Key"] for each in s3.list_objects_v2(Bucket=bucket)["Contents"]] == ["0"]


@pytest.mark.parametrize("target, body, action", [
    ("/{name}", b"<CreateBucketConfiguration/>", "s3:CreateBucket"),
    ("/_admin/buckets", b'{"name": "NAME"}', "admin:CreateBucket")])
def test_nor_is_it_by_a_request_that_has_no_bucket_yet(shared_cluster, iam, s3, target, body,
                                                       action):
    name = unique_name()
    user, key = make_user(shared_cluster, statement("Allow", action))
    method = "POST" if "admin" in action else "PUT"
    with held_open(shared_cluster, key, method, target.format(name=name),
                   body.replace(b"NAME", name.encode())) as finish:
        iam.delete_user_policy(UserName=user, PolicyName="own")
        assert finish().status == 403
    with expect_error("404"):
        s3.head_bucket(Bucket=name)


def test_what_a_policy_let_somebody_make_gives_them_no_right(shared_cluster, iam, s3, bucket):
    user, key = make_user(shared_cluster, ALL_OF_S3)
    role, _, _, session = assume(shared_cluster, ALL_OF_S3)
    made = {user: unique_name(), ACCOUNT_ID: unique_name()}

    for owner, writer in (user, shared_cluster.s3(key)), (ACCOUNT_ID, shared_cluster.s3(session)):
        writer.create_bucket(Bucket=made[owner])
        for place in bucket, made[owner]:
            writer.put_object(Bucket=place, Key=owner, Body=b"mine", ACL="private")
        acl = writer.get_bucket_acl(Bucket=made[owner], ExpectedBucketOwner=ACCOUNT_ID)
        assert acl["Owner"]["ID"] == owner
        writer.put_bucket_acl(Bucket=made[owner], AccessControlPolicy={
            "Owner": acl["Owner"], "Grants": acl["Grants"]})
        assert s3.get_object_acl(Bucket=bucket, Key=owner)["Owner"]["ID"] == "admin"
        assert {bucket, made[owner]} <= {each["Name"] for each in writer.list_buckets()["Buckets"]}

    iam.delete_user_policy(UserName=user, PolicyName="own")
    iam.delete_role_policy(RoleName=role, PolicyName="own")
    for owner, caller in (user, key), (ACCOUNT_ID, session):
        for path in "", f"{bucket}/{owner}", made[owner], f"{made[owner]}/{owner}":
            assert shared_cluster.request("GET", f"/{path}", key=caller).code == "AccessDenied"


def test_a_name_that_is_used_again_gets_no_old_object(shared_cluster, iam, s3, bucket):
    name = unique_name("user")
    key = shared_cluster.create_key(name)
    s3.put_bucket_acl(Bucket=bucket, GrantWrite=f"id={name}")
    shared_cluster.s3(key).put_object(Bucket=bucket, Key="written", Body=b"old")
    s3.put_object(Bucket=bucket, Key="granted", Body=b"old", GrantRead=f"id={name}")
    paths = [f"/{bucket}/written", f"/{bucket}/granted"]
    assert [shared_cluster.request("GET", path, key=key).status for path in paths] == [200, 200]

    iam.delete_access_key(UserName=name, AccessKeyId=key.access_key)
    iam.delete_user(UserName=name)
    refusal = shared_cluster.storectl("key", "create", name, expect=1).stderr
    assert f"ACL of the bucket {bucket}" in refusal
    s3.put_bucket_acl(Bucket=bucket, ACL="private")
    key = shared_cluster.create_key(name)
    assert [shared_cluster.request("GET", path, key=key).status for path in paths] == [403, 403]
    s3.put_object(Bucket=bucket, Key="granted", Body=b"new", GrantRead=f"id={name}")
    assert shared_cluster.request("GET", paths[1], key=key).body == b"new"


def test_a_session_goes_on_with_its_own_upload(shared_cluster, bucket):
    role, user, key, session = assume(shared_cluster, statement("Allow", "s3:PutObject"))
    other = key_of(query.client(shared_cluster, "sts", key).assume_role(
        RoleArn=f"{ACCOUNT}:role/{role}", RoleSessionName="other"))
    named = {"Bucket": bucket, "Key": user}
    named["UploadId"] = shared_cluster.s3(session).create_multipart_upload(**named)["UploadId"]
    with expect_error("AccessDenied"):
        shared_cluster.s3(other).abort_multipart_upload(**named)
    assert shared_cluster.s3(session).list_parts(**named)["Initiator"]["ID"].endswith(":job")
    shared_cluster.s3(session).abort_multipart_upload(**named)


def test_a_session_ends_with_each_role_that_it_came_through(shared_cluster, bucket):
    first, _, _, session = assume(shared_cluster, statement("Allow", "sts:AssumeRole"))
    roles = [make_role(shared_cluster, trust("*"), ALL_OF_S3) for _ in range(9)]

    def go_on(key, role):
        return key_of(query.client(shared_cluster, "sts", key).assume_role(
            RoleArn=role, RoleSessionName="next"))

    for role in [roles[0]] * 10 + roles[1:8]:
        session = go_on(session, role)
    with expect_error("ValidationError"):
        go_on(session, roles[8])
    assert shared_cluster.request("GET", f"/{bucket}", key=session).status == 200
    done(shared_cluster, "SetRoleStatus", RoleName=first, Status="Inactive")
    assert f"{first} is disabled" in shared_cluster.request("GET", f"/{bucket}",
                                                            key=session).body.decode()


def test_each_admin_route_takes_its_own_action(shared_cluster, iam):
    table = (ROOT / "gateway/admin/routes.c").read_text()
    routes = re.findall(r'\{METHOD_(\w+),\s+"([^"]+)",[^"]+"(admin:\w+)"\}', table)
    assert len(routes) == table.count("{METHOD_") - 1  # any key may ask /_admin/caller
    manual = (ROOT / "docs/reference/access.md").read_text().partition("| `admin:` actions |")[2]
    documented = re.findall(r"`(\w+)`", manual.split("\n\n")[0])
    assert {f"admin:{name}" for name in documented} == {action for _, _, action in routes}

    def allowed(key):
        """Every request is malformed, so none changes anything."""
        return {action for method, path, action in routes if shared_cluster.request(
            method, f"{path}?surprise=1", key=key, body=b"[" * (method == "POST")).status != 403}

    actions = sorted({action for _, _, action in routes})
    for some in actions[::2], actions[1::2]:
        assert allowed(make_user(shared_cluster, statement("Allow", some))[1]) == set(some)

    user, key = make_user(shared_cluster)
    iam.attach_user_policy(UserName=user, PolicyArn=BUILT_IN + "StripestoreMonitoring")
    assert allowed(key) == {action for method, _, action in routes if method == "GET"}
    assert shared_cluster.json("status", key=key)["health"]


def test_the_admin_api_makes_no_key_wider_than_its_maker(shared_cluster):
    def create(caller, user, **options):
        reply = shared_cluster.request("POST", "/_admin/keys", key=caller,
                                       body=json.dumps({"user": user, **options}).encode())
        return reply.json().get("message", "made")

    colleague, _ = make_user(shared_cluster, path="/team/")
    _, maker = make_user(shared_cluster, statement("Allow", "admin:*"),
                         statement("Allow", "iam:CreateAccessKey", f"{ACCOUNT}:user/team/*"))
    assert create(maker, colleague) == "made"
    assert "iam:CreateAccessKey" in create(maker, "admin")
    assert "only an admin key" in create(maker, colleague, admin=True)
    assert "iam:DeleteAccessKey" in shared_cluster.storectl(
        "key", "delete", maker.access_key, key=maker, expect=1).stderr
    _, maker = make_user(shared_cluster, statement("Allow", ["admin:*", "iam:CreateAccessKey"]))
    assert "iam:CreateUser" in create(maker, unique_name("user"))

    everything = statement("Allow", "*")
    *_, limited = assume(shared_cluster, everything, Policy=document(everything))
    assert "could shed" in create(limited, colleague)

    name = unique_name("admin")
    admin = shared_cluster.create_key(name, admin=True)
    session = key_of(query.client(shared_cluster, "sts", admin).get_session_token())
    assert "GetSessionToken" in create(session, name)
    done(shared_cluster, "SetAccessKeyExpiration", UserName=name, AccessKeyId=admin.access_key,
         Expiration="2099-01-01T00:00:00Z")
    assert "expires" in create(admin, colleague, admin=True)
    assert create(admin, colleague) == "made"
    session = key_of(query.client(shared_cluster, "sts", admin).assume_role(
        RoleArn=make_role(shared_cluster, trust(name), everything), RoleSessionName="job"))
    assert "expires" in create(session, name)
    assert b"<Expiration>2099" in done(shared_cluster, "CreateAccessKey", session,
                                       UserName=name).body


def test_a_role_cannot_trust_somebody_who_is_yet_to_come(shared_cluster):
    with expect_error("MalformedPolicyDocument") as refusal:
        make_role(shared_cluster, trust(f"{ACCOUNT}:user/admins/nobody-yet"))
    assert "there is no user nobody-yet" in str(refusal.value)


def test_the_access_check_agrees_with_the_gateway_and_names_the_statement(shared_cluster, s3,
                                                                          bucket):
    arn = f"arn:aws:s3:::{bucket}"
    home = statement("Allow", "s3:GetObject", f"{arn}/${{aws:username}}/*", Sid="Home")
    user, key = make_user(shared_cluster, statement("Allow", "s3:ListBucket", arn, Condition={
        "StringLike": {"s3:prefix": "open/*"}}), home)
    role, _, _, session = assume(shared_cluster)
    s3.put_bucket_policy(Bucket=bucket, Policy=document(
        statement("Allow", "s3:GetObject", f"{arn}/*", Principal={"AWS": f"{ACCOUNT}:role/{role}"}),
        statement("Deny", "s3:GetObject", f"{arn}/*/secret", Principal={"AWS": ACCOUNT_ID}),
        statement("Allow", "s3:GetObject", f"{arn}/lan", Principal="*",
                  Condition={"IpAddress": {"aws:SourceIp": "192.0.2.0/24"}})))

    for name in f"{user}/a", f"{user}/secret", "other/a", "lan":
        s3.put_object(Bucket=bucket, Key=name)
        for who, signer in (user, key), (key.access_key, key), (f"role/{role}", session), (
                "anonymous", None), ("admin", shared_cluster.key):
            said = check(shared_cluster, who, "s3:GetObject", bucket=bucket, key=name).json()
            status = shared_cluster.request("GET", f"/{bucket}/{name}", key=signer).status
            assert said["allowed"] == (status == 200), said

    def answer(who, action, **more):
        return check(shared_cluster, who, action, **more).json()

    said = answer(user, "s3:getobject", bucket=bucket, key=f"{user}/not yet")
    assert (said["allowed"], said["policy"], said["statement"], said["sid"], said["principal"]) == (
        True, f"the policy own of the user {user}", 2, "Home", f"{ACCOUNT}:user/{user}")
    said = answer(f"role/{role}", "s3:GetObject", bucket=bucket, key="a/secret")
    assert (said["allowed"], said["policy"], said["statement"]) == (False, "the bucket policy", 2)
    assert [answer(user, "s3:ListBucket", bucket=bucket, key=prefix)["allowed"]
            for prefix in ("open/", "shut/")] == [True, False]
    assert answer("anonymous", "s3:GetObject", bucket=bucket, key="lan",
                  source_ip="192.0.2.7")["allowed"]
    assert "trust policy" in answer(user, "sts:AssumeRole",
                                    resource=f"{ACCOUNT}:role/{role}")["reason"]
    done(shared_cluster, "SetUserStatus", UserName=user, Status="Inactive")
    assert "disabled" in answer(user, "s3:GetObject", bucket=bucket, key=f"{user}/a")["reason"]

    for status, who, action, more in [
            (404, "nobody-here", "admin:GetStatus", {}), (404, "role/none", "iam:GetUser", {}),
            (404, user, "s3:ListBucket", {"bucket": unique_name()}), (400, user, "s3:Get*", {}),
            (400, user, "s3:GetObject", {"bucket": bucket}),
            (400, user, "iam:GetUser", {"bucket": bucket}),
            (400, user, "iam:GetUser", {"source_ip": "here"})]:
        assert check(shared_cluster, who, action, **more).status == status, (who, action, more)


def test_the_logs_name_the_principal_the_role_and_the_session(make_cluster, tmp_path):
    log = tmp_path / "access.log"
    cluster = make_cluster(zones=3, nodes_per_zone=1, layout="rs:2+1",
                           settings={"gateway.access_log": str(log)})
    role, user, key, session = assume(cluster, statement("Allow", ["admin:*", "s3:*"]))
    cluster.storectl("bucket", "create", "made", key=session)
    cluster.s3(session).put_object(Bucket="made", Key="logged")

    def fields_of(read, word):
        wait_until(lambda: word in read(), f"a line with {word}")
        line = next(line for line in read().splitlines() if word in line)
        return dict(field.split("=", 1) for field in shlex.split(line) if "=" in field).items()

    named = {"user": user, "access_key": session.access_key, "role": role, "session": "job"}
    assert named.items() <= fields_of(log.read_text, "/made/logged")
    named |= {"principal": f"arn:aws:sts::{ACCOUNT_ID}:assumed-role/{role}/job",
              "source_key": key.access_key}
    assert named.items() <= fields_of(lambda: cluster.log("gateway"), "action=/_admin/buckets")
    for secret in session[1:]:
        assert secret not in log.read_text() + cluster.log("gateway")
