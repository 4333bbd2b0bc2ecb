"""Events arrive at least once and in order, whatever fails."""

import collections
import concurrent.futures
import datetime
import threading

import pytest
import requests

from harness import expect_error, wait_until
from harness.webhook import Webhook, key_of, notify, queue
from recovery_support import lose_catalog, recover, stop_shipping


@pytest.fixture(scope="module")
def cluster(make_module_cluster):
    return make_module_cluster(gateways=2)


@pytest.fixture
def hook():
    with Webhook() as webhook:
        yield webhook


def subscribed_bucket(cluster, hook):
    hook.name, bucket = hook.add_to(cluster), cluster.bucket()
    notify(cluster.s3(), bucket, queue(hook.name))
    return bucket


def write(cluster, bucket, keys, sizes):
    """A PUT of each size to each key, the keys side by side."""
    s3 = cluster.s3()
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda key: [s3.put_object(Bucket=bucket, Key=key, Body=bytes(size))
                                   for size in sizes], keys))


def sizes(histories):
    return {key: [record["s3"]["object"].get("size") for record in history]
            for (_, key), history in histories.items()}


def wait_target(cluster, name, condition):
    def holds():
        target, = (each for each in cluster.json("target", "list") if each["name"] == name)
        return condition(target) and target

    return wait_until(holds, f"another state of {name}")


def wait_trimmed(cluster):
    wait_until(lambda: not any(cluster.query(f"SELECT 1 FROM {table}")
                               for table in ("feed_records", "aside_records", "aside_keys")),
               "the feed to be trimmed")


@pytest.mark.sanitize
def test_neither_a_dead_target_nor_a_failing_key_holds_up_the_rest(cluster, hook):
    s3, bucket, released = cluster.s3(), cluster.bucket(), threading.Event()
    hook.answer = lambda record: {"bad": 500, "slow": key_of(record) == "slow" and released.wait()
                                  and 200}.get(key_of(record), 200)
    with Webhook() as dead:
        dead.stop()
        live_name, dead_name = hook.add_to(cluster), dead.add_to(cluster)
        notify(s3, bucket, queue(live_name), queue(dead_name))
        try:
            write(cluster, bucket, ["bad", "slow", "good"], [1, 2, 3])
            assert sizes(hook.wait(3)) == {"good": [1, 2, 3]}
            target = wait_target(cluster, live_name, lambda target: target["set_aside"] == 6)
            assert "status 500" in target["trouble"] and target["backlog"] == 6
            write(cluster, bucket, ["bad", "slow", "good"], [4])
            assert sizes(hook.wait(4)) == {"good": [1, 2, 3, 4]}
        finally:
            released.set()

        # What waits keeps the rules of its time, and outlives its bucket.
        notify(s3, bucket, queue(live_name), queue(dead_name, prefix="good"))
        s3.delete_objects(Bucket=bucket,
                          Delete={"Objects": [{"Key": key} for key in ("bad", "slow", "good")]})
        s3.delete_bucket(Bucket=bucket)
        assert wait_target(cluster, dead_name, lambda target: target["trouble"])["backlog"] == 15
        hook.answer = lambda record: 200
        dead.start()
        whole = [1, 2, 3, 4, None]
        assert sizes(hook.wait(15)) == {"bad": whole, "slow": whole, "good": whole}
        assert sizes(dead.wait(13)) == {"bad": whole[:4], "slow": whole[:4], "good": whole}
    wait_trimmed(cluster)
    wait_until(lambda: not cluster.query("SELECT 1 FROM feeds WHERE name = ?", bucket), "its end")
    target = wait_target(cluster, live_name, bool)
    assert (target["sent"], target["backlog"], target["trouble"]) == (15, 0, "")


def test_a_failing_key_keeps_its_order_and_its_rule_while_the_bucket_changes(cluster, hook):
    s3, name, bucket = cluster.s3(), hook.add_to(cluster), cluster.bucket()
    hook.answer = lambda record: 500 if key_of(record) == "bad" else 200
    notify(s3, bucket, queue(name, id="first"))
    write(cluster, bucket, ["bad"], [1])
    s3.delete_object(Bucket=bucket, Key="bad")
    notify(s3, bucket, queue(name, id="second", prefix="good"))
    s3.delete_bucket(Bucket=bucket)
    notify(s3, cluster.bucket(bucket), queue(name, id="third"))
    write(cluster, bucket, ["bad", "good"], [2])

    assert sizes(hook.wait(1)) == {"good": [2]}
    hook.answer = lambda record: 200
    assert [(record["s3"]["configurationId"], record["s3"]["object"].get("size"))
            for record in hook.wait(4)[bucket, "bad"]] == [("first", 1), ("first", None),
                                                           ("third", 2)]
    wait_trimmed(cluster)


