"""The baseline: one kernel MPTCP connection over the same links, with no TLS, coding or disk."""

import contextlib
import socket
import threading
import time
from collections.abc import Sequence

from harness import MIB, run
from harness.paths import Paths

from .transfer import CHUNK, MB

WARM_UP_S = 2  # for the kernel to open its subflows


def is_available() -> bool:
    try:
        socket.socket(proto=socket.IPPROTO_MPTCP).close()
    except OSError:
        return False
    return True


def announce(paths: Paths, numbers: Sequence[int]) -> None:
    for side in ("gateway", "nodes"):
        with paths.inside(side):
            run("ip", "mptcp", "endpoint", "flush")
            run("ip", "mptcp", "limits", "set", "subflows", 8, "add_addr_accepted", 8)
    with paths.inside("nodes"):
        for number in numbers:
            run("ip", "mptcp", "endpoint", "add", paths.host(number), "signal")


def send_until(stop: threading.Event, sender: socket.socket) -> None:
    """The receiver's close does not always reach a sender that has slow subflows."""
    sender.settimeout(0.2)
    with sender, contextlib.suppress(ConnectionError):
        while not stop.is_set():
            with contextlib.suppress(TimeoutError):
                sender.send(CHUNK)


def receive_for(receiver: socket.socket, seconds: float) -> float:
    space = bytearray(MIB)
    received = 0
    started = time.monotonic()
    while time.monotonic() - started < seconds:
        received += receiver.recv_into(space)
    return received / MB / (time.monotonic() - started)


def measure(paths: Paths, numbers: Sequence[int], seconds: float) -> float:
    """MB/s from the nodes' side, over these paths. The connection starts on the first."""
    announce(paths, numbers[1:])
    with paths.inside("nodes"):
        listener = socket.socket(proto=socket.IPPROTO_MPTCP)
    with listener, socket.socket(proto=socket.IPPROTO_MPTCP) as receiver:
        listener.bind(("0.0.0.0", 0))  # subflows arrive at every address of the namespace
        listener.listen()
        receiver.connect((paths.host(numbers[0]), listener.getsockname()[1]))
        stop = threading.Event()
        sender = threading.Thread(target=send_until, args=(stop, listener.accept()[0]), daemon=True)
        sender.start()
        receive_for(receiver, WARM_UP_S)
        subflows = run("ss", "-Htn", "state", "established",
                       f"dport = :{listener.getsockname()[1]}").stdout.splitlines()
        rate = receive_for(receiver, seconds)
    stop.set()
    sender.join()
    if len(subflows) != len(numbers):
        raise RuntimeError(f"MPTCP opened {len(subflows)} subflows, not {len(numbers)}")
    return rate
