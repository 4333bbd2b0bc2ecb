"""AssumeRoleWithWebIdentity, against a small issuer that can be made to misbehave."""

import concurrent.futures
import hmac
import json
import os
import signal
import sys
import time

import pytest
from cryptography.hazmat.primitives import serialization

from harness import clean_environment, expect_error, query, run, unique_name, wait_until
from harness.sign_on import AUDIENCE, DISCOVERY, Authority, Issuer, SigningKey, base64url
from sign_on_support import (SMALL, allow, configure, deny, key_of, make_group, make_role, may,
                             name_in, policy, provider_failures, trust)

ACTION = "AssumeRoleWithWebIdentity"

# Debian 12's boto3 does not read AWS_ENDPOINT_URL. Either way, no other host can be looked up.
ENDPOINT_FOR_OLD_BOTO = """
import os, socket, botocore.session
look_up = socket.getaddrinfo
socket.getaddrinfo = lambda host, *rest: look_up(host, *rest) if host == "127.0.0.1" else []
if tuple(map(int, botocore.__version__.split("."))) < (1, 31):
    botocore.session.Session.create_client = (lambda create: lambda *words, **options: create(
        *words, **{**options, "endpoint_url": os.environ["AWS_ENDPOINT_URL"]}))(
            botocore.session.Session.create_client)
"""


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture(scope="module")
def cluster(make_module_cluster, authority):
    """Tests may give the second gateway other settings."""
    settings = {"oidc.ca_file": authority.file, "oidc.timeout": "60s", "oidc.refresh": "1d"}
    return make_module_cluster(gateways=2, settings=settings, **SMALL)


@pytest.fixture
def issuer(authority):
    with Issuer(authority.issue()) as running:
        yield running


def register(cluster, issuer, client_ids=(AUDIENCE,), **tags):
    """Returns the provider's ARN."""
    tags = [{"Key": f"stripestore:{name.replace('_', '-')}", "Value": value}
            for name, value in tags.items()]
    return query.client(cluster, "iam").create_open_id_connect_provider(
        Url=issuer.url, ClientIDList=list(client_ids), Tags=tags)["OpenIDConnectProviderArn"]


def role_for(cluster, issuer, *statements, **tags):
    return make_role(cluster, trust(register(cluster, issuer, **tags), ACTION), *statements)


def sign_on(cluster, role, token, gateway=1, **options):
    return query.client(cluster, "sts", gateway=gateway).assume_role_with_web_identity(
        RoleArn=role, RoleSessionName="job", WebIdentityToken=token, **options)


def outcome(cluster, role, token, gateway=1):
    """"ok", or the error's code and message."""
    try:
        sign_on(cluster, role, token, gateway)
        return "ok"
    except query.client(cluster, "sts").exceptions.ClientError as error:
        return "{Code}: {Message}".format(**error.response["Error"])


@pytest.mark.sanitize
def test_claims_decide_who_takes_a_role_and_what_it_may_do(cluster, issuer):
    bucket = cluster.bucket()
    condition = {"StringLike": {f"{issuer.name}:sub": "system:serviceaccount:ml:*"}}
    role = make_role(
        cluster, trust(register(cluster, issuer), ACTION, Condition=condition),
        allow("s3:PutObject", f"{bucket}/${{jwt:email}}/*"),
        allow("s3:PutObject", f"{bucket}/${{{issuer.name}:kubernetes.io/namespace}}/*"),
        deny("s3:*", Condition={"ForAnyValue:StringEquals": {"jwt:amr": "guest"}}))

    def token(**claims):
        return issuer.token(**{"sub": "system:serviceaccount:ml:train", "aud": ["other", AUDIENCE],
                               "kubernetes.io": {"namespace": "ml"}, **claims})

    reply = sign_on(cluster, role, "\ufeff" + token(email="ada@example.com") + "\r\n")
    assert (reply["SubjectFromWebIdentityToken"], reply["Audience"], reply["Provider"]) == (
        "system:serviceaccount:ml:train", AUDIENCE, issuer.url)
    assert reply["AssumedRoleUser"]["Arn"].endswith(f":assumed-role/{name_in(role)}/job")
    assert may(cluster, key_of(reply), "PUT", f"{bucket}/ada@example.com/a")
    assert may(cluster, key_of(reply), "PUT", f"{bucket}/ml/a")
    assert not may(cluster, key_of(reply), "PUT", f"{bucket}/bob@example.com/a")

    narrowed = key_of(sign_on(cluster, role, token(email="ada"),
                              Policy=policy(allow("s3:*", f"{bucket}/${{jwt:email}}/*"))))
    assert may(cluster, narrowed, "PUT", f"{bucket}/ada/a")
    assert not may(cluster, narrowed, "PUT", f"{bucket}/ml/a")

    for email in ("*", "???", "", None, ["bob", "eve"], "${jwt:name}"):
        key = key_of(sign_on(cluster, role, token(email=email, name="bob")))
        assert not may(cluster, key, "PUT", f"{bucket}/bob/a"), email
        assert not may(cluster, key, "PUT", f"{bucket}//a"), email
    guest = key_of(sign_on(cluster, role, token(amr=["pwd", "guest"])))
    assert not may(cluster, guest, "PUT", f"{bucket}/ml/a")

    assert outcome(cluster, role, token(sub="system:serviceaccount:web:x")).startswith(
        "AccessDenied: system:serviceaccount:web:x")
    lookalike = {"SUB": "system:serviceaccount:ml:train", **issuer.claims(sub="eve")}
    assert outcome(cluster, role, issuer.keys[0].sign(lookalike)).startswith("AccessDenied")
    assert token().rpartition(".")[0] not in cluster.log("gateway")


