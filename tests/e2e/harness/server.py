"""`storectl server`, as a child whose output goes to a file."""

import contextlib
import json
import os
import shlex
import signal
import subprocess
from pathlib import Path

from .clients import Key, s3_client
from .processes import BIN, clean_environment, storectl
from .support import wait_until

# A wrapper under which root obeys a directory's mode, as any other user does.
UNPRIVILEGED = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] * (os.geteuid() == 0)


class Server:
    def __init__(self, directory):
        self.dir = directory
        self.log_path = directory.parent / f"{directory.name}.log"
        self.process = None

    def command(self, *arguments):
        """On loopback, unless the arguments name another --listen."""
        return ["server", self.dir, "--listen", "127.0.0.1:0", *arguments]

    def launch(self, *arguments, variables=None, wrapper=()):
        with self.log_path.open("w") as log:
            self.process = subprocess.Popen(
                [*wrapper, BIN / "storectl", *self.command(*arguments)], stdin=subprocess.DEVNULL,
                stdout=log, stderr=log, env=clean_environment() | (variables or {}))

    def start(self, *arguments, **options):
        self.launch(*arguments, **options)
        self.wait_for("stripestore serves")
        wait_until((self.dir / "env").exists, "env to be written")
        return self

    def wait_for(self, text):
        def has_said():
            assert self.process.poll() is None, self.log
            return text in self.log

        wait_until(has_said, f"the server to say '{text}'")

    def refuse(self, *arguments, variables=None):
        """The message of a start that must fail."""
        result = storectl(*self.command(*arguments), env=clean_environment() | (variables or {}),
                          expect=None, timeout=60)
        assert result.returncode != 0
        return result.stderr

    def stop(self):
        self.process.terminate()
        assert self.process.wait(timeout=120) == 0, self.log
        assert "Sanitizer" not in self.log, self.log

    def kill(self):
        """Returns when its daemons have died too."""
        daemons = self.daemons()
        self.process.send_signal(signal.SIGKILL)
        self.process.wait()
        for pid in daemons.values():
            with contextlib.suppress(ChildProcessError):
                os.waitpid(pid, 0)

    def close(self):
        if self.process and self.process.poll() is None:
            self.stop()

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    @property
    def variables(self):
        words = shlex.split((self.dir / "env").read_text(), comments=True)
        return dict(word.split("=", 1) for word in words if "=" in word)

    def daemons(self):
        """The ids of its children, by program."""
        pid = self.process.pid
        found = {}
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            try:
                found[Path(f"/proc/{child}/exe").readlink().name] = int(child)
            except OSError:
                continue
        return found

    def storectl(self, *arguments, **options):
        return storectl(*arguments, env=clean_environment() | self.variables, **options)

    def json(self, *arguments):
        return json.loads(self.storectl(*arguments, "--json").stdout)

    def disks(self, count, first=1):
        """Paths beside DIR."""
        return [self.dir.parent / f"{self.dir.name}-disk{first + i}" for i in range(count)]

    @property
    def key(self):
        variables = self.variables
        return Key(variables["AWS_ACCESS_KEY_ID"], variables["AWS_SECRET_ACCESS_KEY"])

    def client(self):
        return s3_client(self.variables["AWS_ENDPOINT_URL"], self.key, None)
