"""Events through NATS JetStream, Kafka and RabbitMQ. Each broker is away for a while."""

import json
import urllib.parse

import pytest

from harness import BIN, run, unique_name, wait_until
from harness.brokers import Kafka, Nats, RabbitMq
from harness.vault import make_certificate
from harness.webhook import histories, notify, queue

KEYS = [f"key {n}" for n in range(5)]


@pytest.fixture(scope="module")
def cluster(make_module_cluster):
    return make_module_cluster()


def add_target(cluster, url, *options, **input):
    name = unique_name("broker")
    cluster.storectl("target", "add", name, url, *options, **input)
    return name


def refusal(cluster, url, *options):
    return cluster.storectl("target", "test", add_target(cluster, url, *options), expect=1).stderr


def write_through_an_outage(cluster, name, broker):
    s3, bucket = cluster.s3(), cluster.bucket()

    def write(size):
        for key in KEYS:
            s3.put_object(Bucket=bucket, Key=key, Body=bytes(size))

    def target():
        return next(each for each in cluster.json("target", "list") if each["name"] == name)

    notify(s3, bucket, queue(name))
    write(1)
    wait_until(lambda: target()["sent"] == len(KEYS), "the first events")
    broker.stop()
    write(2)
    write(3)
    broker.start()
    wait_until(lambda: not target()["backlog"], target)
    return bucket


def check(messages, bucket):
    found = histories(record for message in messages for record in message.get("Records", []))
    assert {name: [record["s3"]["object"]["size"] for record in history]
            for name, history in found.items()} == {(bucket, key): [1, 2, 3] for key in KEYS}


def test_no_program_needs_a_brokers_library():
    for program in BIN.iterdir():
        needed = run("ldd", program).stdout
        assert "libc.so" in needed
        assert not [name for name in ("nats", "rabbitmq", "rdkafka") if f"lib{name}" in needed]


@pytest.mark.sanitize
def test_nats(cluster, tmp_path):
    with Nats(tmp_path) as nats:
        name = add_target(cluster, f"nats://ann@127.0.0.1:{nats.port}/s3.events", "--secret", "-",
                          input=nats.PASSWORD)
        assert "no JetStream stream" in cluster.storectl("target", "test", name, expect=1).stderr
        assert "does not go to another" in cluster.storectl(
            "target", "set", name, "--url", f"nats://ann@localhost:{nats.port}/s3", expect=1).stderr
        nats.add_stream("s3.>")
        bucket = write_through_an_outage(cluster, name, nats)
        check(nats.messages(), bucket)
    assert nats.PASSWORD not in cluster.log("repaird") + cluster.log("gateway")


def test_kafka(cluster):
    with Kafka() as kafka:
        bucket = write_through_an_outage(cluster, add_target(cluster, kafka.url), kafka)
        messages = kafka.messages()
    check([message for *_, message in messages], bucket)
    assert sorted(key for _, key in {each[:2] for each in messages}) == [
        f"{bucket}/{key}" for key in KEYS]


@pytest.mark.long
def test_kafka_says_why_it_cannot_be_reached(cluster):
    with Kafka() as kafka:
        kafka.stop()
        assert "refused" in refusal(cluster, kafka.url)
        kafka.start()
        assert "SASL" in refusal(cluster, kafka.url.replace("//", "//ann:kafka-password@"))
    assert "kafka-password" not in cluster.log("repaird")


@pytest.mark.long
def test_nats_checks_the_password_and_the_certificate(cluster, tmp_path):
    certificate = make_certificate(tmp_path, "nats")
    with Nats(tmp_path) as nats:
        nats.add_stream("s3")
        assert "Authorization" in refusal(cluster, f"nats://ann:wrong@127.0.0.1:{nats.port}/s3")
    with Nats(tmp_path, certificate) as nats:
        password = urllib.parse.quote(nats.PASSWORD, safe="")
        url = f"nats+tls://ann:{password}@127.0.0.1:{nats.port}/s3"
        assert "SSL" in refusal(cluster, url)
        assert "SSL" in refusal(cluster, url.replace("127.0.0.1", "localhost"), "--ca",
                                certificate[0])
        cluster.storectl("target", "test", add_target(cluster, url, "--ca", certificate[0]))


@pytest.mark.long
def test_rabbitmq(cluster, tmp_path):
    certificate = make_certificate(tmp_path, "rabbit")
    with RabbitMq(tmp_path, certificate) as rabbit:
        user = f"ann:{urllib.parse.quote(rabbit.PASSWORD, safe='')}"
        plain = f"amqp://{user}@127.0.0.1:{rabbit.port}"
        secure = f"amqps://{user}@127.0.0.1:{rabbit.tls_port}/%2F?exchange=amq.topic&routing_key=s3"
        assert "no queue takes" in refusal(cluster, f"{plain}?queue=events")
        assert "no exchange 'x'" in refusal(cluster, f"{plain}?exchange=x")
        assert "ACCESS_REFUSED" in refusal(cluster, f"amqp://127.0.0.1:{rabbit.port}?queue=events")
        assert "SSL" in refusal(cluster, secure)
        assert "SSL" in refusal(cluster, secure.replace("127.0.0.1", "localhost"), "--ca",
                                certificate[0])

        rabbit.api("PUT", "queues/%2F/full", durable=True,
                   arguments={"x-max-length": 0, "x-overflow": "reject-publish"})
        assert "refuses it" in refusal(cluster, f"{plain}?queue=full")
        rabbit.api("PUT", "queues/%2F/events", durable=True)
        rabbit.api("POST", "bindings/%2F/e/amq.topic/q/events", routing_key="s3")
        cluster.storectl("target", "test", add_target(cluster, f"{plain}?queue=events"))
        bucket = write_through_an_outage(
            cluster, add_target(cluster, secure, "--ca", certificate[0]), rabbit)
        messages = rabbit.take("events")
    check([json.loads(message["payload"]) for message in messages], bucket)
    assert {message["properties"]["delivery_mode"] for message in messages} == {2}
    assert "bbit" not in cluster.log("repaird") + cluster.log("gateway")
