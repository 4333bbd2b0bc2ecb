"""Metrics, alert rules and logs, with a real Prometheus."""

import contextlib
import json
import re
import socket
import subprocess
import urllib.parse

import pytest

from harness import ROOT, clean_environment, expect_error, run, send_request, wait_until

MONITORING = ROOT / "deploy/monitoring"
OBSERVED = {"metrics.listen": "127.0.0.1:0", "log.format": "json"}


def events(text):
    return [json.loads(line) for line in text.splitlines()]


def metrics_address(cluster, name):
    return re.findall(r"metrics are at http://([^/]+)/", cluster.log(name))[-1]


def scrape(address):
    response = send_request("GET", f"http://{address}/_metrics")
    assert response.status == 200
    return response.body.decode()


def value(metrics, sample):
    return float(re.search(rf"^stripestore_{re.escape(sample)} (\S+)$", metrics, re.MULTILINE)[1])


@contextlib.contextmanager
def prometheus(home, targets):
    """Runs the example config on `targets`, and gives a function that asks its API."""
    config = (MONITORING / "prometheus.yml").read_text()
    config = config.replace("15s", "1s").replace("alerts.yml", str(MONITORING / "alerts.yml"))
    config, count = re.subn(r"targets: \[.*\]", f"targets: {json.dumps(targets)}", config)
    assert count == 1
    (home / "prometheus.yml").write_text(config)
    log = home / "prometheus.log"
    with open(log, "w") as output:
        server = subprocess.Popen(
            ["prometheus", f"--config.file={home}/prometheus.yml", f"--storage.tsdb.path={home}/db",
             "--web.listen-address=127.0.0.1:0"], stdout=output, stderr=output,
            env=clean_environment())
    try:
        wait_until(lambda: "ready to receive" in log.read_text(), log.read_text)
        address = wait_until(lambda: re.search(r'"Listening on" address=(\S+)', log.read_text()))[1]

        def ask(route, **query):
            url = f"http://{address}/api/v1/{route}?{urllib.parse.urlencode(query)}"
            response = send_request("GET", url)
            assert response.status == 200, response.body
            return response.json()["data"]

        yield ask
    finally:
        server.kill()
        server.wait()


def test_prometheus_takes_every_daemon_and_fires_for_a_dead_zone(make_cluster, tmp_path):
    cluster = make_cluster(settings=OBSERVED)
    addresses = {name: metrics_address(cluster, name) for name in cluster.daemons()}
    addresses["gateway"] = cluster.endpoint().removeprefix("http://")
    bucket = cluster.bucket("private-bucket")
    for number in range(5):
        cluster.s3().put_object(Bucket=bucket, Key=f"private-key{number}", Body=bytes(500_000))

    scraped = {name: scrape(address) for name, address in addresses.items()}
    for metrics in scraped.values():
        run("promtool", "check", "metrics", input=metrics)
        assert "private" not in metrics and cluster.key.access_key not in metrics
    gateway = scraped["gateway"]
    assert value(gateway, 'http_request_duration_seconds_count{operation="PutObject"}') == 5
    assert value(gateway, "s3_received_bytes_total") == 2_500_000
    assert value(scraped["z1n1"], 'node_request_duration_seconds_count{operation="put"}') >= 5
    assert value(scraped["z1n1"], "disk_sync_duration_seconds_count") >= 5
    assert value(scraped["repaird"], "catalog_write_duration_seconds_count") > 0

    manual = (ROOT / "docs/guides/monitoring.md").read_text()
    names = set(re.findall(r"^# TYPE stripestore_(\w+)", "".join(scraped.values()), re.MULTILINE))
    assert not [name for name in names if f"`{name}`" not in manual]
    rules = (MONITORING / "alerts.yml").read_text()
    assert not [name for name in re.findall(r"alert: Stripestore(\w+)", rules)
                if f"`{name}`" not in manual]
    # test_volumes.py checks those of a volume's server.
    assert set(re.findall(r"stripestore_(?!volume_)(\w+?)(?:_bucket)?\b", rules)) <= names
    run("promtool", "check", "config", MONITORING / "prometheus.yml")

    with prometheus(tmp_path, list(addresses.values())) as ask:
        def firing():
            return [alert["labels"] for alert in ask("alerts")["alerts"]
                    if alert["state"] == "firing"]

        for panel in json.loads((MONITORING / "dashboard.json").read_text())["panels"]:
            for target in panel["targets"]:
                query = target["expr"].replace("$__rate_interval", "1m")
                wait_until(lambda: ask("query", query=query)["result"], f"data for {query}")
        assert firing() == []

        cluster.kill("z2")
        assert wait_until(firing, "an alert") == [
            {"alertname": "StripestoreZoneDown", "severity": "critical", "zone": "z2"}]
        cluster.start("z2")
        wait_until(lambda: not firing(), "the alert to end")
        assert {rule["health"] for rule in ask("rules")["groups"][0]["rules"]} == {"ok"}


