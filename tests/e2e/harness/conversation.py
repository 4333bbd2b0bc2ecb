"""Follows one connection's messages in PostgreSQL's protocol, and counts what they cost."""

import dataclasses
import re
import struct

BEGINS = re.compile(r"\s*(BEGIN|START TRANSACTION)\b", re.I)
ENDS = re.compile(r"\s*(COMMIT|END|ROLLBACK)\b(?!\s+TO\b)", re.I)
LOCKS = re.compile(r"\bpg_(?:try_)?advisory_(xact_)?lock\(")
UNLOCKS = re.compile(r"\bpg_advisory_unlock(_all)?\(")


@dataclasses.dataclass(eq=False)
class Transaction:
    """What a client sent, up to a Sync outside any transaction block.

    A round trip is a flight that was sent after the answer to the last one. The lone COMMIT with
    which a reader ends its snapshot is none, since nobody waits for it. A round trip is under the
    lock if an earlier one took the advisory lock and did not give it back.
    """

    program: str  # gateway, repaird or storectl
    pid: int
    connection: str  # its application_name
    statements: list = dataclasses.field(default_factory=list)  # the text of each that was run
    parameters: list = dataclasses.field(default_factory=list)  # their Bind messages
    round_trips: int = 0
    round_trips_under_lock: int = 0
    rows: int = 0  # that the server has sent
    takes_lock: bool = False
    is_over: bool = False

    @property
    def writes(self):
        """Whether it came from a daemon's writing connection."""
        return self.connection.startswith("stripestore-write-")

    def runs(self, pattern):
        return any(re.search(pattern, text) for text in set(self.statements))

    def names(self, value):
        """Whether a parameter holds this key, for instance, alone or in an array."""
        value = value.encode() if isinstance(value, str) else value
        return any(value in each for each in self.parameters)

    def __repr__(self):
        texts = "".join(f"\n    {self.statements.count(text)} x {text[:150]}"
                        for text in dict.fromkeys(self.statements))
        return (f"<{self.program} {'write' if self.writes else 'read'}: {self.round_trips} round "
                f"trips, {self.round_trips_under_lock} under the lock{texts}>")


def take_messages(buffer):
    """Removes the whole messages from the front of a bytearray, and yields each kind and body."""
    start = 0
    while len(buffer) >= start + 5:
        end = start + 1 + struct.unpack_from("!I", buffer, start + 1)[0]
        if end > len(buffer):
            break
        yield chr(buffer[start]), bytes(buffer[start + 5:end])
        start = end
    del buffer[:start]


class Conversation:
    """Give it all that follows the startup packet. It appends Transactions to `log`."""

    def __init__(self, log, program, pid, name):
        self._log = log
        self._who = program, pid, name
        self._asked, self._answered = bytearray(), bytearray()
        self._prepared = {}
        self._transaction = None
        self._last = None
        self._in_block = False
        self._lock = None  # or how long it is held: "transaction" or "session"
        self._flight = None  # the statements since the last Sync or Flush
        self._flight_counts = False
        self._flight_is_under_lock = False
        self._unanswered = 0  # Syncs

    def client_sent(self, data):
        self._asked += data
        for kind, body in take_messages(self._asked):
            if kind in "PBQSH":
                self._open_flight()
            if kind == "P":
                name, text, _ = body.split(b"\0", 2)
                self._prepared[name] = text.decode(errors="replace")
            elif kind == "B":
                self._run(self._prepared.get(body.split(b"\0", 2)[1], ""), body)
            elif kind == "Q":
                for text in body[:-1].decode(errors="replace").split(";"):
                    self._run(text, b"")
            if kind in "QSH":
                self._close_flight(syncs=kind != "H")

    def client_received(self, data):
        self._answered += data
        for kind, body in take_messages(self._answered):
            if kind == "D" and self._last:
                self._last.rows += 1
            if kind != "Z" or not self._unanswered:
                continue
            self._unanswered -= 1
            if body != b"I" and not self._unanswered and not self._transaction:
                # An error made the server skip the COMMIT.
                self._transaction, self._in_block = self._last, True
                self._transaction.is_over = False

    def has_sent_commit(self, value):
        """Whether its last transaction names `value`, and has been sent whole."""
        last = self._last
        return last and last.takes_lock and last.is_over and last.names(value)

    def close(self):
        if self._transaction:
            self._transaction.is_over = True

    def _open_flight(self):
        if self._flight is not None:
            return
        self._flight = []
        self._flight_counts = not self._transaction or not self._unanswered
        self._flight_is_under_lock = self._lock is not None
        if not self._transaction:
            self._transaction = self._last = Transaction(*self._who)
            self._log.append(self._transaction)

    def _run(self, text, parameters):
        self._flight.append(text)
        self._transaction.statements.append(text)
        self._transaction.parameters.append(parameters)
        if BEGINS.match(text):
            self._in_block = True
        elif ENDS.match(text):
            self._end_block()
        if taken := LOCKS.search(text):
            self._lock = "transaction" if taken[1] else "session"
            self._transaction.takes_lock = True
        if UNLOCKS.search(text) and self._lock == "session":
            self._lock = None

    def _end_block(self):
        self._in_block = False
        if self._lock == "transaction":
            self._lock = None

    def _close_flight(self, syncs):
        transaction = self._transaction
        if self._flight_counts and (transaction.writes or self._flight != ["COMMIT"]):
            transaction.round_trips += 1
            transaction.round_trips_under_lock += self._flight_is_under_lock
        self._flight = None
        self._unanswered += syncs
        if syncs and not self._in_block:
            self._end_block()
            transaction.is_over = True
            self._transaction = None
