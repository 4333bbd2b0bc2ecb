"""Clients that race on a few keys, and note each call and answer."""

import hashlib
import itertools
import math
import random
import re
import threading
import traceback

from .client import NoAnswer, NotSent, bare_etag
from .history import ANYTHING, KEEP, Operation, none_of, one_of

KIB = 1 << 10
MIN_PART = 5 << 20
SIZES = {16: 3, 700: 6, 4 * KIB: 6, 20 * KIB: 4, 70 * KIB: 2, 300 * KIB: 1}
LONG = 900 * KIB  # several stripes
NOISE = random.Random(0).randbytes(MIN_PART + LONG)
LETTERS = NOISE.translate(b"abcdefgh" * 32)  # these shrink

BUCKETS = ("plain", "other", "versioned")
LAYOUTS = ("rs:4+2", "rs:2+2", "rs:3+3", "raid1:3", "raid6:4", "raid10:3x2")
WIDE_LAYOUTS = ("lrc:4+2+2", "lrc:4+2+1")  # for eight nodes or more
HOT_KEYS = [f"/{bucket}/hot/{number}" for bucket in BUCKETS for number in range(3)]
ACTIONS = {"put": 16, "keep": 12, "get": 18, "head": 6, "get_range": 6, "delete": 5, "create": 5,
           "swap": 8, "delete_if": 2, "copy": 5, "listing": 3, "multipart": 3, "dawdle": 2}
JOBS = ("repair", "scrub", "deep-scrub", "compact", "rebalance", "collect")


def piece(serial, size):
    """Bytes that no other serial number gives."""
    start = serial * 4099 % LONG
    return b"%016x" % serial + (LETTERS if serial % 2 else NOISE)[start:start + size - 16]


class Workload:
    """The clients' shared notes. Appending to a list needs no lock."""

    def __init__(self, lab, seed):
        self.lab = lab
        self.seed = seed
        self.keys = HOT_KEYS
        self.layouts = LAYOUTS
        self.classes = ()  # that writes choose from
        self.asked_classes = {}  # key: the class of its last write
        self.operations = lab.operations
        self.wrong_answers = []
        self.recipes = {}  # ETag: the (serial, size) of each part
        self.versions = []  # (key, version id, ETag), each acknowledged
        self.last_seen = {}  # key: a recent ETag, for the conditions
        self.acknowledged = []  # keys, once for each write
        self.request_ids = {}  # of each acknowledged write: its Operation
        self.serials = itertools.count(1)
        self.stopping = threading.Event()
        self.threads = []
        self.stale_from = math.inf  # since when the catalog is an old copy
        self.recovered_at = math.inf

    def note_recovery(self):
        """Call while no client runs. An old copy of the catalog serves reads, which are stale."""
        self.operations[:] = [each for each in self.operations
                              if each.result is not KEEP or each.returned < self.stale_from]
        self.stale_from = math.inf
        self.recovered_at = self.lab.now()

    def histories(self):
        """Each must be linearizable. A recovery may undo a write that was never answered, even if
        a read has seen it, so earlier reads are not judged together with later ones."""
        yield [each for each in self.operations if each.called < self.recovered_at]
        if self.recovered_at < math.inf:
            yield [each for each in self.operations
                   if each.result is not KEEP or each.called >= self.recovered_at]

    def create_buckets(self):
        if len(self.lab.nodes) > 8:
            self.layouts = WIDE_LAYOUTS * 2 + LAYOUTS
        generator = random.Random(f"{self.seed} buckets")
        for bucket in BUCKETS:
            layout = self.layouts[0] if bucket == "plain" else generator.choice(self.layouts)
            self.lab.admin("POST", "buckets", name=bucket, layout=layout)
        self.lab.admin("POST", "buckets/compression", name="other", compression="zstd")
        body = b"<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"
        reply = self.lab.client().request("PUT", "/versioned", {"versioning": ""}, body=body)
        assert reply.status == 200, reply

    def body(self, etag):
        return b"".join(piece(*part) for part in self.recipes[etag])

    def start(self, clients=6, pause=0.02, job_pause=0.25, actions=ACTIONS):
        self.stopping.clear()
        actors = [Actor(self, f"c{len(self.threads) + number}", self.lab.gateways[number % 2])
                  for number in range(clients)]
        threads = [threading.Thread(target=self.guarded, args=(actor.act, pause, actions))
                   for actor in actors]
        threads.append(
            threading.Thread(target=self.guarded, args=(self._ask_for_jobs, job_pause)))
        self.threads += threads
        for thread in threads:
            thread.daemon = True
            thread.start()

    def stop(self):
        self.stopping.set()
        for thread in self.threads:
            thread.join()

    def guarded(self, function, *arguments):
        try:
            function(*arguments)
        except Exception:
            self.wrong_answers.append(traceback.format_exc())

    def _ask_for_jobs(self, pause):
        generator = random.Random(f"{self.seed} jobs {len(self.threads)}")
        while not self.stopping.wait(generator.uniform(0, 2 * pause)):
            where = {"gateway": generator.choice(self.lab.gateways), "timeout": 0.5}
            if generator.random() < 0.1:
                self.lab.try_admin("POST", "buckets/layout", name=generator.choice(BUCKETS[1:]),
                                   layout=generator.choice(self.layouts), **where)
            elif generator.random() < 0.2:  # each time that it is switched on, rewrite has work
                self.lab.try_admin("POST", "buckets/compression", name="versioned",
                                   compression=generator.choice(["zstd", "off"]), **where)
            else:
                self.lab.try_admin("POST", "jobs", job=generator.choice(JOBS), **where)