def test_past_its_limit_a_backlog_loses_its_oldest_and_says_so(cluster, hook):
    def problems():
        return " ".join(each["problem"] for each in cluster.status()["problems"])

    cluster.storectl("config", "set", "feed.backlog_limit", "20")
    bucket = subscribed_bucket(cluster, hook)
    hook.stop()
    write(cluster, bucket, [f"{n:02}" for n in range(10)], [1])
    wait_until(lambda: "50% of feed.backlog_limit" in problems(), problems)
    write(cluster, bucket, [f"{n:02}" for n in range(10, 30)], [1])
    assert wait_target(cluster, hook.name, lambda target: target["dropped"] >= 10)["backlog"] == 20
    assert "has lost 10 events" in problems()
    hook.start()
    assert len(hook.wait(20)) == 20
    cluster.storectl("config", "unset", "feed.backlog_limit")
    cluster.storectl("target", "remove", hook.name, "--force")


def test_recovery_sends_what_only_manifests_hold_and_nothing_that_it_undoes(make_cluster, hook):
    cluster = make_cluster()
    s3 = cluster.s3()
    cluster.catalog.change("UPDATE lease_reads SET features = 0")
    with pytest.raises(s3.exceptions.ClientError, match="runs an older version"):
        subscribed_bucket(cluster, hook)
    cluster.catalog.change("UPDATE lease_reads SET features = -1")

    bucket = subscribed_bucket(cluster, hook)
    s3.put_object(Bucket=bucket, Key="key", Body=bytes(1))
    hook.wait(1)
    hook.stop()
    s3.put_object(Bucket=bucket, Key="waiting", Body=bytes(1))

    failpoints = stop_shipping(cluster)
    began = datetime.datetime.now(datetime.UTC).replace(microsecond=0)
    put = s3.put_object(Bucket=bucket, Key="key", Body=bytes(2))
    ended = datetime.datetime.now(datetime.UTC)
    form = s3.generate_presigned_post(bucket, "form")
    assert requests.post(form["url"], form["fields"], files={"file": bytes(3)}).ok
    lose_catalog(cluster, failpoints)
    assert recover(cluster)["later_objects"] == 2
    hook.start()
    cluster.up()
    cluster.s3().put_object(Bucket=bucket, Key="key", Body=bytes(3))

    histories = hook.wait(5)
    assert sizes(histories) == {"key": [1, 2, 3], "waiting": [1], "form": [3]}
    assert histories[bucket, "form"][0]["eventName"] == "ObjectCreated:Post"
    recovered = histories[bucket, "key"][1]
    assert recovered["userIdentity"] == {"principalId": "admin"}
    assert recovered["responseElements"]["x-amz-request-id"] == put["ResponseMetadata"]["RequestId"]
    assert began <= datetime.datetime.fromisoformat(recovered["eventTime"]) <= ended


@pytest.mark.long
@pytest.mark.parametrize("point", ["feed.sending", "feed.sent", "feed.saving", "feed.saved",
                                   "feed.trimming"])
def test_a_kill_at_any_step_loses_nothing(make_cluster, hook, point):
    cluster, tries = make_cluster(), collections.Counter()
    bucket, keys = subscribed_bucket(cluster, hook), [f"key{n}" for n in range(8)]

    def answer(record):
        tries[key_of(record)] += 1
        return 500 if key_of(record) < "key3" and tries[key_of(record)] % 3 == 1 else 200

    hook.answer = answer
    for first in (1, 6):
        with cluster.failpoint("repaird", point, "kill" if "ing" in point else "kill 1") as kill:
            write(cluster, bucket, keys, range(first, first + 5))
            kill.wait_reached()
        cluster.wait_exit("repaird")
        cluster.start("repaird")
    assert sizes(hook.wait(80)) == {key: list(range(1, 11)) for key in keys}
    wait_trimmed(cluster)


@pytest.mark.long
def test_a_save_whose_outcome_is_unknown_counts_once(make_cluster, hook):
    cluster = make_cluster()
    bucket = subscribed_bucket(cluster, hook)
    hook.answer = lambda record: 500 if key_of(record) == "b" else 200
    with cluster.failpoint("repaird", "feed.saved", "fail 1") as doubt:
        write(cluster, bucket, ["a", "b"], [1, 2])
        wait_until(lambda: doubt.passes() >= 10, "the save to be repeated")
    hook.answer = lambda record: 200
    write(cluster, bucket, ["a", "b"], [3])
    assert wait_target(cluster, hook.name, lambda target: not target["backlog"])["sent"] == 6
    assert len(hook.records) == 6


