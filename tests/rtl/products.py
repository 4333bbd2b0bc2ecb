"""Runs the tools, and keeps what they make until its inputs change."""

import contextlib
import fcntl
import hashlib
import os
import pathlib
import shutil
import subprocess

from designs import ROOT

BUILD = pathlib.Path(os.environ.get("STRIPESTORE_RTL", ROOT / "build/rtl"))


def attempt(*command, **options):
    """The finished process, with both of its outputs in `stdout`."""
    return subprocess.run([str(word) for word in command], stdin=subprocess.DEVNULL, text=True,
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)


def run(*command, **options):
    result = attempt(*command, **options)
    if result.returncode != 0:
        raise AssertionError(f"{' '.join(result.args)} failed:\n{result.stdout[-4000:]}")
    return result.stdout


def yosys_reading(top, parameters, sources):
    """The commands that elaborate a module."""
    changes = "".join(f" -chparam {name} {value}" for name, value in parameters.items())
    return (f"read_verilog -sv -defer {' '.join(map(str, sources))}; "
            f"hierarchy -check -top {top}{changes}")


def product(name, files, recipe, make):
    """The folder that make(folder) has filled, now or when `files` and `recipe` were the same."""
    digest = hashlib.sha256(repr(recipe).encode())
    for file in files:
        digest.update(pathlib.Path(file).read_bytes())
    folder = BUILD / name
    stamp = folder / "inputs.sha256"

    folder.parent.mkdir(parents=True, exist_ok=True)
    with open(f"{folder}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with contextlib.suppress(FileNotFoundError):
            if stamp.read_text() == digest.hexdigest():
                return folder
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        make(folder)
        stamp.write_text(digest.hexdigest())
    return folder
