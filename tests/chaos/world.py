"""The cluster among others: a webhook hears of all its buckets, `versioned` is replicated to a far
site, and clients of both sites race on `shared`, which is replicated both ways."""

import contextlib
import hashlib
import itertools
import random
import re
import signal
import threading
import time
import typing

from . import checks, events
from .client import NoAnswer, NotSent, bare_etag
from .far_site import FarSite
from .faults import MAX_SKEW_S, names
from .lab import exports_of
from .system import Failure
from .workload import BUCKETS, KIB, piece

SHARED_KEYS = [f"/shared/hot/{number}" for number in range(3)]
LOCK_HEADERS = ("mode", "retain-until-date", "legal-hold")


class Version(typing.NamedTuple):
    key: str
    id: str
    is_latest: str
    modified: str
    etag: typing.Optional[str]


def must(reply):
    if reply.status >= 300 or reply.is_cut:
        raise NoAnswer(f"{reply.status} {reply.body}")
    return reply


def list_versions(client, bucket):
    """In the listing's order, which is each key's from the newest down."""
    query = {"versions": ""}
    while True:
        reply = must(client.request("GET", f"/{bucket}", query))
        for _, entry in re.findall(r"<(Version|DeleteMarker)>(.*?)</\1>", reply.body.decode()):
            field = dict(re.findall(r"<(\w+)>([^<]*)</", entry))
            etag = bare_etag(field["ETag"]) if "ETag" in field else None
            yield Version(f"/{bucket}/{field['Key']}", field["VersionId"], field["IsLatest"],
                          field["LastModified"], etag)
        if reply.field("IsTruncated") != "true":
            return
        query |= {"key-marker": reply.field("NextKeyMarker"),
                  "version-id-marker": reply.field("NextVersionIdMarker")}


def describe(client, version):
    where = version.key, {"versionId": version.id}
    got = must(client.request("GET", *where))
    return (hashlib.md5(got.body).hexdigest(), got.headers["x-amz-meta-by"],
            *(got.headers[f"x-amz-object-lock-{name}"] for name in LOCK_HEADERS),
            must(client.request("GET", where[0], where[1] | {"tagging": ""})).body)


class Sharer:
    """A client of one site. It changes any version's tags and locks, and deletes only its own."""

    def __init__(self, world, name, client):
        self.world = world
        self.name = name
        self.client = client
        self.random = random.Random(f"{world.workload.seed} {name}")
        self.own = []

    def act(self):
        actions = {self.put: 6, self.mark: 1, self.tag: 4, self.lock: 2, self.erase: 1}
        while not self.world.stopping.wait(self.random.uniform(0, 0.2)):
            with contextlib.suppress(NotSent, NoAnswer):
                self.random.choices(list(actions), actions.values())[0](
                    self.random.choice(SHARED_KEYS))

    def keep(self, key, reply):
        self.own.append((key, reply.headers["x-amz-version-id"]))
        self.world.kept.add(self.own[-1])

    def put(self, key):
        body = piece(next(self.world.serials), self.random.choice([16, 4 * KIB, 200 * KIB]))
        headers = {"x-amz-meta-by": self.name}
        self.keep(key, must(self.client.request("PUT", key, headers=headers, body=body)))

    def mark(self, key):
        self.keep(key, must(self.client.request("DELETE", key)))

    def tag(self, key):
        self.client.request("PUT", key, {"tagging": ""}, body=(
            f"<Tagging><TagSet><Tag><Key>{self.name}</Key><Value>{next(self.world.serials)}</Value>"
            "</Tag></TagSet></Tagging>").encode())

    def lock(self, key):
        """Under a key of its own, so that no lock keeps a deletion from being passed on."""
        key = "/shared/locked"
        if self.random.random() < 0.2:
            must(self.client.request("PUT", key, body=b"locked"))
        what, body = self.random.choice([
            ("legal-hold", "<LegalHold><Status>ON</Status></LegalHold>"),
            ("legal-hold", "<LegalHold><Status>OFF</Status></LegalHold>"),
            ("retention", "<Retention><Mode>GOVERNANCE</Mode><RetainUntilDate>"
             f"{self.random.randint(2100, 2199)}-01-01T00:00:00Z</RetainUntilDate></Retention>")])
        self.client.request("PUT", key, {what: ""}, {"x-amz-bypass-governance-retention": "true"},
                            body.encode())

    def erase(self, _):
        if self.own:
            key, version = gone = self.own.pop(self.random.randrange(len(self.own)))
            self.world.kept.remove(gone)
            must(self.client.request("DELETE", key, {"versionId": version}))
            self.world.erased.add(gone)


