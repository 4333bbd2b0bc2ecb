"""A long mixed load with no fault, over a bounded set of objects. Nothing may keep growing."""

import os
import re
import statistics
import time

from .scenarios import begin, finish
from .system import Failure
from .workload import ACTIONS, BUCKETS

SAMPLE_S = 2
KEYS = [f"/{bucket}/hot/{number}" for bucket in BUCKETS[:2] for number in range(40)]

# A rise counts only beyond both a tenth and this.
SLACK = {"KiB": 2048, "files": 8}


def measure(daemon):
    with open(f"/proc/{daemon.process.pid}/status") as status:
        memory = int(re.search(r"RssAnon:\s+(\d+)", status.read())[1])
    return {"KiB": memory, "files": len(os.listdir(f"/proc/{daemon.process.pid}/fd"))}


def soak(lab, seed, steps):
    """For `steps` minutes. The first third warms up, and the last is compared with the second."""
    workload, faults = begin(lab, seed)
    workload.keys = KEYS
    workload.start(pause=0.01, job_pause=3,
                   actions={name: weight for name, weight in ACTIONS.items()
                            if name not in ("keep", "dawdle")})
    daemons = lab.catalog_users + lab.nodes
    samples = []
    deadline = time.monotonic() + 60 * steps
    while time.monotonic() < deadline:
        time.sleep(SAMPLE_S)
        samples.append({daemon.name: measure(daemon) for daemon in daemons})

    third = len(samples) // 3
    report, rises = [], []
    for daemon in daemons:
        for unit, slack in SLACK.items():
            before, after = (statistics.median_low(sample[daemon.name][unit] for sample in part)
                             for part in (samples[third:2 * third], samples[2 * third:]))
            report.append(f"{daemon.name}: {before} then {after} {unit}")
            if after - before > max(slack, before / 10):
                rises.append(report[-1])
    if rises:
        raise Failure("growth", "; ".join(rises))
    lab.report = report
    return finish(lab, workload, faults)