@pytest.mark.long
def test_one_of_several_repaird_sends_and_another_takes_over(make_cluster, hook):
    cluster = make_cluster()
    repairds = ["repaird", cluster.add_node("repaird")]
    bucket, keys = subscribed_bucket(cluster, hook), [f"key{n}" for n in range(20)]
    write(cluster, bucket, keys, range(1, 6))
    cluster.storectl("target", "flush")
    assert len(hook.records) == 100

    (pid,), = cluster.query("SELECT pid FROM workers JOIN job_claims ON worker = id"
                            " WHERE kind > 64")
    owner, = (name for name in repairds if cluster.pid(name) == pid)
    cluster.pause(owner, "z1")
    write(cluster, bucket, keys, range(6, 9))
    hook.wait(160)
    cluster.resume(owner, "z1")
    write(cluster, bucket, keys, range(9, 11))
    assert sizes(hook.wait(200)) == {key: list(range(1, 11)) for key in keys}
    cluster.storectl("target", "flush")
    assert len(hook.records) == 200


@pytest.mark.long
def test_no_event_is_sent_before_the_journal_has_its_change(make_cluster, hook):
    cluster = make_cluster()
    bucket = subscribed_bucket(cluster, hook)
    failpoints = stop_shipping(cluster)
    write(cluster, bucket, ["key"], [1])
    wait_target(cluster, hook.name, lambda target: target["lag_ms"] > 3000)
    assert not hook.records
    for failpoint in failpoints:
        failpoint.clear()
    hook.wait(1)


@pytest.mark.long
def test_a_target_that_refuses_everything_is_spared_and_status_names_it(make_cluster, hook):
    cluster = make_cluster()
    bucket, keys = subscribed_bucket(cluster, hook), [f"key{n}" for n in range(3000)]
    hook.answer = lambda record: 503
    write(cluster, bucket, keys, [1, 2])
    assert "status 503" in cluster.storectl("target", "flush", expect=1).stderr
    problem, = cluster.status()["problems"]
    assert problem["problem"].startswith(f"6000 changes wait for target {hook.name}")
    assert len(hook.requests) < len(keys)
    hook.answer = lambda record: 200
    assert sizes(hook.wait(6000, 120)) == {key: [1, 2] for key in keys}
    wait_trimmed(cluster)
    cluster.wait_status(lambda status: status["health"] == "ok")


@pytest.mark.long
def test_earlier_rules_that_still_have_events_are_bounded(make_cluster, hook):
    cluster = make_cluster()
    s3, bucket = cluster.s3(), subscribed_bucket(cluster, hook)
    hook.stop()
    for size in range(255):
        s3.put_object(Bucket=bucket, Key="key", Body=bytes(size))
        notify(s3, bucket, queue(hook.name))
    with expect_error("InvalidRequest"):
        notify(s3, bucket, queue(hook.name))
    hook.start()
    assert sizes(hook.wait(255, 300)) == {"key": list(range(255))}
    notify(s3, bucket, queue(hook.name))


@pytest.mark.long
def test_the_limit_holds_in_a_bucket_that_is_made_again(make_cluster, hook):
    cluster = make_cluster(settings={"feed.backlog_limit": "10"})
    s3, bucket = cluster.s3(), subscribed_bucket(cluster, hook)
    hook.stop()
    write(cluster, bucket, ["key"], [1])
    s3.delete_object(Bucket=bucket, Key="key")
    s3.delete_bucket(Bucket=bucket)
    notify(s3, cluster.bucket(bucket), queue(hook.name))
    write(cluster, bucket, ["key"], range(2, 22))
    assert wait_target(cluster, hook.name, lambda target: target["backlog"] == 10)["dropped"] == 12
    hook.start()
    assert sizes(hook.wait(10)) == {"key": list(range(12, 22))}


@pytest.mark.long
def test_the_limit_holds_while_sends_hang_and_every_bucket_is_trimmed(make_cluster, hook):
    cluster, released = make_cluster(settings={"feed.backlog_limit": "30"}), threading.Event()
    hook.answer = lambda record: released.wait() and 200
    name, buckets = hook.add_to(cluster), [cluster.bucket() for _ in range(20)]
    try:
        for bucket in buckets:
            notify(cluster.s3(), bucket, queue(name))
            write(cluster, bucket, [f"key{n}" for n in range(50)], [1])
        wait_until(lambda: len(cluster.query("SELECT 1 FROM feed_records")) <= 30 * len(buckets),
                   "the feeds to shrink")
        assert wait_target(cluster, name, lambda target: target["backlog"] == 600)["dropped"] == 400
    finally:
        released.set()
    hook.wait(600)
    wait_trimmed(cluster)