class World:
    def __init__(self, lab, workload):
        """Call when the buckets exist, and before anything is written."""
        self.lab = lab
        self.workload = workload
        self.random = random.Random(f"{workload.seed} world")
        self.far = FarSite(lab)
        self.webhook = events.Webhook()
        self.serials = itertools.count()
        self.kept = set()  # (key, version id) in `shared`, each acknowledged
        self.erased = set()
        self._connect()

        self.stopping = threading.Event()
        sharers = [Sharer(self, "near", lab.client(lab.gateways[1], timeout=2)),
                   Sharer(self, "far", self.far.client(timeout=2))]
        self.threads = [threading.Thread(target=workload.guarded, args=[act], daemon=True)
                        for act in (*(each.act for each in sharers), self._ask_for_passes)]
        for thread in self.threads:
            thread.start()

    def _connect(self):
        lab, far = self.lab, self.far
        near, exported = lab.client(), exports_of(lab.dir)
        near_url = exported["STRIPESTORE_HTTPS_ENDPOINTS"].split(",")[0]
        self.near_port = int(near_url.rpartition(":")[2])
        must(near.request("PUT", "/shared", headers={"x-amz-bucket-object-lock-enabled": "true"}))
        near.admin("POST", "targets", name="hook", url=f"http://127.0.0.1:{events.PORT}/")
        for bucket in (*BUCKETS, "shared"):
            must(near.request("PUT", f"/{bucket}", {"notification": ""}, body=events.NOTIFICATION))

        near_ca = open(exported["STRIPESTORE_CA_FILE"]).read()
        for client, url, ca, key in [(near, far.https_url, far.ca, far.key),
                                     (far.client(), near_url, near_ca, lab.key)]:
            client.admin("POST", "remotes", name="other", url=url, ca=ca, access_key=key[0],
                         secret_key=key[1])
            client.admin("POST", "replication", bucket="shared", remote="other",
                         remote_bucket="shared", deletes=True)
        near.admin("POST", "replication", bucket="versioned", remote="other",
                   remote_bucket="versioned")
        checks.eventually("sites", self._backlogs)

    def _ask_for_passes(self):
        """Only copies: a mend would hide what the feed has missed."""
        generator = random.Random(f"{self.workload.seed} passes")
        while not self.stopping.wait(generator.uniform(0, 8)) and self.workload.seed % 4 == 0:
            self.lab.try_admin("POST", "replication/pass", bucket="versioned", remote="other",
                               remote_bucket="versioned", kind="copy", timeout=0.5)

    def stop(self):
        self.stopping.set()
        for thread in self.threads:
            thread.join()

    # Faults, as in faults.py

    def choose_fault(self):
        return self.random.choice([self.part_sites, self.part_sites, self.delay, self.kill_far,
                                   self.freeze_far, self.skew_far, self.spoil_webhook,
                                   self.part_webhook, self.kill_senders])()

    def part_sites(self):
        lab, far = self.lab, self.far
        manner = self.random.choice(["drop", "reset", "lossy"])
        text, daemons, port, replies = self.random.choice([
            ("requests to the far site", lab.repairds, far.https_port, False),
            ("replies of the far site", [far.gateway], far.https_port, True),
            ("requests of the far site", [far.repaird], self.near_port, False),
            ("replies to the far site", lab.gateways, self.near_port, True)])
        rule = lab.network.block(daemons, [port], manner, replies)
        yield f"{text}: {manner}"
        lab.network.unblock(rule)

    def delay(self):
        round_trip_ms = self.random.choice([50, 200])
        delay = self.lab.network.delay([self.far.https_port, self.near_port], round_trip_ms / 1000)
        yield f"put the sites {round_trip_ms} ms apart"
        self.lab.network.undelay(delay)

    def _far_daemons(self):
        far = self.far
        return self.random.choice([[far.gateway], [far.repaird], far.nodes[:1], far.daemons])

    def _kill(self, daemons):
        self.lab.kill(daemons)
        yield f"kill {names(daemons)}"
        self.lab.start(daemons)

    def kill_far(self):
        return self._kill(self._far_daemons())

    def kill_senders(self):
        return self._kill(self.random.sample(self.lab.repairds, self.random.randint(1, 2)))

    def freeze_far(self):
        daemons = self._far_daemons()
        for daemon in daemons:
            daemon.signal(signal.SIGSTOP)
        yield f"freeze {names(daemons)}"
        for daemon in daemons:
            daemon.signal(signal.SIGCONT)

    def skew_far(self):
        orders = self.far.gateway.orders
        orders.skew_s = self.random.choice([3, -3, self.random.randint(-MAX_SKEW_S, MAX_SKEW_S)])
        yield f"move the clock of the far gateway by {orders.skew_s} s"
        orders.skew_s = 0

    def spoil_webhook(self):
        webhook = self.webhook
        webhook.status, webhook.forgets = self.random.choice(
            [(400, False), (503, False), (200, True)])
        yield f"the webhook {'never answers' if webhook.forgets else f'answers {webhook.status}'}"
        webhook.status, webhook.forgets = 200, False

    def part_webhook(self):
        manner = self.random.choice(["drop", "reset"])
        rule = self.lab.network.block(self.lab.repairds, [events.PORT], manner)
        yield f"requests to the webhook: {manner}"
        self.lab.network.unblock(rule)

    # Checks

    def _backlogs(self):
        """Twice round, since what one site sends may give the other something to send."""
        self.lab.start(self.lab.daemons + self.far.daemons)
        with contextlib.suppress(NotSent, NoAnswer):
            for client in (self.lab.client(), self.far.client()) * 2:
                for link in client.admin("GET", "replication")["replication"]:
                    if link["state"] != "current":
                        return f"replication stays at {link}"
            target, = self.lab.admin("GET", "targets")["targets"]
            return target["backlog"] and f"events stay at {target}"
        return "a site does not answer"

    def _check_sites_agree(self, near, far):
        count = 0
        for bucket in ("versioned", "shared"):
            here, there = (list(list_versions(client, bucket)) for client in (near, far))
            if here != there:
                raise Failure("sites differ", f"only here: {sorted(set(here) - set(there))[:5]};"
                              f" only there: {sorted(set(there) - set(here))[:5]}")
            for version in filter(lambda each: each.etag, here):
                if (ours := describe(near, version)) != (theirs := describe(far, version)):
                    raise Failure("sites differ", f"{version} is {ours} here and {theirs} there")
                where = version.key, {"versionId": version.id}
                statuses = {must(client.request("HEAD", *where)).headers["x-amz-replication-status"]
                            for client in (near, far)}
                if statuses != {"COMPLETED", "REPLICA"}:
                    raise Failure("sites differ", f"{version} has the statuses {statuses}")
            count += len(here)

        stored = {(each.key, each.id) for each in here}
        if wrong := (self.kept - stored) | (self.erased & stored):
            raise Failure("lost write", f"the writing or deleting of {wrong} was undone")
        return count

    def _check_events(self, near):
        heard = events.without_repeats(self.webhook.heard)
        events.check_acknowledged(self.workload, heard)
        events.check_asked_for(self.workload, heard)
        for bucket in (*BUCKETS, "shared"):
            events.check_replay(heard, bucket, list_versions(near, bucket))
        return sum(map(len, heard.values()))

    def _dissolve(self, near):
        """Leaves the cluster as the other checks expect it."""
        for daemon in self.far.daemons:
            daemon.stop()
        self.lab.check_daemons(self.far.daemons)
        for bucket in ("versioned", "shared"):
            must(near.request("DELETE", f"/{bucket}", {"replication": ""}))
        for version in list(list_versions(near, "shared")):
            where = {"versionId": version.id}
            if version.key == "/shared/locked":
                must(near.request("PUT", version.key, where | {"legal-hold": ""},
                                  body=b"<LegalHold><Status>OFF</Status></LegalHold>"))
            must(near.request("DELETE", version.key, where,
                              {"x-amz-bypass-governance-retention": "true"}))
        must(near.request("DELETE", "/shared"))

    def check(self):
        """Nobody asks for a run or a pass: all must arrive by itself. Returns counts to print."""
        checks.heal(self.lab)
        self.far.start()
        healed_at = time.monotonic()
        checks.eventually("sites", self._backlogs)
        self.lab.note(f"no backlog is left, after {time.monotonic() - healed_at:.1f} s")

        near = self.lab.client()
        counts = {"replicated versions": self._check_sites_agree(near, self.far.client()),
                  "events": self._check_events(near)}
        self._dissolve(near)
        return counts | {"repeated events": len(self.webhook.heard) - len(set(self.webhook.heard))}
