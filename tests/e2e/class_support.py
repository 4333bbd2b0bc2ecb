"""What the tests of storage classes share."""

import datetime

from harness import random_bytes, wait_until
from healing import disks
from space_support import SEEDS, Objects

LONG_AGO = datetime.datetime(2020, 1, 1, tzinfo=datetime.timezone.utc)
CLASS_NUMBERS = {"STANDARD": 0, "REDUCED_REDUNDANCY": 1, "STANDARD_IA": 5, "ONEZONE_IA": 7,
                 "GLACIER_IR": 8, "GLACIER": 9, "DEEP_ARCHIVE": 10}


class ClassedObjects(Objects):
    def put(self, key, size, storage_class="STANDARD"):
        body = random_bytes(size, next(SEEDS))
        self.s3.put_object(Bucket=self.bucket, Key=key, Body=body, StorageClass=storage_class)
        self.bodies[key] = body

    def classes(self):
        listed = self.s3.list_objects_v2(Bucket=self.bucket).get("Contents", [])
        return {entry["Key"]: entry["StorageClass"] for entry in listed}

    def extents(self, key):
        return self.cluster.json("stat", f"{self.bucket}/{key}")["extents"]

    def stored_as(self, key):
        """{(class, layout)} of the object's stripes."""
        return {(extent["storage_class"], extent["layout"]) for extent in self.extents(key)}

    def labels(self, *keys):
        """Those of the disks that hold the objects."""
        return {fragment["label"] for key in keys or self.bodies for extent in self.extents(key)
                for fragment in extent["fragments"]}

    def set_rules(self, *rules):
        self.s3.put_bucket_lifecycle_configuration(
            Bucket=self.bucket, LifecycleConfiguration={"Rules": list(rules)})

    def transition(self, prefix, storage_class):
        self.set_rules(rule(prefix, Transitions=[{"Days": 0, "StorageClass": storage_class}]))
        wait_until(lambda: {each for key, each in self.classes().items()
                            if key.startswith(prefix)} == {storage_class}, "the transition")


def rule(prefix="", **actions):
    return {"Status": "Enabled", "Filter": {"Prefix": prefix}, **actions}


def label_disks(cluster, *labels):
    """Gives each node's disks these labels, in order."""
    for node in cluster.status()["nodes"]:
        for disk, label in zip(node["disks"], labels):
            cluster.storectl("disk", "label", str(disk["id"]), label)


def labelled(cluster, label):
    return [disk for disk in disks(cluster).values() if disk["label"] == label]


def classes(cluster):
    return {each["name"]: each for each in cluster.json("class", "list")}


def assert_counts_are_true(cluster):
    """The kept counts of each class against its rows."""
    def differences():
        listed = classes(cluster)
        found = []
        for name, number in CLASS_NUMBERS.items():
            contents, = cluster.query("SELECT COUNT(*), COALESCE(SUM(size), 0) FROM contents"
                                      " WHERE class = ? AND released = 0", number)
            stripes, = cluster.query(
                "SELECT COUNT(DISTINCT id), COALESCE(SUM(fragment_bytes), 0) FROM stripes JOIN"
                " fragments ON stripe = id WHERE class = ? AND disk <> 0 AND (flags & 2) = 0",
                number)
            each = listed.get(name)
            kept = (each["contents"], each["bytes"]["logical"], each["stripes"]["total"],
                    each["bytes"]["raw"]) if each else (0, 0, 0, 0)
            if kept != (*contents, *stripes):
                found.append((name, kept, (*contents, *stripes)))
        return found

    wait_until(lambda: not differences(), lambda: f"true counts, not {differences()}")