def test_a_second_role_keeps_a_sign_on_s_claims_and_its_end(cluster, issuer):
    bucket, first = cluster.bucket(), role_for(cluster, issuer)
    second = make_role(cluster, trust(first), allow("s3:*"),
                       deny("s3:PutObject", Condition={"StringEquals": {"jwt:sub": "alice"}}))
    reply = sign_on(cluster, first, issuer.token(), DurationSeconds=900)
    chained = query.client(cluster, "sts", key_of(reply)).assume_role(RoleArn=second,
                                                                      RoleSessionName="job")
    assert chained["Credentials"]["Expiration"] == reply["Credentials"]["Expiration"]
    assert may(cluster, key_of(chained), "GET", bucket)
    assert not may(cluster, key_of(chained), "PUT", f"{bucket}/a")


def test_a_role_trusts_only_the_provider_that_it_names(cluster, issuer, authority):
    role = role_for(cluster, issuer)
    for_users = make_role(cluster, trust("*"))
    assert outcome(cluster, for_users, issuer.token()).startswith("AccessDenied")
    with Issuer(authority.issue(), "/tenant/") as other:
        own = role_for(cluster, other)
        assert outcome(cluster, own, other.token()) == "ok"
        assert outcome(cluster, role, other.token()).startswith("AccessDenied")
        assert "key is unknown" in outcome(cluster, role, other.token(iss=issuer.url))


def test_groups_count_only_from_a_provider_that_may_name_them(cluster, issuer, authority):
    bucket, prefix = cluster.bucket(), unique_name() + "-"
    make_group(cluster, f"{prefix}eng", allow("s3:PutObject", f"{bucket}/*"))
    make_group(cluster, f"{prefix}interns", deny("s3:PutObject", f"{bucket}/release/*"))
    role = role_for(cluster, issuer, groups_claim="realm/roles", groups_prefix=prefix)

    def key_in(*groups):
        return key_of(sign_on(cluster, role, issuer.token(realm={"roles": groups})))

    engineer, intern = key_in("eng", "unknown", "a b", "eng"), key_in("eng", "interns")
    assert may(cluster, engineer, "PUT", f"{bucket}/release/a")
    assert may(cluster, intern, "PUT", f"{bucket}/a")
    assert not may(cluster, intern, "PUT", f"{bucket}/release/a")
    assert not may(cluster, key_in(f"{prefix}eng"), "PUT", f"{bucket}/a")
    assert outcome(cluster, role, issuer.token(_claim_names={"realm/roles": "link"})).startswith(
        "IDPRejectedClaim")

    with Issuer(authority.issue()) as other:
        token = other.token(groups=[f"{prefix}eng"], realm={"roles": ["eng", f"{prefix}eng"]})
        key = key_of(sign_on(cluster, role_for(cluster, other), token))
        assert not may(cluster, key, "PUT", f"{bucket}/a")

    iam = query.client(cluster, "iam")
    iam.delete_group_policy(GroupName=f"{prefix}eng", PolicyName="own")
    iam.delete_group(GroupName=f"{prefix}eng")
    make_group(cluster, f"{prefix}eng", allow("s3:*"))
    assert cluster.request("PUT", f"/{bucket}/a", key=engineer).code == "InvalidAccessKeyId"


