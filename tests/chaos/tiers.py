"""Storage classes under chaos: labelled disks, transitions, and an operator who changes both."""

import contextlib
import random
import re
import threading

from . import checks
from .client import NoAnswer, NotSent
from .system import Failure

# From warm to cold. Each layout survives two losses, as the faults assume.
CLASSES = ("STANDARD", "REDUCED_REDUNDANCY", "STANDARD_IA", "GLACIER")
ENTRIES = {"REDUCED_REDUNDANCY": {"layout": "raid1:3", "disks": "fast"},
           "STANDARD_IA": {"layout": "raid1:3", "disks": "slow"},
           "GLACIER": {"layout": "rs:2+2"}}
LABELS = ("fast", "slow")
AGEING_BUCKETS = ("other", "versioned")
RULES = b"""<LifecycleConfiguration><Rule><Status>Enabled</Status><Filter/>
<Transition><Days>0</Days><StorageClass>STANDARD_IA</StorageClass></Transition>
<NoncurrentVersionTransition><NoncurrentDays>0</NoncurrentDays>
<StorageClass>GLACIER</StorageClass></NoncurrentVersionTransition></Rule>
</LifecycleConfiguration>"""

OUT_OF_PLACE = {
    "extents in a stripe of another class or layout":
        "extents e JOIN contents c ON c.bucket = e.bucket AND c.id = e.content"
        " JOIN stripes s ON s.id = e.stripe JOIN buckets b ON b.id = e.bucket"
        " LEFT JOIN classes k ON k.id = c.class"
        " WHERE s.class <> c.class OR s.layout <> COALESCE(NULLIF(k.layout, 0), b.layout)",
    "fragments on a disk with another label":
        "fragments f JOIN stripes s ON s.id = f.stripe JOIN classes k ON k.id = s.class"
        " JOIN disks d ON d.id = f.disk WHERE k.label <> '' AND d.label <> k.label",
    "classes whose kept counts are untrue":
        "class_totals t WHERE t.stripes <> (SELECT COUNT(*) FROM stripes WHERE class = t.class)"
        " OR t.raw_bytes <> (SELECT COALESCE(SUM(fragment_bytes), 0) FROM stripes"
        "  JOIN fragments ON stripe = id WHERE class = t.class AND disk <> 0)"
        " OR t.logical_bytes <> (SELECT COALESCE(SUM(size), 0) FROM contents"
        "  WHERE class = t.class AND released = 0)",
}


class Tiers:
    def __init__(self, lab, workload):
        self.lab = lab
        self.workload = workload
        self.random = random.Random(f"{workload.seed} tiers")
        self.stopping = threading.Event()
        self.thread = threading.Thread(target=workload.guarded, args=(self._meddle,), daemon=True)

    def start(self):
        """Call when the buckets exist."""
        self._arrange()
        self.lab.admin("POST", "config", name="lifecycle.interval", value="300ms")
        for bucket in AGEING_BUCKETS:
            reply = self.lab.client().request("PUT", f"/{bucket}", {"lifecycle": ""}, body=RULES)
            assert reply.status == 200, reply
        self.workload.classes = CLASSES
        self.thread.start()

    def _arrange(self):
        """Gives each zone a disk of each label, among those that stay."""
        def complaint():
            nodes = (self.lab.try_admin("GET", "nodes") or {}).get("nodes")
            if not nodes:
                return "the nodes cannot be listed"
            for zone in {node["zone"] for node in nodes}:
                staying = [disk for node in nodes for disk in node["disks"]
                           if node["zone"] == zone and node["name"] not in self.lab.draining]
                for number, disk in enumerate(staying):
                    if not self.lab.try_admin("POST", "disks/label", disk=disk["uuid"],
                                              label=LABELS[number % 2]):
                        return f"disk {disk['id']} cannot be labelled"
            return [name for name, entry in ENTRIES.items()
                    if not self.lab.try_admin("POST", "classes", name=name, **entry)]

        checks.eventually("classes", complaint)

    def _meddle(self):
        while not self.stopping.wait(self.random.uniform(0, 2)):
            where = {"gateway": self.random.choice(self.lab.gateways), "timeout": 0.5}
            name = self.random.choice(list(ENTRIES))
            route, arguments = self.random.choice([
                ("disks/label", {"disk": self.random.choice(self.lab.nodes).name,
                                 "label": self.random.choice(LABELS)}),
                ("classes", {"name": name, "layout": "raid1:3",
                             "disks": self.random.choice(LABELS)}),
                ("classes", {"name": name, "layout": self.random.choice(self.workload.layouts)}),
                ("classes/remove", {"name": name})])
            self.lab.try_admin("POST", route, **arguments, **where)

    def stop(self):
        self.stopping.set()
        self.thread.join()

    def settle(self):
        """Call when every disk is back, so that the drains and the checks find room."""
        self._arrange()

    def _listed(self, bucket):
        """{key: class} of the keys that were written only once."""
        found, query = {}, {"list-type": 2, "prefix": "kept/"}
        while True:
            reply = self.lab.client().request("GET", f"/{bucket}", query)
            if reply.status != 200:
                raise NoAnswer(reply.status)
            found |= {f"/{bucket}/{key}": name for key, name in re.findall(
                "<Key>(.*?)</Key>.*?<StorageClass>(.*?)</StorageClass>", reply.body.decode())}
            if reply.field("IsTruncated") != "true":
                return found
            query["continuation-token"] = reply.field("NextContinuationToken")

    def _wrong_classes(self):
        for bucket in ("plain", *AGEING_BUCKETS):
            least = "STANDARD_IA" if bucket in AGEING_BUCKETS else "STANDARD"
            for key, name in self._listed(bucket).items():
                if name != (due := max(self.workload.asked_classes[key], least, key=CLASSES.index)):
                    yield f"{key} is {name}, not {due}"

    def check(self):
        """Returns counts to print."""
        def complaint():
            with contextlib.suppress(NotSent, NoAnswer):
                if wrong := list(self._wrong_classes()):
                    return "; ".join(wrong[:5])
                for job in ("compact", "rebalance"):
                    checks.finish_job(self.lab, "classes", job)
                return [f"{count} {what}" for what, rows in OUT_OF_PLACE.items()
                        for count, in self.lab.catalog.rows(f"SELECT COUNT(*) FROM {rows}")
                        if count != "0"]
            return "the buckets cannot be listed"

        checks.eventually("classes", complaint)
        moved = sum(name != self.workload.asked_classes[key] for bucket in AGEING_BUCKETS
                    for key, name in self._listed(bucket).items())
        if not self.workload.asked_classes:
            raise Failure("classes", "no object was written with a class")
        return {"transitions": moved}
