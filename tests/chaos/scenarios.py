"""What one seed does. Each scenario returns counts to print."""

import collections
import random
import time

from . import checks, disasters
from .chores import Operator
from .faults import Faults, wait_for_writes
from .lab import PATIENCE_S
from .system import Failure
from .tiers import Tiers
from .workload import Workload
from .world import World

MAX_FAULTS_AT_ONCE = 3
SCOPES = ("node", "zone", "cluster")


def begin(lab, seed):
    workload = Workload(lab, seed)
    lab.start_all()
    workload.create_buckets()
    return workload, Faults(lab, random.Random(f"{seed} faults"))


def need_writes(workload, count):
    if not wait_for_writes(workload, count, PATIENCE_S):
        checks.check_answers(workload)
        raise Failure("healing", "a cluster with no fault takes no writes")


def finish(lab, workload, faults, operator=None, tiers=None, world=None):
    workload.stop()
    if world:
        world.stop()
    if tiers:
        tiers.stop()
    faults.level_clocks()
    counts = {"operations": len(workload.operations), "writes": len(workload.acknowledged),
              "unknown": sum(each.is_unknown for each in workload.operations)}
    lab.note("the faults are over")
    counts |= faults.counts()
    try:
        if tiers:
            counts |= operator.finish(tiers.settle) | tiers.check()
        elif operator:
            counts |= operator.finish()
    except Failure as failure:
        if failure.check == "chore":  # lost data may be what holds it up, and is the graver finding
            checks.check_reads(workload)
        raise
    if world:
        counts |= world.check()
    checks.judge(lab, workload, faults.may_have_damaged, faults.zone())
    return counts


def chaos(lab, seed, steps, has_world=False):
    """Begins a fault at each step, and ends it one to three steps later. At one of the steps, the
    catalog is lost or put back in time, and then recovered. A standby is promoted at least once."""
    workload, faults = Workload(lab, seed), Faults(lab, random.Random(f"{seed} faults"))
    operator = Operator(lab, random.Random(f"{seed} chores"), faults.victim, steps)
    lab.start_all()
    operator.start()
    workload.create_buckets()
    tiers = Tiers(lab, workload) if seed % 2 else None
    if tiers:
        tiers.start()
    world = World(lab, workload) if has_world else None
    administrator = disasters.Administrator(lab)
    workload.start()
    need_writes(workload, 30)
    endings = collections.defaultdict(list)
    generator = random.Random(f"{seed} disaster")
    disaster_step = generator.randint(1, steps)
    failover_step = faults.random.randrange(steps) if lab.catalog.standby else None

    def end_faults(*due):
        for step in due or sorted(endings):
            for text, fault in endings.pop(step, []):
                next(fault, None)
                lab.note(f"end of: {text}")

    for step in range(steps + MAX_FAULTS_AT_ONCE):
        if step == disaster_step:
            counts = disasters.strike(lab, workload, administrator, generator, end_faults)
        end_faults(step)
        if step < steps:
            operator.take_step(step)
            fault = faults.fail_over() if step == failover_step else faults.choose()()
            lab.note(text := next(fault))
            endings[step + faults.random.choice([1, 1, 2, MAX_FAULTS_AT_ONCE])].append(
                (text, fault))
        if world and step < steps:
            lab.note(text := next(fault := world.choose_fault()))
            endings[step + world.random.choice([1, 1, 2, MAX_FAULTS_AT_ONCE])].append((text, fault))
        time.sleep(faults.random.choice([0.05, 0.1, 0.2, 0.4, 1.2]) if endings else 0)
        wait_for_writes(workload, 8, timeout=0.5)
    return {"faults": steps, **counts, **finish(lab, workload, faults, operator, tiers, world)}


def sites(lab, seed, steps):
    """As chaos, with a webhook and a second cluster, and at each step a fault of theirs too."""
    return chaos(lab, seed, steps, has_world=True)


def power(lab, seed, steps):
    """Cuts only. Before the nodes start again, each must hold all that the catalog places on it:
    parity would hide a node that lost a fragment, and repair would then mend it."""
    workload, faults = begin(lab, seed)
    workload.start(pause=0.003)
    cuts = collections.Counter()

    for step in range(steps):
        need_writes(workload, faults.random.randint(10, 50))
        scope = SCOPES[(seed + step) % len(SCOPES)]
        cut = faults.cut_power(scope)
        lab.note(next(cut))
        lab.start_catalog()
        checks.check_copies_are_stored(lab, [node for node in lab.nodes if not node.is_running])
        next(cut, None)
        lab.start_all()
        cuts[f"{scope} cuts"] += 1
    return {**cuts, **finish(lab, workload, faults)}
