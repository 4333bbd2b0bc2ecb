"""What requests cost in round trips to PostgreSQL."""

import concurrent.futures
import itertools

import pytest

from harness import postgres, query
from harness.catalogs import WRITERS_LOCK_CLASS
from harness.webhook import Webhook, notify, queue
from iam_support import client, document, make_user, statement
from sign_on_support import key_of, make_group, make_role, trust

SMALL = {"zones": 3, "nodes_per_zone": 1, "layout": "rs:2+1"}


@pytest.fixture
def cluster(make_proxied_cluster):
    return make_proxied_cluster(**SMALL)


def test_the_proxy_counts_a_known_conversation(catalog_proxy):
    lock = f"SELECT pg_advisory_xact_lock({WRITERS_LOCK_CLASS}, 1)"
    url = f"{catalog_proxy.url}?application_name=stripestore-write-0"
    with postgres.connect(url) as connection, connection.cursor() as cursor:
        with catalog_proxy.record() as recorded:
            for flight in "BEGIN", lock, "SELECT 1; SELECT 2", "COMMIT", f"BEGIN; {lock}; COMMIT":
                cursor.execute(flight)

    assert [(each.round_trips, each.round_trips_under_lock, len(each.statements))
            for each in recorded.writes()] == [(4, 2, 5), (1, 0, 3)]


def make_bucket(cluster, kind):
    s3, bucket = cluster.s3(), cluster.bucket()
    if kind == "versioned":
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
        cluster.storectl("bucket", "set-quota", bucket, "--size", "1G")
    if kind == "subscribed":
        with Webhook() as hook:
            notify(s3, bucket, queue(hook.add_to(cluster), prefix="never/"))
    if kind == "limited owner":
        cluster.storectl("user", "set-quota", "admin", "--size", "1G")
    return bucket


def assert_at_most(cost, round_trips):
    assert 1 <= cost.round_trips <= round_trips and not cost.round_trips_under_lock, cost


def test_a_lone_request_makes_few_round_trips(cluster, catalog_proxy):
    s3 = cluster.s3()
    for kind in "plain", "versioned", "limited owner", "subscribed":
        bucket = make_bucket(cluster, kind)

        def cost_of(call, bucket=bucket, **options):
            return catalog_proxy.cheapest(
                lambda number: call(Bucket=bucket, Key=f"key{number}", **options))

        assert_at_most(cost_of(s3.put_object, Body=b"new"), 3)
        assert_at_most(cost_of(s3.put_object, Body=b"over an existing key"), 3)
        for call, round_trips in (s3.head_object, 1), (s3.get_object, 2):
            cost = cost_of(call)
            assert_at_most(cost, round_trips)
            assert not cost.writes()
        assert_at_most(cost_of(s3.delete_object), 3)


def test_policies_groups_and_sessions_cost_no_round_trip(cluster, catalog_proxy):
    bucket, iam, everything = cluster.bucket(), client(cluster), statement("Allow", "s3:*")
    user, key = make_user(cluster)
    for number in range(10):
        make_group(cluster, f"group{number}", everything)
        iam.add_user_to_group(GroupName=f"group{number}", UserName=user)
    limit = iam.create_policy(PolicyName="limit", PolicyDocument=document(everything))["Policy"]
    sts = query.client(cluster, "sts", key)
    sessions = [sts.get_session_token(), sts.assume_role(
        RoleArn=make_role(cluster, trust(user), everything), RoleSessionName="job",
        PolicyArns=[{"arn": limit["Arn"]}], Policy=document(everything))]

    def costs_for(caller):
        s3 = cluster.s3(caller)
        return [catalog_proxy.cheapest(lambda number, call=call: call(Bucket=bucket,
                                                                      Key=f"key{number}"))
                for call in (s3.put_object, s3.head_object, s3.get_object, s3.delete_object)]

    for caller in key, *map(key_of, sessions):
        for cost, round_trips in zip(costs_for(caller), (3, 1, 1, 3)):
            assert_at_most(cost, round_trips)


@pytest.mark.parametrize("kind", ["plain", "versioned"])
def test_a_batch_costs_the_same_whatever_it_holds(cluster, catalog_proxy, kind):
    s3, bucket = cluster.s3(), make_bucket(cluster, kind)
    keys = [f"key{number}" for number in range(200)]

    def send(method, key):
        assert cluster.request(method, f"/{bucket}/{key}").status < 300

    with concurrent.futures.ThreadPoolExecutor(50) as pool, catalog_proxy.record() as recorded:
        catalog_proxy.round_trip_ms = 20
        for method, some in ("PUT", keys), ("PUT", keys[:100]), ("DELETE", keys[:50]):
            list(pool.map(send, itertools.repeat(method), some))
        catalog_proxy.round_trip_ms = 0
    writes = recorded.for_requests().writes()
    commits = writes.where(lambda each: each.takes_lock)
    assert len(commits) < 350 / 4, "the requests were not batched"
    assert writes.round_trips <= 2.5 * len(commits), writes.largest()

    def delete(some):
        return catalog_proxy.cheapest(lambda _: s3.delete_objects(
            Bucket=bucket, Delete={"Objects": [{"Key": key} for key in some]}), tries=1)

    few, many = delete(keys[50:52]), delete(keys[52:])
    assert many.writes().round_trips <= few.writes().round_trips + 2, many
    assert "Contents" not in s3.list_objects_v2(Bucket=bucket)
