"""Each alert rule fires for its own trouble and for no other, in promtool's simulated time."""

import json
import re

from harness import ROOT, run

RULES = ROOT / "deploy/monitoring/alerts.yml"
NODE = 'zone="a",node="a1"'
DISK = f'{NODE},disk="1"'
CLASS = 'class="GLACIER"'
OWN_DUE = 'certificate_due_timestamp_seconds{kind="ca"}'
OWN_URGENT = 'certificate_urgent_timestamp_seconds{kind="ca"}'
CLUSTER_DUE = "cluster_certificate_due_timestamp_seconds{}"
CLUSTER_URGENT = "cluster_certificate_urgent_timestamp_seconds{}"
DAY = 86400  # promtool's time starts at 0

# A value stays as it is, and "A+B" starts at A and grows by B a minute.
HEALTHY = {
    "catalog_up{}": 1, "cluster_writable{}": 1, "cluster_repairds{}": 1,
    "cluster_lost_stripes{}": 0, "cluster_damaged_stripes{}": 0, "journal_lag_seconds{}": 0,
    'zone_nodes_up{zone="a"}': 2, f"node_up{{{NODE}}}": 1, f"node_all_paths_up{{{NODE}}}": 1,
    f"disk_online{{{DISK}}}": 1, f"disk_free_bytes{{{DISK}}}": 50,
    f"disk_capacity_bytes{{{DISK}}}": 100, 'job_written_bytes_total{task="repair"}': 0,
    's3_requests_total{outcome="ok"}': "0+1000", 's3_requests_total{outcome="failed"}': "0+1",
    'disk_sync_duration_seconds_bucket{le="1"}': "0+100",
    'disk_sync_duration_seconds_bucket{le="5"}': "0+100",
    'disk_sync_duration_seconds_bucket{le="+Inf"}': "0+100",
    f"disk_hung{{{DISK}}}": 0, "disk_hangs_total{}": 9,
    "access_log_lost_bytes_total{}": 7, "up{}": 1, "cluster_healthy{}": 1,
    f"class_free_bytes{{{CLASS}}}": 50, f"class_capacity_bytes{{{CLASS}}}": 100,
    f"class_fits_disks{{{CLASS}}}": 1, "cluster_capacity_bytes{}": 200,
    "master_key_missing{}": 0, "kms_failing{}": 0, "kms_failed_probes_total{}": 4,
    'identity_provider_failures_total{protocol="oidc"}': 4,
    'target_lag_seconds{target="hook"}': 1, 'target_dropped_total{target="hook"}': 7,
    OWN_DUE: DAY, OWN_URGENT: 2 * DAY, CLUSTER_DUE: DAY, CLUSTER_URGENT: 2 * DAY,
}
NODE_DOWN = {name: 0 for name in HEALTHY if NODE in name}
CASES = [
    (None, {}),
    (None, {"cluster_damaged_stripes{}": 5, 'job_written_bytes_total{task="repair"}': "0+9"}),
    ("ZoneDown", {**NODE_DOWN, 'zone_nodes_up{zone="a"}': 0}),
    ("NodeDown", NODE_DOWN),
    ("StripesLost", {"cluster_lost_stripes{}": 1}),
    ("NotWritable", {"cluster_writable{}": 0}),
    ("CatalogDown", {"catalog_up{}": 0}),
    ("NoGateway", {"catalog_up{}": None}),
    ("RequestsFailing", {'s3_requests_total{outcome="failed"}': "0+20"}),
    ("MasterKeyMissing", {"master_key_missing{}": 1}),
    ("KmsFailing", {"kms_failing{}": 1}),
    ("KmsFailing", {"kms_failed_probes_total{}": "0+2"}),
    ("CertificateDue", {OWN_DUE: 1}),
    ("CertificateDue", {CLUSTER_DUE: 1}),
    ("CertificateExpiring", {CLUSTER_DUE: 1, CLUSTER_URGENT: 2}),
    ("CertificateExpiring", {OWN_DUE: 1, OWN_URGENT: 2}),
    ("IdentityProviderFailing", {'identity_provider_failures_total{protocol="oidc"}': "0+1"}),
    ("Unhealthy", {"cluster_healthy{}": 0}),
    ("DaemonDown", {"up{}": 0}),
    ("DiskFailed", {f"disk_online{{{DISK}}}": 0}),
    ("DiskHung", {f"disk_online{{{DISK}}}": 0, f"disk_hung{{{DISK}}}": 1}),
    ("DiskHangsOften", {"disk_hangs_total{}": "0+0.2"}),
    ("PathDown", {f"node_all_paths_up{{{NODE}}}": 0}),
    ("RepairStalled", {"cluster_damaged_stripes{}": 5}),
    ("NoRepaird", {"cluster_repairds{}": 0}),
    ("DiskFilling", {f"disk_free_bytes{{{DISK}}}": 9}),
    ("ClassFilling", {f"class_free_bytes{{{CLASS}}}": 9}),
    ("ClassLacksDisks", {f"class_fits_disks{{{CLASS}}}": 0}),
    ("UserNearQuota", {"users_near_quota{}": 1}),
    ("JournalBehind", {"journal_lag_seconds{}": 61}),
    ("ReplicationBehind", {'replication_lag_seconds{bucket="b",remote="r"}': 901}),
    ("ReplicationIncomplete", {'replication_incomplete{bucket="b",remote="r"}': 1}),
    ("TargetBehind", {'target_lag_seconds{target="hook"}': 301}),
    ("TargetBacklogFilling", {'target_backlog_limit_ratio{target="hook"}': 0.3}),
    ("EventsDropped", {'target_dropped_total{target="hook"}': "0+1"}),
    ("SlowSyncs", {'disk_sync_duration_seconds_bucket{le="1"}': "0+90"}),
    ("VolumeStalled", {"volume_full{}": 1, "volume_stalled{}": 0}),
    ("VolumeStalled", {"volume_full{}": 0, "volume_stalled{}": 1}),
    ("VolumeDamaged", {"volume_damaged_reads_total{}": "0+1"}),
    ("VolumeFenced", {"volume_fenced{}": 1}),
    ("VolumeBucketUnfit", {"volume_bucket_unfit{}": 1}),
    ("AccessLogLosing", {"access_log_lost_bytes_total{}": "0+1"}),
]


def series(name, value):
    prefix = "" if name == "up{}" else "stripestore_"
    return {"series": prefix + name.replace("{", '{job="stripestore",instance="g",'),
            "values": f"{value}x40" if isinstance(value, str) else f"{value}+0x40"}


def promtool_test(alert, changes):
    inputs = [series(*each) for each in {**HEALTHY, **changes}.items() if each[1] is not None]
    firing = [{"labels": f'{{alertname="Stripestore{alert}"}}', "value": 1}] if alert else []
    return {"name": alert, "interval": "1m", "input_series": inputs, "promql_expr_test": [
        {"expr": 'count by (alertname) (ALERTS{alertstate="firing"})', "eval_time": "35m",
         "exp_samples": firing}]}


def test_each_alert_fires_alone(tmp_path):
    assert {alert for alert, _ in CASES if alert} == set(
        re.findall(r"alert: Stripestore(\w+)", RULES.read_text()))
    tests = {"rule_files": [str(RULES)], "tests": [promtool_test(*case) for case in CASES]}
    (tmp_path / "tests.yml").write_text(json.dumps(tests))
    run("promtool", "test", "rules", tmp_path / "tests.yml")
