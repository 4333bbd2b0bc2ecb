"""Loses packets on the loopback of the run's own network namespace.

Each daemon has a group of its own, by which a packet's sender is known. The packet is marked as it
leaves and dropped as it arrives, so that the sender learns nothing from its kernel."""

from .system import run

MARKS = {"drop": "meta mark set 1", "reset": "meta mark set 2",
         "lossy": "numgen random mod 100 < 15 meta mark set 1"}

RULES = """
table ip chaos
delete table ip chaos
table ip chaos {
    chain output {
        type filter hook output priority 0
        %s
    }
    chain input {
        type filter hook input priority 0
        meta mark 1 drop
        meta mark 2 tcp flags & rst == 0 reject with tcp reset
    }
}
"""


def set_of(numbers):
    return "{" + ",".join(map(str, numbers)) + "}"


class Network:
    def __init__(self):
        self.rules = []

    def block(self, daemons, ports, manner="drop", replies=False):
        """Stops what the daemons send to these ports, and returns the rule. With `replies`, it
        stops what the daemons send from these ports instead."""
        groups = set_of(daemon.group for daemon in daemons)
        side = "sport" if replies else "dport"
        self.rules.append(f"meta skgid {groups} tcp {side} {set_of(ports)} {MARKS[manner]}")
        self._apply()
        return self.rules[-1]

    def unblock(self, rule):
        self.rules.remove(rule)
        self._apply()

    def _apply(self):
        run("/usr/sbin/nft", "-f", "-", input=RULES % "\n".join(self.rules))
