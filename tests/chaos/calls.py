"""Fails the Nth write, sync or read of a daemon along one path, for every N.

N rises until the path runs to its end without reaching the call. The daemons also make calls of
their own accord, so one N is not always the same call."""

import collections
import errno
import itertools

from . import checks
from .faults import flip_bit
from .scenarios import begin, finish
from .system import Failure, wait_for
from .workload import KIB, Actor

ERRORS = (errno.EIO, 0, errno.ENOSPC)  # with 0, the daemon dies at the call
KINDS = ("write", "sync", "read")
UNASKED_WORK = ("repair.enabled", "rewrite.enabled", "move.enabled")


class Path:
    """prepare() and verify() run without the fault, and go() with it."""

    def __init__(self, lab, workload):
        self.lab = lab
        self.node, self.gateway, self.repaird = lab.nodes[0], lab.gateways[0], lab.repairds[0]
        self.actor = Actor(workload, "c0", self.gateway, timeout=30)
        self.keys = [f"/plain/hot/{number}" for number in range(2)]
        for key in self.keys:
            self.must(self.actor.put, key, 20 * KIB)

    def must(self, action, *arguments):
        if not wait_for(lambda: action(*arguments), 30):
            raise Failure("healing", f"{action.__name__} {arguments} fails with no fault")

    def run_job(self, job, daemon):
        self.lab.run_job(job, unless=lambda: not daemon.is_running)

    def prepare(self, daemon):
        pass

    def verify(self):
        for key in self.keys:
            self.must(self.actor.get, key)


class Write(Path):
    def daemons(self):
        return self.gateway, self.node

    def go(self, daemon):
        self.actor.put(self.keys[0], 20 * KIB)
        self.actor.swap(self.keys[1])


class Repair(Path):
    def daemons(self):
        return self.repaird, self.node

    def prepare(self, daemon):
        placed = self.lab.named_copies("fragments")[self.node.name]
        for copy, record in self.lab.records(self.node).items():
            if copy in placed and not checks.is_journal(copy):
                flip_bit(self.lab.disk(self.node) / record["file"], record["payload_offset"], 0)
                return
        raise Failure("error", f"{self.node.name} has no fragment to spoil")

    def go(self, daemon):
        self.run_job("scrub", daemon)

    def verify(self):
        super().verify()
        checks.finish_job(self.lab, "damage", "scrub")


class Rewrite(Path):
    def daemons(self):
        return self.repaird, self.node

    def prepare(self, daemon):
        for key in self.keys:
            self.must(self.actor.put, key, 700)

    def go(self, daemon):
        self.run_job("compact", daemon)


class StartUp(Path):
    def daemons(self):
        return self.gateway, self.repaird, self.node

    def prepare(self, daemon):
        self.must(self.actor.put, self.keys[0], 20 * KIB)
        daemon.kill()

    def go(self, daemon):
        daemon.start()
        wait_for(lambda: not daemon.is_running or daemon.has_reached_call()
                 or daemon.has_started(), 30, pause=0.005)


PATHS = {"write": Write, "start-up": StartUp, "repair": Repair, "rewrite": Rewrite}


def sweep(lab, path, daemon, kind, error, stride):
    """Returns how many calls were made to fail."""
    for count in itertools.count():
        path.prepare(daemon)
        lab.note(f"{errno.errorcode.get(error, 'die')} at {kind} {1 + count * stride}"
                 f" of {daemon.name}")
        daemon.is_excused = True
        daemon.fail_call(kind, 1 + count * stride, error)
        path.go(daemon)
        was_reached = daemon.spare_calls()
        if was_reached and not error:
            daemon.process.wait()
        checks.heal(lab)
        path.verify()
        if not was_reached:
            return count


def calls(lab, seed, steps):
    """The seed picks the path and the error, so twelve do them all. N rises by `steps`."""
    name = list(PATHS)[(seed - 1) % len(PATHS)]
    error = ERRORS[(seed - 1) // len(PATHS) % len(ERRORS)]
    lab.leave_out(lab.repairds[1])
    workload, faults = begin(lab, seed)
    for setting in UNASKED_WORK:
        lab.admin("POST", "config", name=setting, value="off")

    path = PATHS[name](lab, workload)
    counts = collections.Counter()
    for daemon in path.daemons():
        for kind in KINDS:
            counts[f"failed calls in {name}"] += sweep(lab, path, daemon, kind, error, steps)
    if not counts.total():
        raise Failure("error", "no call was made to fail")
    faults.may_have_damaged = name == "repair"
    return {**counts, **finish(lab, workload, faults)}
