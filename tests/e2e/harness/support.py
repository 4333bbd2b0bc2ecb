"""Small things that most tests need."""

import os
import random
import socket
import time
import uuid

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30


def wait_until(condition, what="the condition", timeout=60):
    """Returns the first true value of condition(). `what` may be a function, called on failure."""
    deadline = time.monotonic() + timeout
    pause = 0.01
    while True:
        value = condition()
        if value:
            return value
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout} s for {what() if callable(what) else what}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.25)


def random_bytes(size, seed=None):
    """The same bytes for the same seed and size."""
    generator = random.Random(seed)
    return b"".join(generator.randbytes(min(64 * MIB, size - offset))
                    for offset in range(0, size, 64 * MIB))


def unique_name(prefix="test"):
    return f"{prefix}-{uuid.uuid4().hex[:12]}"


def disk_usage(*directories):
    """Allocated bytes, as du counts them. Files may vanish meanwhile."""
    total = 0
    for directory in directories:
        for parent, _, names in os.walk(directory):
            for name in names:
                try:
                    total += os.lstat(os.path.join(parent, name)).st_blocks * 512
                except FileNotFoundError:
                    pass
    return total


def unused_address(stack):
    """Held by a socket that does not listen, so only a listener that asks for it can take it."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return f"127.0.0.1:{holder.getsockname()[1]}"
