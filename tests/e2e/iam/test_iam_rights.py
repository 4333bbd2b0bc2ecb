"""Who may call IAM, and what its changes do to the rights of others."""

import json
import time
from urllib.parse import urlencode

import pytest

from harness import Key, expect_error, query, unique_name, wait_until
from iam_support import (ACCOUNT, BUILT_IN, READ, TRUST, call, client, document, done, field,
                         key_in, make_user, statement, tags)
from space_support import held

pytestmark = pytest.mark.sanitize

FAR = "2100-01-01T00:00:00Z"
OWN_KEYS = statement("Allow", ["iam:*AccessKey*"], f"{ACCOUNT}:user/${{aws:username}}")


@pytest.fixture
def iam(shared_cluster):
    return client(shared_cluster)


def statuses(cluster, key, bucket):
    """Of a GET and a PUT, through the gateway that made no change."""
    return tuple(cluster.request(method, f"/{bucket}/k", key=key, gateway=2).status
                 for method in ("GET", "PUT"))


def test_each_change_takes_effect_at_once(shared_cluster, iam, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k")
    name, key = make_user(shared_cluster)
    group = {"GroupName": unique_name()}
    iam.create_group(**group)
    policy = {"PolicyArn": iam.create_policy(PolicyName=name, PolicyDocument=READ)["Policy"]["Arn"]}
    iam.attach_group_policy(**group, **policy)
    write = document(statement("Allow", "s3:PutObject"))
    user, access_key = {"UserName": name}, {"UserName": name, "AccessKeyId": key.access_key}

    assert statuses(shared_cluster, key, bucket) == (403, 403)
    for action, parameters, expected in [
            ("AddUserToGroup", {**group, **user}, (200, 403)),
            ("CreatePolicyVersion", {**policy, "PolicyDocument": write}, (200, 403)),
            ("SetDefaultPolicyVersion", {**policy, "VersionId": "v2"}, (403, 200)),
            ("PutUserPolicy", {**user, "PolicyName": "p", "PolicyDocument": READ}, (200, 200)),
            ("UpdateAccessKey", {**access_key, "Status": "Inactive"}, (403, 403)),
            ("UpdateAccessKey", {**access_key, "Status": "Active"}, (200, 200)),
            ("SetUserStatus", {**user, "Status": "Inactive"}, (403, 403)),
            ("SetUserStatus", {**user, "Status": "Active"}, (200, 200)),
            ("SetAccessKeyExpiration", {**access_key, "Expiration": "2020-01-01"}, (403, 403)),
            ("SetAccessKeyExpiration", {**access_key, "Expiration": FAR}, (200, 200)),
            ("RemoveUserFromGroup", {**group, **user}, (200, 403)),
            ("DeleteAccessKey", access_key, (403, 403))]:
        done(shared_cluster, action, **parameters)
        assert statuses(shared_cluster, key, bucket) == expected, (action, parameters)


@pytest.mark.parametrize("policy, expected", [
    #                           GET  PUT  bucket policy, IAM read and write, status, keys
    ("AmazonS3ReadOnlyAccess", (200, 403, 403, 403, 403, 403, 403)),
    ("StripestoreReadWrite", (200, 200, 403, 403, 403, 403, 403)),
    ("AmazonS3FullAccess", (200, 200, 204, 403, 403, 403, 403)),
    ("IAMReadOnlyAccess", (403, 403, 403, 200, 403, 403, 403)),
    ("IAMFullAccess", (403, 403, 403, 200, 200, 403, 403)),
    ("StripestoreMonitoring", (403, 403, 403, 403, 403, 200, 403)),
    ("AdministratorAccess", (200, 200, 204, 200, 200, 200, 200))])
def test_built_in_policies_allow_what_they_are_named_for(shared_cluster, iam, s3, bucket, policy,
                                                         expected):
    s3.put_object(Bucket=bucket, Key="k")
    name, key = make_user(shared_cluster)
    iam.attach_user_policy(UserName=name, PolicyArn=BUILT_IN + policy)
    others = [shared_cluster.request("DELETE", f"/{bucket}?policy", key=key),
              call(shared_cluster, "ListUsers", key),
              call(shared_cluster, "CreateGroup", key, GroupName=name),
              shared_cluster.request("GET", "/_admin/status", key=key),
              shared_cluster.request("POST", "/_admin/keys", key=key,
                                     body=json.dumps({"user": unique_name()}).encode())]
    assert statuses(shared_cluster, key, bucket) + tuple(each.status for each in others) == expected


def test_among_the_keys_of_storectl_only_admins_use_iam(shared_cluster):
    for options, read, write in (({}, 403, 403), ({"admin": True, "read_only": True}, 200, 403),
                                 ({"admin": True}, 200, 200)):
        key = shared_cluster.create_key(**options)
        assert call(shared_cluster, "ListUsers", key).status == read
        assert call(shared_cluster, "CreateUser", key, UserName=unique_name()).status == write


def test_a_stranger_does_not_learn_what_exists(shared_cluster):
    name, key = make_user(shared_cluster, path="/hidden/")
    _, stranger = make_user(shared_cluster)

    def refusals(user, key_id):
        replies = [call(shared_cluster, "GetUser", stranger, UserName=user),
                   call(shared_cluster, "CreateUser", stranger, UserName=user),
                   call(shared_cluster, "GetAccessKeyLastUsed", stranger, AccessKeyId=key_id)]
        assert {each.code for each in replies} == {"AccessDenied"}
        return [field(each, "Message").replace(user, "NAME") for each in replies]

    assert refusals(name, key.access_key) == refusals(unique_name(), "NOSUCHKEY")


def test_the_resource_is_the_real_arn_however_the_call_spells_it(shared_cluster, iam):
    team = f"/{unique_name()}/"
    boss, _ = make_user(shared_cluster, path=team)
    outsider, outsiders_key = make_user(shared_cluster)
    _, key = make_user(shared_cluster, statement("Allow", "iam:*", f"{ACCOUNT}:user{team}*"),
                       statement("Deny", "iam:*", f"{ACCOUNT}:user{team}{boss}"))
    lead, name = client(shared_cluster, key), unique_name()

    lead.create_user(UserName=name, Path=team)
    lead.create_access_key(UserName=name)
    assert len(lead.list_users(PathPrefix=team)["Users"]) == 2
    for refused in (lambda: lead.create_user(UserName=unique_name()),
                    lambda: lead.list_users(),
                    lambda: lead.create_access_key(UserName=outsider),
                    lambda: lead.create_access_key(UserName=boss.upper()),
                    lambda: lead.update_user(UserName=outsider, NewPath=team),
                    lambda: lead.update_user(UserName=name, NewPath="/"),
                    lambda: lead.get_access_key_last_used(AccessKeyId=outsiders_key.access_key)):
        with expect_error("AccessDenied", 403):
            refused()
    with expect_error("NoSuchEntity"):
        lead.delete_access_key(UserName=name, AccessKeyId=outsiders_key.access_key)


def test_conditions_see_the_policy_and_the_tags(shared_cluster, iam):
    forbidden = iam.create_policy(PolicyName=unique_name(), PolicyDocument=READ)["Policy"]
    _, key = make_user(
        shared_cluster,
        statement("Allow", ["iam:CreateUser", "iam:CreateRole"]),
        statement("Allow", "iam:TagUser", Condition={
            "StringEquals": {"aws:RequestTag/team": "a"},
            "ForAllValues:StringEquals": {"aws:TagKeys": ["team"]}}),
        statement("Allow", "iam:AttachUserPolicy", Condition={
            "StringEquals": {"aws:ResourceTag/team": "a"},
            "ArnNotEquals": {"iam:PolicyARN": forbidden["Arn"]}}))
    lead, ours, plain = client(shared_cluster, key), unique_name(), unique_name()
    allowed = BUILT_IN + "AmazonS3ReadOnlyAccess"
    respelled = "arn:aws:iam:::policy/" + forbidden["PolicyName"].upper()

    lead.create_user(UserName=plain)
    lead.create_user(UserName=ours, Tags=tags(team="a"))
    lead.attach_user_policy(UserName=ours, PolicyArn=allowed)
    for refused in (
            lambda: lead.create_user(UserName=unique_name(), Tags=tags(team="b")),
            lambda: lead.tag_user(UserName=ours, Tags=tags(team="a", rank="high")),
            lambda: lead.create_role(RoleName=ours, AssumeRolePolicyDocument=TRUST,
                                     Tags=tags(team="a")),
            lambda: lead.attach_user_policy(UserName=plain, PolicyArn=allowed),
            lambda: lead.attach_user_policy(UserName=ours, PolicyArn=forbidden["Arn"]),
            lambda: lead.attach_user_policy(UserName=ours, PolicyArn=respelled)):
        with expect_error("AccessDenied"):
            refused()


@pytest.mark.parametrize("service", ["aws", "iam"])
def test_a_deny_sees_a_resource_s_tags_on_every_route(shared_cluster, iam, service):
    name, key = make_user(
        shared_cluster, statement("Allow", "*"),
        statement("Deny", "*", Condition={"StringEquals": {f"{service}:ResourceTag/Tier": "top"}}))

    def outcomes(tier):
        user, victim = make_user(shared_cluster, path="/staff/")
        iam.tag_user(UserName=user, Tags=tags(tier=tier))
        role = iam.create_role(RoleName=user, AssumeRolePolicyDocument=TRUST,
                               Tags=tags(tier=tier))["Role"]["Arn"]
        managed = iam.create_policy(PolicyName=user, PolicyDocument=READ,
                                    Tags=tags(tier=tier))["Policy"]["Arn"]
        replies = [
            call(shared_cluster, "CreateAccessKey", key, UserName=user),
            query.call(shared_cluster, "sts", "AssumeRole", key, RoleArn=role,
                       RoleSessionName="job"),
            *(shared_cluster.request("POST", f"/_admin/{route}", key,
                                     body=json.dumps(body).encode())
              for route, body in (("keys", {"user": user}),
                                  ("keys/delete", {"key": victim.access_key})))]
        checks = [shared_cluster.request(
            "GET", "/_admin/access?" + urlencode(
                {"action": action, "principal": name, "resource": arn})).json()["allowed"]
                  for action, arn in (("sts:AssumeRole", role), ("iam:GetPolicy", managed),
                                      ("iam:CreateAccessKey", f"{ACCOUNT}:user/staff/{user}"))]
        return [reply.status for reply in replies], checks

    assert outcomes("low") == ([200] * 4, [True] * 3)
    assert outcomes("top") == ([403] * 4, [False] * 3)


def test_a_limited_key_makes_no_wider_one(shared_cluster, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k")
    name, key = make_user(shared_cluster, OWN_KEYS, statement("Allow", "s3:*"))

    narrow = key_in(done(shared_cluster, "CreateAccessKey", key, PolicyDocument=document(
        statement("Allow", ["s3:GetObject", "iam:*"]))))
    assert statuses(shared_cluster, narrow, bucket) == (200, 403)
    assert call(shared_cluster, "CreateAccessKey", narrow).code == "AccessDenied"

    brief = key_in(done(shared_cluster, "CreateAccessKey", key, Expiration=FAR))
    assert field(done(shared_cluster, "CreateAccessKey", brief), "Expiration").startswith(FAR[:-1])
    for later in ("never", "2101-01-01"):
        for action, more in (("CreateAccessKey", {}),
                             ("SetAccessKeyExpiration", {"AccessKeyId": brief.access_key}),
                             ("ImportAccessKey", {"UserName": name, "AccessKeyId": name,
                                                  "SecretAccessKey": "long-enough"})):
            assert call(shared_cluster, action, brief, Expiration=later,
                        **more).code == "AccessDenied", action
    for bad in ("tomorrow", "2020-01-01", ""):
        assert call(shared_cluster, "CreateAccessKey", key,
                    Expiration=bad).code == "ValidationError"


def test_no_extension_gets_round_a_deny_that_was_written_for_aws(shared_cluster, iam):
    name, key = make_user(shared_cluster)
    iam.create_role(RoleName=name, AssumeRolePolicyDocument=TRUST)
    user = {"UserName": name}
    extensions = {
        "ImportAccessKey": {**user, "AccessKeyId": name, "SecretAccessKey": "long-enough"},
        "SetAccessKeyExpiration": {**user, "AccessKeyId": key.access_key, "Expiration": FAR},
        "SetUserStatus": {**user, "Status": "Active"},
        "SetRoleStatus": {"RoleName": name, "Status": "Active"}}
    theirs = ["iam:CreateAccessKey", "iam:UpdateAccessKey", "iam:UpdateUser", "iam:UpdateRole"]
    for statements, status in (([statement("Allow", "iam:*"), statement("Deny", theirs)], 403),
                               ([statement("Allow", theirs)], 403),
                               ([statement("Allow", "iam:*")], 200)):
        _, caller = make_user(shared_cluster, *statements)
        for action, parameters in extensions.items():
            assert call(shared_cluster, action, caller, **parameters).status == status, action


def test_an_imported_key_signs_and_takes_no_others_place(shared_cluster):
    name, other = make_user(shared_cluster, statement("Allow", "iam:GetUser"))
    key = Key(unique_name("minio"), "s3cr3t/+=&%")

    def load(access_key, secret):
        return call(shared_cluster, "ImportAccessKey", UserName=name, AccessKeyId=access_key,
                    SecretAccessKey=secret).code

    assert load(*key) is None
    assert load(other.access_key, key.secret_key) == "EntityAlreadyExists"
    for bad in (("a/b", key.secret_key), ("x" * 65, key.secret_key), ("fine", "short"),
                ("fine", "x" * 129), ("anonymous", key.secret_key)):
        assert load(*bad) == "ValidationError"
    for each in (key, other):
        assert client(shared_cluster, each).get_user()["User"]["UserName"] == name


def test_a_name_carries_no_bucket_or_grant_to_another_user(shared_cluster, iam, s3, bucket):
    name, key = make_user(shared_cluster, statement("Allow", "s3:CreateBucket"))
    shared_cluster.s3(key).create_bucket(Bucket=name)
    iam.delete_access_key(UserName=name, AccessKeyId=key.access_key)
    iam.delete_user_policy(UserName=name, PolicyName="own")
    with expect_error("DeleteConflict"):
        iam.delete_user(UserName=name)
    with expect_error("UnmodifiableEntity"):
        iam.update_user(UserName=name, NewUserName=name + "2")
    s3.delete_bucket(Bucket=name)

    def name_in_bucket_policy(effect):
        s3.put_bucket_policy(Bucket=bucket, Policy=document(statement(
            effect, "s3:GetObject", f"arn:aws:s3:::{bucket}/*",
            Principal={"AWS": f"{ACCOUNT}:user/{name}"})))

    for effect in ("Deny", "Allow"):
        name_in_bucket_policy(effect)
        with expect_error("UnmodifiableEntity"):
            iam.update_user(UserName=name, NewUserName=name + "2")
    iam.delete_user(UserName=name)
    other, _ = make_user(shared_cluster)
    with expect_error("EntityAlreadyExists"):
        iam.create_user(UserName=name)
    with expect_error("EntityAlreadyExists"):
        iam.update_user(UserName=other, NewUserName=name)
    s3.delete_bucket_policy(Bucket=bucket)
    iam.create_user(UserName=name)


@pytest.fixture
def own_cluster(make_cluster):
    return make_cluster(zones=2, nodes_per_zone=1, layout="raid1:2", gateways=2,
                        settings={"gateway.last_used_interval": "1s"})


def test_a_name_is_not_sought_in_more_policies_than_the_limit(own_cluster):
    iam = client(own_cluster)
    for name in "gone", "stays":
        iam.create_user(UserName=name)
    iam.delete_user(UserName="gone")
    own_cluster.catalog.change(
        "INSERT INTO bucket_settings WITH RECURSIVE ids (id) AS (SELECT 1000 UNION ALL"
        " SELECT id + 1 FROM ids WHERE id < 21000) SELECT id, 1, ? FROM ids", b"{}")
    with expect_error("LimitExceeded"):
        iam.create_user(UserName="gone")
    with expect_error("LimitExceeded"):
        iam.update_user(UserName="stays", NewUserName="new")
    iam.create_user(UserName="new")

    own_cluster.catalog.change("DELETE FROM bucket_settings WHERE bucket = 1000")
    iam.create_user(UserName="gone")


def test_an_admin_called_root_is_the_accounts_root_user(shared_cluster, s3, bucket):
    def identities(*flags):
        made = shared_cluster.json("key", "create", "root", *flags)
        key = Key(made["access_key"], made["secret_key"])
        return key, query.client(shared_cluster, "sts", key).get_caller_identity()

    assert identities()[1]["Arn"] == f"{ACCOUNT}:user/root"
    key, identity = identities("--admin")
    try:
        assert (identity["Arn"], identity["UserId"]) == (f"{ACCOUNT}:root", identity["Account"])
        assert client(shared_cluster, key).get_user()["User"]["Arn"] == identity["Arn"]
        s3.put_bucket_policy(Bucket=bucket, Policy=document(statement(
            "Deny", "s3:ListBucket", f"arn:aws:s3:::{bucket}", Principal="*",
            Condition={"StringEquals": {"aws:userid": identity["UserId"]}})))
        assert shared_cluster.request("GET", f"/{bucket}", key=key).status == 403
        assert shared_cluster.request("GET", f"/{bucket}").status == 200
    finally:
        shared_cluster.storectl("key", "delete", key.access_key)


def test_an_escape_hides_no_name_in_a_policy(shared_cluster, iam, s3, bucket):
    name = unique_name("a+b")
    iam.create_user(UserName=name)
    s3.put_bucket_policy(Bucket=bucket, Policy=document(statement(
        "Allow", "s3:GetObject", f"arn:aws:s3:::{bucket}/*",
        Principal={"AWS": name})).replace("+", "\\u002B"))
    with expect_error("UnmodifiableEntity"):
        iam.update_user(UserName=name, NewUserName=name + "2")
    iam.delete_user(UserName=name)
    with expect_error("EntityAlreadyExists"):
        iam.create_user(UserName=name)


def test_a_key_that_has_expired_finishes_no_call(own_cluster):
    name, key = make_user(own_cluster, statement("Allow", "iam:CreateGroup"))
    with held(own_cluster, "gateway2", "iam.authorized", lambda: call(
            own_cluster, "CreateGroup", key, gateway=2, GroupName="late")) as creation:
        own_cluster.catalog.change("UPDATE access_keys SET expires_at = ? WHERE owner = ?",
                                   time.time_ns() // 10**6 + 1, name)
        wait_until(lambda: b"has expired" in call(own_cluster, "ListGroups", key).body, "expiry")
    assert b"has expired" in creation.result().body
    assert client(own_cluster).list_groups()["Groups"] == []


def test_a_write_is_decided_again_when_it_commits(own_cluster):
    name, key = make_user(own_cluster, statement("Allow", "iam:CreateGroup"))
    with held(own_cluster, "gateway2", "iam.authorized", lambda: call(
            own_cluster, "CreateGroup", key, gateway=2, GroupName="late")) as creation:
        client(own_cluster).delete_user_policy(UserName=name, PolicyName="own")
    assert creation.result().code == "AccessDenied"
    assert client(own_cluster).list_groups()["Groups"] == []


def test_the_last_admin_cannot_lock_everybody_out(own_cluster):
    iam = client(own_cluster)
    user = {"UserName": iam.get_user()["User"]["UserName"]}
    key = {**user, "AccessKeyId": own_cluster.key.access_key}
    deny = {"PolicyDocument": document(statement("Deny", "iam:*"))}
    iam.create_group(GroupName="denied")
    iam.put_group_policy(GroupName="denied", PolicyName="p", **deny)
    iam.create_policy(PolicyName="p", PolicyDocument=READ)
    harmless = {"PolicyArn": f"{ACCOUNT}:policy/p"}
    iam.attach_user_policy(**user, **harmless)
    lockouts = [("DeleteAccessKey", key), ("UpdateAccessKey", {**key, "Status": "Inactive"}),
                ("SetAccessKeyExpiration", {**key, "Expiration": FAR}),
                ("SetUserStatus", {**user, "Status": "Inactive"}),
                ("PutUserPolicy", {**user, "PolicyName": "p", **deny}),
                ("AddUserToGroup", {**user, "GroupName": "denied"}),
                ("CreatePolicyVersion", {**harmless, **deny, "SetAsDefault": "true"})]

    for action, parameters in lockouts:
        refusal = call(own_cluster, action, **parameters)
        assert refusal.code == "UnmodifiableEntity" and b"--admin" in refusal.body, action
    second = own_cluster.create_key(admin=True)
    for action, parameters in reversed(lockouts):
        done(own_cluster, action, second, **parameters)


def test_a_use_is_recorded_in_the_background(own_cluster):
    name, key = make_user(own_cluster)
    iam = client(own_cluster)

    def last_used():
        found = iam.get_access_key_last_used(AccessKeyId=key.access_key)
        assert found["UserName"] == name
        return found["AccessKeyLastUsed"]

    assert last_used() == {"ServiceName": "N/A", "Region": "N/A"}
    own_cluster.request("GET", "/", key=key, gateway=2)
    wait_until(lambda: last_used()["ServiceName"] == "s3", "the use of S3")
    first = last_used()["LastUsedDate"]
    [listed] = [each for each in own_cluster.json("key", "list", "--last-used")
                if each["access_key"] == key.access_key]
    assert listed["last_used_at"] // 1000 >= int(first.timestamp())
    call(own_cluster, "GetUser", key)
    wait_until(lambda: last_used()["ServiceName"] == "iam", "the use of IAM")
    assert last_used()["LastUsedDate"] > first

    role = iam.create_role(RoleName="job", AssumeRolePolicyDocument=TRUST)["Role"]
    session = query.client(own_cluster, "sts").assume_role(
        RoleArn=role["Arn"], RoleSessionName="once")["Credentials"]
    assert iam.get_role(RoleName="job")["Role"]["RoleLastUsed"] == {}
    call(own_cluster, "ListUsers",
         [session[each] for each in ("AccessKeyId", "SecretAccessKey", "SessionToken")])
    wait_until(lambda: iam.get_role(RoleName="job")["Role"]["RoleLastUsed"], "the role's use")


def test_two_admins_cannot_both_step_down(own_cluster):
    keys = [own_cluster.key, own_cluster.create_key(admin=True)]

    def step_down(gateway):
        return call(own_cluster, "UpdateAccessKey", keys[gateway - 1], gateway=gateway,
                    AccessKeyId=keys[gateway - 1].access_key, Status="Inactive")

    with held(own_cluster, "gateway2", "iam.authorized", step_down, 2) as second:
        assert step_down(1).status == 200
    assert second.result().code == "UnmodifiableEntity"


def test_a_transaction_that_runs_twice_answers_once(own_cluster):
    iam = client(own_cluster)
    with own_cluster.failpoint("gateway", "catalog.repeat", "fail"):
        name, key = make_user(own_cluster, statement("Allow", "iam:GetUser"))
        iam.update_user(UserName=name, NewUserName="renamed")
        listed = iam.list_access_keys(UserName="renamed")["AccessKeyMetadata"]
        assert [each["AccessKeyId"] for each in listed] == [key.access_key]
        assert done(own_cluster, "GetUser", key).body.count(b"<User>") == 1