class Actor:
    """One client. Each action returns whether it was answered."""

    def __init__(self, workload, name, gateway, timeout=2):
        self.notes = workload
        self.name = name
        self.now = workload.lab.now
        self.clients = [workload.lab.client(each, timeout) for each in
                        sorted(workload.lab.gateways, key=lambda each: each is not gateway)]
        self.client = self.clients[0]
        self.random = random.Random(f"{workload.seed} {name}")

    def act(self, pause, actions):
        while not self.notes.stopping.wait(self.random.uniform(0, 2 * pause)):
            action, = self.random.choices(list(actions), actions.values())
            key = self.random.choice(self.notes.keys)
            if not getattr(self, action)(key):
                self.notes.stopping.wait(0.05)
            elif self.random.random() < 0.2:
                self.client = self.clients[1]  # what one gateway has said, the other must know
                self.head(key)
                self.client = self.clients[0]

    # Notes

    def new_value(self, *sizes, is_multipart=False):
        sizes = sizes or self.random.choices(list(SIZES), SIZES.values())
        recipe = [(next(self.notes.serials), size) for size in sizes]
        bodies = [piece(*part) for part in recipe]
        digests = [hashlib.md5(body).digest() for body in bodies]
        etag = digests[0].hex()
        if is_multipart:
            etag = f"{hashlib.md5(b''.join(digests)).hexdigest()}-{len(digests)}"
        self.notes.recipes[etag] = recipe
        return etag, bodies

    def class_header(self, key):
        if not self.notes.classes:
            return {}
        name = self.notes.asked_classes[key] = self.random.choice(self.notes.classes)
        return {"x-amz-storage-class": name}

    def recent(self, key):
        return self.notes.last_seen.get(key) or "0" * 32

    def note(self, key, text, called, returned, guard, result=KEEP):
        operation = Operation(key, f"{self.name} {text}", called, returned, guard, result)
        self.notes.operations.append(operation)
        return operation

    def wrong(self, key, text):
        self.notes.wrong_answers.append(f"{self.now():.4f} {self.name} {key}: {text}")

    def send(self, method, key, expected, **options):
        """The reply, or None if it says nothing of the key. NotSent is left to the caller."""
        try:
            reply = self.client.request(method, key, **options)
        except NoAnswer:
            return None
        has_late_error = method != "GET" and reply.status == 200 and (
            reply.is_cut or b"<Error>" in reply.body)
        if reply.status >= 500 or has_late_error or reply.field("Code") == "RequestTimeout":
            return None
        if reply.status not in expected:
            if self.now() < self.notes.stale_from:
                self.wrong(key, f"{method} {options.get('query')}: {reply.status} {reply.body}")
            return None
        return reply

    def ask(self, method, key, expected, **options):
        try:
            return self.send(method, key, expected, **options)
        except NotSent:
            return None

    def change(self, text, method, key, guard, result, refusals=None, **options):
        """`refusals` gives, for each status that means no change, what it says of the key."""
        refusals = refusals or {}
        if method == "PUT":
            options["headers"] = options.get("headers", {}) | self.class_header(key)
        called = self.now()
        try:
            reply = self.send(method, key, (200, 204, *refusals), **options)
        except NotSent:
            return None
        if not reply:
            self.note(key, text, called, math.inf, guard, result)
        elif reply.status in refusals:
            self.note(key, f"{text}: {reply.status}", called, self.now(), refusals[reply.status])
        else:
            self.notes.request_ids[reply.headers["x-amz-request-id"]] = self.note(
                key, f"{text}: ok", called, self.now(), guard, result)
            self.acknowledge(key, result, reply)
        return reply

    def acknowledge(self, key, etag, reply):
        self.notes.acknowledged.append(key)
        if etag is None:
            return
        self.notes.last_seen[key] = etag
        if bare_etag(reply.field("ETag") or reply.headers["etag"]) != etag:
            self.wrong(key, f"the write of {etag} was answered with another ETag")
        if key.startswith("/versioned/"):
            self.notes.versions.append((key, reply.headers["x-amz-version-id"], etag))

    # Writes

    def put(self, key, *sizes, **options):
        etag, (body,) = self.new_value(*sizes)
        return self.change(f"put {etag}", "PUT", key, ANYTHING, etag, body=body, **options)

    def keep(self, key, *sizes, **options):
        """Under a key of its own, so that no later write hides its loss."""
        key = f"/{key.split('/')[1]}/kept/{next(self.notes.serials)}"
        reply = self.put(key, *sizes, **options)
        return self.delete(key) if reply and self.random.random() < 0.15 else reply

    def dawdle(self, key):
        """Has stripes on the disks and uncommitted, or a read open, while much else happens."""
        if self.random.random() < 0.3:
            return self.get(key, dawdle=0.4)
        return self.random.choice([self.put, self.keep, self.keep])(key, LONG, dawdle=0.6)

    def create(self, key):
        etag, (body,) = self.new_value()
        return self.change(f"create {etag}", "PUT", key, one_of(None), etag, {412: none_of(None)},
                           headers={"if-none-match": "*"}, body=body)

    def swap(self, key):
        old = self.recent(key)
        etag, (body,) = self.new_value()
        return self.change(f"swap {old} for {etag}", "PUT", key, one_of(old), etag,
                           {412: none_of(None, old), 404: one_of(None)},
                           headers={"if-match": f'"{old}"'}, body=body)

    def delete(self, key):
        return self.change("delete", "DELETE", key, ANYTHING, None)

    def delete_if(self, key):
        old = self.recent(key)
        return self.change(f"delete if {old}", "DELETE", key, one_of(old, None), None,
                           {412: none_of(old)}, headers={"if-match": f'"{old}"'})

    def copy(self, key):
        """A read of one key and a write of another. The condition tells what is written."""
        source = self.random.choice([each for each in self.notes.keys if each != key])
        etag = self.recent(source)
        if "-" in etag:  # the ETag of its copy depends on the layouts
            return self.get(source)
        called = self.now()
        reply = self.change(
            f"copy {etag}", "PUT", key, ANYTHING, etag, {412: ANYTHING, 404: ANYTHING},
            headers={"x-amz-copy-source": source, "x-amz-copy-source-if-match": f'"{etag}"'})
        if reply:
            guards = {200: one_of(etag), 412: none_of(None, etag), 404: one_of(None)}
            self.note(source, f"copy from {etag}: {reply.status}", called, self.now(),
                      guards[reply.status])
        return reply

    def multipart(self, key):
        sizes = [MIN_PART] * (self.random.random() < 0.1) + [self.random.choice(list(SIZES))]
        etag, bodies = self.new_value(*sizes, is_multipart=True)
        created = self.ask("POST", key, [200], query={"uploads": ""},
                           headers=self.class_header(key))
        if not created:
            return None
        upload = {"uploadId": created.field("UploadId")}
        parts = ""
        for number, body in enumerate(bodies, 1):
            part = self.ask("PUT", key, [200], query={**upload, "partNumber": number}, body=body)
            if not part:
                return None
            parts += (f"<Part><PartNumber>{number}</PartNumber>"
                      f"<ETag>{part.headers['etag']}</ETag></Part>")
        if self.random.random() < 0.2:
            return self.ask("DELETE", key, [204], query=upload)
        return self.change(
            f"complete {etag}", "POST", key, ANYTHING, etag, query=upload,
            body=f"<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>".encode())

    # Reads

    def get(self, key, method="GET", span=None, **options):
        """`span` is a slice that begins inside every body."""
        headers = span and {"range": f"bytes={span.start}-{span.stop - 1}"}
        called = self.now()
        reply = self.ask(method, key, (206 if span else 200, 404), headers=headers, **options)
        if not reply:
            return None
        etag = None if reply.status == 404 else bare_etag(reply.headers["etag"])
        self.note(key, f"{method.lower()}: {etag}", called, self.now(), one_of(etag))
        self.notes.last_seen[key] = etag
        if etag and method == "GET":
            self.compare(key, etag, reply, span or slice(None))
        return not reply.is_cut and reply

    def compare(self, key, etag, reply, span=slice(None)):
        if etag not in self.notes.recipes:
            self.wrong(key, f"nobody wrote {etag}")
            return
        expected = self.notes.body(etag)[span]
        if reply.body != (expected[:len(reply.body)] if reply.is_cut else expected):
            self.wrong(key, f"the {len(reply.body)} bytes of {span} are not those of {etag}")

    def head(self, key):
        return self.get(key, "HEAD")

    def get_range(self, key):
        return self.get(key, span=slice(self.random.randrange(16), self.random.randrange(17, LONG)))

    def listing(self, key):
        bucket = key.split("/")[1]
        called = self.now()
        reply = self.ask("GET", f"/{bucket}", [200], query={"list-type": 2, "prefix": "hot/"})
        if not reply or reply.is_cut:
            return None
        returned = self.now()
        listed = {f"/{bucket}/{name}": bare_etag(etag) for name, etag in
                  re.findall(r"<Key>(.*?)</Key>.*?<ETag>(.*?)</ETag>", reply.body.decode())}
        for each in self.notes.keys:
            if each.startswith(f"/{bucket}/"):
                etag = listed.get(each)
                self.note(each, f"list: {etag}", called, returned, one_of(etag))
        return reply