@pytest.mark.sanitize
def test_the_logs_follow_a_request_and_hold_no_secret(make_cluster, tmp_path):
    access_log = tmp_path / "access.log"
    cluster = make_cluster(
        settings={**OBSERVED, "metrics.public": "off", "gateway.access_log": access_log})

    def line_for(request_id):
        return wait_until(lambda: access_log.exists() and [
            json.loads(line) for line in access_log.read_text().split("\n")[:-1]
            if request_id in line], f"{request_id} in the access log")[0]

    user = cluster.create_key("ada")
    s3 = cluster.s3(user)
    s3.create_bucket(Bucket="logged")
    key = 'a "b"\n\\é'
    stored = s3.put_object(Bucket="logged", Key=key, Body=b"12345")
    line = line_for(stored["ResponseMetadata"]["RequestId"])
    assert line.items() >= {"user": "ada", "access_key": user.access_key, "client": "127.0.0.1",
                            "operation": "PutObject", "status": 200, "received_bytes": 5}.items()
    assert urllib.parse.unquote(line["path"]) == f"/logged/{key}"

    link = s3.generate_presigned_url("get_object", {"Bucket": "logged", "Key": key})
    assert line_for(send_request("GET", link).headers["x-amz-request-id"])["user"] == "ada"
    forged = cluster.request("GET", "/logged", key=user._replace(secret_key="forged"))
    line = line_for(forged.headers["x-amz-request-id"])
    assert line["error"] == "SignatureDoesNotMatch" and "user" not in line

    rotated = access_log.rename(access_log.with_suffix(".old"))
    host, port = cluster.endpoint().removeprefix("http://").split(":")
    with socket.create_connection((host, int(port))) as raw:
        raw.sendall(b'GET /"\xff\\%zz HTTP/1.1\r\nHost: "\r\n\r\n')
        request_id = re.search(rb"x-amz-request-id: (\w+)", raw.recv(4096))[1].decode()
    assert line_for(request_id)["status"] == 400

    denied = cluster.request("POST", "/_admin/jobs", key=user, body=b'{"job": "repair"}')
    cluster.storectl("config", "set", "catalog.url", "postgresql://u:hunter2@db/x", expect=1)
    audit = [event for event in events(cluster.log("gateway")) if event["level"] == "audit"]
    assert [(event["action"], event["user"], event["outcome"]) for event in audit] == [
        ("/_admin/keys", "admin", "done"), ("/_admin/jobs", "ada", "denied"),
        ("/_admin/config", "admin", "failed")]
    assert json.loads(audit[0]["arguments"])["user"] == "ada"
    assert audit[1]["request_id"] == denied.headers["x-amz-request-id"]

    cluster.kill("z1", "z2", "z3")
    with expect_error("ServiceUnavailable", 503) as caught:
        s3.get_object(Bucket="logged", Key=key)
    request_id = caught.value.response["ResponseMetadata"]["RequestId"]
    failure, = [event for event in events(cluster.log("gateway"))
                if event.get("request_id") == request_id]
    assert failure["operation"] == "GetObject" and failure["cause"]
    assert line_for(request_id)["outcome"] == "failed"

    assert cluster.request("GET", "/_metrics", key=None).status == 403
    address = metrics_address(cluster, "gateway")
    assert send_request("GET", f"http://{address}/other").status == 404
    metrics = scrape(address)
    assert value(metrics, 's3_requests_total{outcome="failed"}') == 1
    assert value(metrics, "cluster_lost_stripes") == 1

    logs = [cluster.log(name) for name in cluster.daemons()]
    everything = "".join([*logs, access_log.read_text(), rotated.read_text()])
    assert all(event["time"] for event in events("".join(logs)))
    for secret in (user.secret_key, cluster.key.secret_key, link[-64:], "hunter2"):
        assert secret not in everything
