"""Background writes, overwrites, deletes and reads, each checked against a model."""

import collections
import random
import threading
import time

import botocore.exceptions

from .support import KIB, MIB, random_bytes, wait_until

DEFAULT_SIZES = (0, 100, 4 * KIB, 4 * KIB, 70 * KIB, 300 * KIB, MIB + 17)

Version = collections.namedtuple("Version", "size seed")


def content(version):
    return version and random_bytes(*version)


class Load:
    """with cluster.load(bucket) as load: ...; load.wait_for(50); ...

    Leaving the block stops the threads, fails on any error or wrong answer, and reads every
    object back. Each key belongs to one thread, so the model knows exactly what a read must give.
    With tolerate_errors, requests may fail, and a failed write may or may not have happened.
    """

    def __init__(self, client, bucket, threads=2, keys_per_thread=20, sizes=DEFAULT_SIZES,
                 pause=0.005, tolerate_errors=False, verify_at_exit=True, prefix="load/", seed=0):
        self.client = client
        self.bucket = bucket
        self.sizes = sizes
        self.pause = pause
        self.tolerate_errors = tolerate_errors
        self.verify_at_exit = verify_at_exit
        self.counts = collections.Counter()  # of requests that succeeded: put, get, range, delete
        self.slowest = 0.0  # seconds
        self.errors = []
        self.wrong_answers = []
        self.model = {}  # key: the versions that it may hold, with None for no object
        self._lock = threading.Lock()
        self._stopping = threading.Event()
        self._threads = []
        for thread in range(threads):
            keys = [f"{prefix}{thread}/{number}" for number in range(keys_per_thread)]
            self.model.update({key: [None] for key in keys})
            generator = random.Random(f"{seed}/{thread}")
            self._threads.append(
                threading.Thread(target=self._work, args=(keys, generator), daemon=True))

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, kind, *exception):
        self.stop()
        if kind is None:
            self.check()
            if self.verify_at_exit:
                self.verify()

    @property
    def operations(self):
        with self._lock:
            return sum(self.counts.values())

    def wait_for(self, operations, timeout=120):
        """Returns when that many more requests have succeeded."""
        goal = self.operations + operations

        def arrived():
            self.check()
            return self.operations >= goal

        wait_until(arrived, f"{operations} more requests", timeout)

    def stop(self):
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def check(self):
        assert not self.wrong_answers, self.wrong_answers[:5]
        assert self.tolerate_errors or not self.errors, self.errors[:5]

    def verify(self, client=None):
        """After the load has stopped: reads every key, and tolerates nothing."""
        self.client = client or self.client
        for key in self.model:
            self._get(key)

    def _work(self, keys, generator):
        while not self._stopping.wait(self.pause):
            key = generator.choice(keys)
            name, = generator.choices(["put", "get", "range", "delete"], [8, 6, 3, 1])
            started = time.monotonic()
            try:
                getattr(self, f"_{name}")(key, generator)
            except AssertionError as wrong:
                self.wrong_answers.append(str(wrong))
            except Exception as error:
                self.errors.append(f"{name} {key}: {error!r}")
                self._stopping.wait(0.05)
            else:
                with self._lock:
                    self.counts[name] += 1
            with self._lock:
                self.slowest = max(self.slowest, time.monotonic() - started)

    def _put(self, key, generator):
        version = Version(generator.choice(self.sizes), generator.getrandbits(64))
        self.model[key].append(version)
        self.client.put_object(Bucket=self.bucket, Key=key, Body=content(version))
        self.model[key] = [version]

    def _delete(self, key, generator):
        self.model[key].append(None)
        self.client.delete_object(Bucket=self.bucket, Key=key)
        self.model[key] = [None]

    def _read(self, key, **options):
        try:
            return self.client.get_object(Bucket=self.bucket, Key=key, **options)["Body"].read()
        except botocore.exceptions.ClientError as error:
            if error.response["Error"]["Code"] != "NoSuchKey":
                raise
            return None

    def _get(self, key, generator=None):
        body = self._read(key)
        if not any(body == content(version) for version in self.model[key]):
            found = "nothing" if body is None else f"{len(body)} other bytes"
            raise AssertionError(f"{key} should hold one of {self.model[key]}, but holds {found}")

    def _range(self, key, generator):
        version, *others = self.model[key]
        if others or not version or not version.size:
            self._get(key)
            return
        first, last = sorted(generator.randrange(version.size) for _ in range(2))
        if self._read(key, Range=f"bytes={first}-{last}") != content(version)[first:last + 1]:
            raise AssertionError(f"bytes {first}-{last} of {key} are not those of {version}")
