"""What an operator does to a cluster in use: adds a node, drains one, rotates the master key.

The scenario begins a chore at some step. A thread then asks for it, amid whatever faults there are,
until the cluster has it. Once the faults are over, each is brought to its end."""

import contextlib
import subprocess
import threading

from . import checks

ASKING_S = 2


class Chore:
    """attempt() says whether it was acknowledged, and is_done() whether the catalog shows it."""

    was_acknowledged = False

    def __init__(self, lab):
        self.lab = lab

    def ask(self, method, route, gateway, **arguments):
        """A change that warns that the journal lacks it is not acknowledged."""
        reply = self.lab.try_admin(method, route, gateway=gateway, timeout=ASKING_S, **arguments)
        if reply and not any("would undo it" in text for text in reply.get("warnings", [])):
            return reply

    def listed(self, route, field, gateway):
        return (self.ask("GET", route, gateway) or {}).get(field, [])

    def conclude(self):
        pass


class AddNode(Chore):
    kind = "nodes added"

    def __init__(self, lab, zone):
        super().__init__(lab)
        self.plan = lab.install_node(f"{zone}n3")
        self.text = f"add {self.plan['name']}"

    def attempt(self, gateway):
        return self.ask("POST", "nodes", gateway, **self.plan)

    def is_done(self, gateway):
        return any(node["name"] == self.plan["name"]
                   for node in self.listed("nodes", "nodes", gateway))


class DrainNode(Chore):
    kind = "nodes drained"

    def __init__(self, lab, node):
        super().__init__(lab)
        self.node = node
        self.text = f"drain {node.name}"
        lab.draining.add(node.name)

    def attempt(self, gateway):
        return self.ask("POST", "nodes/drain", gateway, node=self.node.name)

    def described(self, gateway):
        return next((node for node in self.listed("nodes", "nodes", gateway)
                     if node["name"] == self.node.name), {})

    def is_done(self, gateway):
        return self.described(gateway).get("draining")

    def conclude(self):
        """The node is switched off, so the reads that follow show that nothing needs it."""
        def complaint():
            checks.finish_job(self.lab, "chore", "rebalance")
            left = self.described(None).get("fragments")
            return left != 0 and f"{self.node.name} is drained, and keeps {left} fragments"

        checks.eventually("chore", complaint)
        self.lab.admin("POST", "nodes/remove", node=self.node.name)
        self.lab.check_daemons()
        self.node.kill()
        self.lab.leave_out(self.node)


class RotateKey(Chore):
    kind = "keys rotated"
    text = "rotate the master key"

    def attempt(self, gateway):
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self.lab.storectl(gateway, "encryption", "rotate",
                                     timeout=2 * ASKING_S).returncode == 0

    def first_key(self, gateway):
        return next((key["state"] for key in self.listed("encryption", "keys", gateway)
                     if key["version"] == 1), None)

    def is_done(self, gateway):
        return self.first_key(gateway) not in (None, "current")


class RetireKey(RotateKey):
    kind = "keys retired"
    text = "retire the first master key"

    def attempt(self, gateway):
        return self.ask("POST", "encryption/retire", gateway, version=1)

    def is_done(self, gateway):
        return self.first_key(gateway) in ("retiring", "retired")

    def conclude(self):
        """The daemons start again without the key, so the reads that follow cannot use it."""
        def complaint():
            key = self.attempt(None) or {}
            if key.get("state") != "retired":
                checks.finish_job(self.lab, "chore", "compact")
                return f"the first master key is not retired: {key}"

        checks.eventually("chore", complaint)
        file = self.lab.dir / "keys" / "master.key"
        lines = file.read_text().splitlines(keepends=True)
        kept = [line for line in lines if line.split()[:1] != ["1"]]
        assert len(kept) == len(lines) - 1
        file.write_text("".join(kept))
        self.lab.kill(self.lab.catalog_users)
        self.lab.start_all()


class Operator:
    """Every choice comes from the seed."""

    def __init__(self, lab, generator, victim, steps):
        self.lab = lab
        self.chores = []
        self.stopping = threading.Event()
        self.thread = threading.Thread(target=self._act, daemon=True)
        self.zone = generator.choice(["z1", "z2", "z3"])
        self.leaving = generator.choice([node for node in lab.named(self.zone)
                                         if node is not victim])
        self.is_wide = generator.random() < 1 / 3

        nodes = generator.choice([[], [self.add_node], [self.add_node, self.drain_node]])
        keys = generator.choice([[], [self.rotate_key], [self.rotate_key, self.retire_key]])
        self.plan = [pair for chain in (nodes, keys)
                     for pair in zip(sorted(generator.randrange(steps) for _ in chain), chain)]

    def add_node(self, zone=None):
        if not self.lab.named(f"{zone or self.zone}n3"):
            self._begin(AddNode(self.lab, zone or self.zone))

    def drain_node(self):
        self._begin(DrainNode(self.lab, self.leaving))

    def rotate_key(self):
        self._begin(RotateKey(self.lab))

    def retire_key(self):
        self._begin(RetireKey(self.lab))

    def start(self):
        """A wide cluster has a third node in each zone from the start, as an LRC needs."""
        if self.is_wide:
            for zone in "z1", "z2", "z3":
                self.add_node(zone)
            self._insist()
            checks.heal(self.lab)
        self.thread.start()

    def take_step(self, step):
        for due, begin in self.plan:
            if due == step:
                begin()

    def _begin(self, chore):
        self.lab.note(chore.text)
        self.chores.append(chore)

    def _act(self):
        turn = 0
        while not self.stopping.wait(0.1):
            turn += 1
            for chore in self.chores:
                self._pursue(chore, self.lab.gateways[turn % 2])

    def _pursue(self, chore, gateway):
        if chore.was_acknowledged or chore.is_done(gateway):
            return True
        if chore.attempt(gateway):
            chore.was_acknowledged = True
            self.lab.note(f"acknowledged: {chore.text}")
        return chore.was_acknowledged

    def _insist(self):
        for chore in self.chores:
            checks.eventually("chore", lambda: not self._pursue(chore, self.lab.gateways[0])
                              and f"the cluster refuses to {chore.text}")

    def finish(self, prepare=lambda: None):
        """Call when the faults are over. prepare() runs when every disk is back. Returns counts to
        print."""
        self.stopping.set()
        self.thread.join()
        self.lab.start_all()
        for chore in self.chores:
            if chore.was_acknowledged:
                checks.eventually("lost write", lambda: not chore.is_done(None)
                                  and f"this was acknowledged, and undone: {chore.text}")
        self._insist()
        checks.heal(self.lab)
        prepare()
        for chore in self.chores:
            chore.conclude()
        kinds = [chore.kind for chore in self.chores]
        return {kind: kinds.count(kind) for kind in kinds}