def test_every_group_counts_or_the_token_is_refused(cluster, issuer):
    bucket, prefix = cluster.bucket(), unique_name("g")
    role = role_for(cluster, issuer, allow("s3:*"), groups_claim="groups", groups_prefix=prefix,
                    claims="email")
    make_group(cluster, f"{prefix}63", deny("s3:PutObject"))
    for number in [*range(63), 64]:
        query.client(cluster, "iam").create_group(GroupName=f"{prefix}{number}")

    groups = [*range(1000, 2000), *range(64)]
    key = key_of(sign_on(cluster, role, issuer.token(groups=groups)))
    assert may(cluster, key, "GET", bucket) and not may(cluster, key, "PUT", f"{bucket}/a")
    assert outcome(cluster, role, issuer.token(groups=[64, *groups])).startswith("IDPRejectedClaim")


def test_claims_that_do_not_fit_are_refused_until_the_provider_says_which_to_keep(cluster, issuer):
    bucket, provider = cluster.bucket(), register(cluster, issuer)
    role = make_role(cluster, trust(provider, ACTION), allow("s3:*", f"{bucket}/${{jwt:team}}/*"))
    token = issuer.token(team="ml", groups=[unique_name() for _ in range(500)])
    refusal = outcome(cluster, role, token)
    assert refusal.startswith("PackedPolicyTooLarge") and "stripestore:claims" in refusal

    iam = query.client(cluster, "iam")
    iam.tag_open_id_connect_provider(OpenIDConnectProviderArn=provider,
                                     Tags=[{"Key": "stripestore:claims", "Value": "email team"}])
    key = key_of(sign_on(cluster, role, token))
    assert may(cluster, key, "PUT", f"{bucket}/ml/a")

    iam.delete_open_id_connect_provider(OpenIDConnectProviderArn=provider)
    assert cluster.request("PUT", f"/{bucket}/ml/a", key=key).status in (400, 403)


@pytest.mark.sanitize
def test_a_bad_token_is_refused_with_its_cause(cluster, issuer):
    issuer.keys = [weak := SigningKey("RS256", 1024), key := SigningKey("RS256")]
    role, claims, now = role_for(cluster, issuer), issuer.claims(), time.time()
    good = issuer.token()
    head, body, signature = good.split(".")
    stranger = SigningKey()

    def unsigned(**header):
        return f"{base64url({'kid': key.id, **header})}.{body}"

    public = key.private.public_key().public_bytes(serialization.Encoding.PEM,
                                                   serialization.PublicFormat.SubjectPublicKeyInfo)
    with_hmac = unsigned(alg="HS256")
    with_hmac += "." + base64url(hmac.digest(public, with_hmac.encode(), "sha256"))
    twice = base64url(json.dumps(claims).replace("{", '{"sub": "root", ', 1).encode())
    for token, cause in [
            (unsigned(alg="none") + ".", "algorithm is 'none'"),
            (unsigned(alg="nOnE") + f".{signature}", "algorithm"),
            (unsigned() + f".{signature}", "algorithm"),
            (with_hmac, "algorithm is 'HS256'"),
            (f"{head}.{body}.", "signature is wrong"),
            (f"{head}.{base64url({**claims, 'sub': 'root'})}.{signature}", "signature is wrong"),
            (stranger.sign(claims), "key is unknown"),
            (stranger.sign(claims, kid=key.id), "key is unknown"),
            (stranger.sign(claims, kid=None, jwk=stranger.jwk, jku=f"{issuer.url}/mine"),
             "key is unknown"),
            (weak.sign(claims), "key is unknown"),
            (key.sign(claims, crit=["b64"]), "critical"),
            (key.sign(claims, kid=7), "kid"),
            (issuer.token(aud="other"), "audience, other,"),
            (issuer.token(aud=["other"], azp=AUDIENCE, app_id=AUDIENCE), "audience, other,"),
            (issuer.token(nbf=now + 3000), "not valid yet"),
            (issuer.token(iss=issuer.url + "/"), "No OpenID Connect provider"),
            (issuer.token(iss=issuer.url.replace("https", "http")), "No OpenID Connect provider"),
            (issuer.token(iss=issuer.origin + "/unregistered"), "No OpenID Connect provider"),
            *((issuer.token(**{name: value}), f"valid {name}") for name, value in [
                ("iss", None), ("sub", None), ("sub", ""), ("sub", 7), ("aud", None), ("aud", []),
                ("exp", None), ("exp", "never"), ("nbf", "now")]),
            *((text, "not a signed JWT") for text in [
                "", "text", "..", f"{head}.{body}", f"{good}.more", f"{head}.{twice}.{signature}",
                f"{head}.{base64url(b'[]')}.{signature}", f"{head}. {body}.{signature}"])]:
        refusal = outcome(cluster, role, token)
        assert refusal.startswith("InvalidIdentityToken") and cause in refusal, (token, refusal)

    assert outcome(cluster, role, issuer.token(exp=now - 1)).startswith("ExpiredTokenException")
    assert outcome(cluster, role, issuer.token(exp=-1e300)).startswith("ExpiredTokenException")
    assert outcome(cluster, role, issuer.token(x="x" * 20000)).startswith("ValidationError")
    with expect_error("ValidationError", 400):
        sign_on(cluster, role, good, ProviderId="www.amazon.com")
    assert outcome(cluster, role, good) == "ok"
    assert set(issuer.requests) == {DISCOVERY, "/keys"}


