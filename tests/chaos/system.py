"""Programs, and waiting."""

import concurrent.futures
import subprocess
import time


class Failure(Exception):
    """A check has failed. `check` names it."""

    def __init__(self, check, detail):
        super().__init__(f"{check}: {detail}")
        self.check = check


def run(*command, **options):
    result = subprocess.run([str(word) for word in command], capture_output=True, text=True,
                            **options)
    if result.returncode != 0:
        raise RuntimeError(f"{command} exited with {result.returncode}: {result.stderr}")
    return result.stdout


def side_by_side(function, items):
    with concurrent.futures.ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(function, items))


def wait_for(condition, timeout, pause=0.02):
    """The first true value of condition(), or its last one."""
    deadline = time.monotonic() + timeout
    while not (value := condition()) and time.monotonic() < deadline:
        time.sleep(pause)
    return value
