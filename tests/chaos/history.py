"""What clients asked and were told, and whether one order of events explains it.

A key is a register that holds an ETag, or None. Linearizability is local, so each key is checked
alone. The check walks the calls and returns in time order, and keeps every situation that the
register could be in. An operation takes effect as late as it can: only when some return needs it.
"""

import collections
import dataclasses
import math
import typing

KEEP = "keep"


class Guard(typing.NamedTuple):
    """Admits the values in `among`; or, if `negated`, all others."""

    among: tuple
    negated: bool = False

    def admits(self, value):
        return (value in self.among) != self.negated


def one_of(*values):
    return Guard(values)


def none_of(*values):
    return Guard(values, negated=True)


ANYTHING = none_of()


@dataclasses.dataclass(eq=False)
class Operation:
    """At one moment between its call and its return, the key held a value that `guard` admits,
    and then held `result`. One whose outcome is unknown does so at any later time, or never."""

    key: str
    text: str
    called: float
    returned: float
    guard: Guard = ANYTHING
    result: typing.Optional[str] = KEEP

    @property
    def is_unknown(self):
        return self.returned == math.inf

    def __str__(self):
        returned = "unknown" if self.is_unknown else f"{self.returned:.4f}"
        return f"{self.called:9.4f} {returned:>9} {self.key} {self.text}"


class Situation(typing.NamedTuple):
    value: typing.Optional[str]
    early: frozenset  # operations that have taken effect, and not yet returned
    spent: frozenset  # operations of unknown outcome that have taken effect


class Frontier:
    """A set of situations, without those that have spent more than another to no gain."""

    def __init__(self):
        self.spendings = collections.defaultdict(list)

    def add(self, situation):
        others = self.spendings[situation.value, situation.early]
        if any(other <= situation.spent for other in others):
            return False
        others[:] = [other for other in others if not situation.spent < other] + [situation.spent]
        return True

    def situations(self):
        return [Situation(*place, spent)
                for place, spendings in self.spendings.items() for spent in spendings]


def successors(situation, running, unknown):
    value, early, spent = situation
    ready = [each for each in running if each not in early and each.guard.admits(value)]

    # A read that fits now loses nothing by taking effect now.
    reads = [each for each in ready if each.result is KEEP]
    if reads:
        yield Situation(value, early.union(reads), spent)
        return
    for operation in ready:
        yield Situation(operation.result, early | {operation}, spent)

    # Of unknown operations that are alike, any one will do.
    alike = {(each.guard, each.result): each for each in reversed(unknown) if each not in spent}
    for operation in alike.values():
        if operation.guard.admits(value) and operation.result != value:
            yield Situation(operation.result, early, spent | {operation})


def settle(situations, returning, running, unknown):
    """The situations in which `returning` has taken effect."""
    seen, settled = Frontier(), Frontier()
    queue = collections.deque(situations)
    while queue:
        situation = queue.popleft()
        if returning in situation.early:
            settled.add(situation._replace(early=situation.early - {returning}))
        else:
            queue.extend(each for each in successors(situation, running, unknown) if seen.add(each))
    return settled.situations()


def first_impossible(operations):
    """The first of one key's operations whose return no order explains, or None."""
    events = [(each.called, False, each) for each in operations]
    events += [(each.returned, True, each) for each in operations if not each.is_unknown]
    situations = [Situation(None, frozenset(), frozenset())]
    running, unknown = [], []

    for _, is_return, operation in sorted(events, key=lambda event: event[:2]):
        if not is_return:
            (unknown if operation.is_unknown else running).append(operation)
            continue
        situations = settle(situations, operation, running, unknown)
        if not situations:
            return operation
        running.remove(operation)
    return None


def by_key(operations):
    keys = collections.defaultdict(list)
    for operation in sorted(operations, key=lambda each: each.called):
        keys[operation.key].append(operation)
    return keys


def excerpt(operations, culprit, length=25):
    """The key's history up to the culprit's return."""
    before = [each for each in operations if each.called <= culprit.returned]
    return "\n".join(f"  {'>' if each is culprit else ' '} {each}" for index, each in
                     enumerate(before) if each is culprit or index >= len(before) - length)