def test_without_a_client_id_the_trust_policy_must_check_the_audience(cluster, issuer):
    provider = register(cluster, issuer, client_ids=[])

    def role_if(claim, value):
        return make_role(cluster, trust(provider, ACTION, Condition={
            "StringEquals": {f"{issuer.name}:{claim}": value}}))

    assert "Nothing checks" in outcome(cluster, role_if("sub", "alice"), issuer.token())
    for claim in ("aud", "app_id"):
        role = role_if(claim, AUDIENCE)
        assert outcome(cluster, role, issuer.token()) == "ok"
        assert outcome(cluster, role, issuer.token(aud="other", app_id=AUDIENCE)).startswith(
            "AccessDenied")


@pytest.mark.sanitize
def test_every_algorithm_verifies_and_new_keys_are_fetched_within_a_limit(cluster, issuer):
    role, rsa = role_for(cluster, issuer), SigningKey("RS256")
    issuer.keys = [rsa, *map(SigningKey, SigningKey.CURVES)]
    for rsa.algorithm in ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512"):
        assert outcome(cluster, role, rsa.sign(issuer.claims())) == "ok", rsa.algorithm
    for key in issuer.keys:
        assert outcome(cluster, role, key.sign(issuer.claims(), kid=None)) == "ok", key.algorithm
    assert issuer.requests == [DISCOVERY, "/keys"]

    old, issuer.keys = issuer.token(), [SigningKey()]
    assert outcome(cluster, role, issuer.token()) == "ok"

    began = time.monotonic()
    for _ in range(40):
        assert "key is unknown" in outcome(cluster, role, old)
    assert issuer.requests.count("/keys") <= 2 + 10 + (time.monotonic() - began) / 5
    assert outcome(cluster, role, issuer.token()) == "ok"


@pytest.mark.sanitize
def test_unusable_keys_spoil_none_of_the_others(cluster, issuer):
    rsa, curved = SigningKey("RS256"), issuer.keys[0]
    issuer.replies["/keys"] = 200, {}, {"keys": [
        7, {}, {"kty": "oct", "k": "c2VjcmV0"}, {"kty": "OKP"}, {**rsa.jwk, "n": "A=AB"},
        {**rsa.jwk, "e": "A==="}, {**curved.jwk, "x": curved.jwk["y"]},
        {**curved.jwk, "use": "enc"}, {**curved.jwk, "alg": "ES384"},
        {**rsa.jwk, "n": rsa.jwk["n"] + "==", "x5c": ["ignored"]}]}
    role = role_for(cluster, issuer)
    assert outcome(cluster, role, rsa.sign(issuer.claims())) == "ok"
    assert "key is unknown" in outcome(cluster, role, issuer.token())


