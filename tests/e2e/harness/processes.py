"""Runs programs, and learns how daemons ended."""

import ctypes
import os
import pathlib
import subprocess

ROOT = pathlib.Path(__file__).resolve().parents[3]
BIN = (ROOT / os.environ.get("STRIPESTORE_BIN", "build/bin")).resolve()

PR_SET_CHILD_SUBREAPER = 36
SANITIZER_EXIT = 86


def adopt_orphans():
    """Makes daemons our children once storectl exits, so that their exit status can be read."""
    if ctypes.CDLL(None, use_errno=True).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) != 0:
        raise OSError(ctypes.get_errno(), "cannot become a subreaper")


def exit_status(pid):
    """None while the child runs; then its exit code, or minus the signal that ended it."""
    ended, status = os.waitpid(pid, os.WNOHANG)
    return os.waitstatus_to_exitcode(status) if ended else None


def clean_environment():
    """This process's environment, without whatever could lead a client to another server."""
    environment = {
        name: value for name, value in os.environ.items()
        if not name.startswith(("AWS_", "STRIPESTORE_")) and not name.lower().endswith("_proxy")
    }
    environment.update(AWS_EC2_METADATA_DISABLED="true", AWS_CONFIG_FILE=os.devnull,
                       AWS_SHARED_CREDENTIALS_FILE=os.devnull, AWS_PAGER="")
    # A sanitizer's usual exit code is 1, which would pass for an expected failure.
    for name in ("ASAN_OPTIONS", "UBSAN_OPTIONS"):
        environment[name] = f"{environment.get(name, '')}:exitcode={SANITIZER_EXIT}"
    return environment


def run(*command, expect=0, env=None, text=True, timeout=300, **options):
    """subprocess.run() with the output captured. Fails unless the exit status is `expect`;
    with expect=None, any status will do."""
    command = [word if isinstance(word, bytes) else str(word) for word in command]
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    options.setdefault("stdout", subprocess.PIPE)
    options.setdefault("stderr", subprocess.PIPE)
    result = subprocess.run(command, env=clean_environment() if env is None else env, text=text,
                            errors="backslashreplace" if text else None, timeout=timeout,
                            **options)
    assert expect is None or result.returncode == expect, (
        f"{command} exited with {result.returncode}, not {expect}:\n"
        f"{(result.stdout or '')[-2000:]}\n{result.stderr}")
    return result


def storectl(*arguments, **options):
    """storectl with no cluster in its environment. The options are those of run()."""
    result = run(BIN / "storectl", *arguments, **options)
    assert result.returncode in (0, 1, 2), f"storectl crashed:\n{result.stderr}"
    return result