@pytest.mark.sanitize
def test_an_issuer_in_trouble_is_refused_with_its_cause(cluster, authority, tmp_path):
    def refusal(issuer, replies=()):
        issuer.replies.update(replies)
        before = provider_failures(cluster, "oidc")
        text = outcome(cluster, role_for(cluster, issuer), issuer.token())
        assert text.startswith("IDPCommunicationError"), text
        assert provider_failures(cluster, "oidc") > before and issuer.url in cluster.log("gateway")
        return text

    for certificate in (Authority(tmp_path).issue(), authority.issue("127.0.0.2")):
        with Issuer(certificate) as issuer:
            assert "certificate" in refusal(issuer) and not issuer.requests

    with Issuer() as bystander:
        elsewhere = f"{bystander.url}/keys"
        for path, reply, cause in [
                (DISCOVERY, (503, {}, b""), "HTTP 503"),
                (DISCOVERY, (302, {"Location": elsewhere}, b""), "HTTP 302"),
                (DISCOVERY, (200, {}, b"<html>"), "not JSON"),
                (DISCOVERY, (200, {}, {"issuer": bystander.url, "jwks_uri": elsewhere}), "another"),
                (DISCOVERY, (200, {}, {"jwks_uri": elsewhere}), "not an https URL"),
                ("/keys", (200, {}, {"keys": {}}), "list of keys"),
                ("/keys", (200, {}, bytes(600_000)), "long")]:
            with Issuer(authority.issue()) as issuer:
                if "https URL" in cause:
                    reply[2]["issuer"] = issuer.url
                assert cause in refusal(issuer, {path: reply})
        assert not bystander.requests


@pytest.mark.sanitize
def test_a_slow_issuer_holds_up_only_its_own_tokens(cluster, issuer):
    role, bucket = role_for(cluster, issuer), cluster.bucket()
    issuer.answers.clear()
    with concurrent.futures.ThreadPoolExecutor(8) as pool, Issuer() as other:
        try:
            waiting = [pool.submit(outcome, cluster, role, issuer.token()) for _ in range(8)]
            wait_until(lambda: issuer.requests, "the fetch")
            assert outcome(cluster, role_for(cluster, other), other.token()) == "ok"
            assert may(cluster, cluster.key, "PUT", f"{bucket}/a")
            assert not any(each.done() for each in waiting) and issuer.requests == [DISCOVERY]
        finally:
            issuer.answers.set()
        assert [each.result() for each in waiting] == ["ok"] * 8


@pytest.mark.sanitize
def test_a_gateway_stops_cleanly_while_a_sign_on_waits(make_cluster):
    cluster = make_cluster(settings={"gateway.stop_grace": "0s", "oidc.timeout": "60s"}, **SMALL)
    with Issuer() as issuer, concurrent.futures.ThreadPoolExecutor() as pool:
        issuer.answers.clear()
        waiting = pool.submit(outcome, cluster, role_for(cluster, issuer), issuer.token())
        wait_until(lambda: issuer.requests, "the fetch")
        os.kill(cluster.pid("gateway"), signal.SIGTERM)
        wait_until(waiting.done, "the gateway to hang up")
        issuer.answers.set()
        cluster.wait_exit("gateway")
    assert cluster.take_faults() == []


def test_old_keys_serve_in_an_outage_and_go_when_they_are_withdrawn(cluster):
    configure(cluster, "gateway2", "oidc", refresh="100ms", timeout="60s")
    with Issuer() as issuer:
        role, token = role_for(cluster, issuer), issuer.token()
        assert outcome(cluster, role, token, 2) == "ok"

        issuer.replies[DISCOVERY] = 500, {}, b""
        wait_until(lambda: outcome(cluster, role, token, 2) == "ok" and
                   provider_failures(cluster, "oidc", 2), "a refresh to fail")
        assert outcome(cluster, role, token, 2) == "ok"

        issuer.keys, issuer.replies = [SigningKey()], {}
        wait_until(lambda: "key is unknown" in outcome(cluster, role, token, 2), "the key to go")

        configure(cluster, "gateway2", "oidc", timeout="200ms")
        issuer.answers.clear()
        assert outcome(cluster, role, issuer.token(), 2).startswith("IDPCommunicationError")


def test_boto3_takes_a_role_from_a_token_file_with_no_code(cluster, issuer, tmp_path):
    bucket = cluster.bucket()
    (tmp_path / "token").write_text(issuer.token())
    environment = {
        **clean_environment(), "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": cluster.endpoint(), "AWS_WEB_IDENTITY_TOKEN_FILE": tmp_path / "token",
        "AWS_ROLE_ARN": role_for(cluster, issuer, allow("s3:PutObject", f"{bucket}/*"))}
    run(sys.executable, "-c", f"""{ENDPOINT_FOR_OLD_BOTO}
import boto3
boto3.client("s3").put_object(Bucket="{bucket}", Key="a", Body=b"from a job")""", env=environment)
    assert cluster.request("GET", f"/{bucket}/a").body == b"from a job"
