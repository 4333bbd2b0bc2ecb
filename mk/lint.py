"""Runs each linter over the files of its kind: those named, or all of the project's."""

import argparse
import os
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import includes

SKIPPED_AT_ROOT = {".git", "build", "cluster"}
SKIPPED_ANYWHERE = {"node_modules", "__pycache__"}
INTERPRETERS = {"shell": rb"#!.*\b(ba)?sh\b", "python": rb"#!.*\bpython"}
SUFFIXES = {".c": "c", ".cpp": "c++", ".h": "header", ".py": "python", ".sh": "shell",
            ".sv": "systemverilog"}
TIDY_NOISE = re.compile(r"^\d+ warnings? generated\.\n", re.MULTILINE)


def files_under(top: str) -> list[str]:
    found = []
    for folder, subfolders, names in os.walk(top):
        skipped = SKIPPED_ANYWHERE | (SKIPPED_AT_ROOT if folder == "." else set())
        subfolders[:] = [name for name in subfolders if name not in skipped]
        found += [os.path.join(folder, name) for name in names]
    return found


def kind_of(path: str) -> str:
    if Path(path).suffix in SUFFIXES:
        return SUFFIXES[Path(path).suffix]
    if not Path(path).is_file():
        return ""
    with open(path, "rb") as file:
        first_line = file.readline(200)
    return next((kind for kind, line in INTERPRETERS.items() if re.match(line, first_line)), "")


def verilator_commands(paths: list[str]) -> list[list[str]]:
    """A file under rtl/ bears on those that use it, so any of them has every module checked."""
    if not any(path.startswith("rtl/") for path in paths):
        return []
    return [["verilator", "--lint-only", "-Wall", "-F", "rtl/files.f", "--top-module", path.stem]
            for path in sorted(Path("rtl").rglob("*.sv")) if not path.stem.endswith("_pkg")]


def commands(files: dict[str, list[str]], flags: dict[str, list[str]]) -> list[list[str]]:
    typed = [path for path in files["python"] if not path.startswith("tests/")]
    formatted = files["c"] + files["c++"] + files["header"]
    whole_lists = [
        (["clang-format", "--dry-run", "--Werror"], formatted),
        (["shellcheck", "--external-sources"], files["shell"]),
        ([sys.executable, "-m", "flake8"], files["python"]),
        ([sys.executable, "-m", "mypy", "--strict", "--scripts-are-modules",
          "--no-error-summary", "--cache-dir=build/mypy"], typed),
    ]
    return [tool + paths for tool, paths in whole_lists if paths] + [
        ["clang-tidy", "--quiet", path, "--", *flags[kind]]
        for kind in flags for path in files[kind]
    ] + verilator_commands(files["systemverilog"])


def passes(command: list[str]) -> bool:
    result = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
                            errors="replace")
    if result.returncode != 0:
        print(TIDY_NOISE.sub("", result.stdout) or f"{command[0]} failed\n", end="", flush=True)
    return result.returncode == 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--compiler-flags", default="")
    parser.add_argument("--cxx-flags", default="")
    parser.add_argument("paths", nargs="*", default=["."], help="files or folders")
    arguments = parser.parse_args()

    files: dict[str, list[str]] = {kind: [] for kind in SUFFIXES.values()}
    for named in arguments.paths:
        if not os.path.exists(named):
            parser.error(f"{named} does not exist")
        for path in sorted(files_under(named)) if os.path.isdir(named) else [named]:
            if kind := kind_of(path):
                files[kind].append(os.path.relpath(path))

    failures = 0
    for path in files["c"] + files["header"]:
        for complaint in includes.complaints(path):
            print(complaint, flush=True)
            failures += 1
    flags = {"c": shlex.split(arguments.compiler_flags), "c++": shlex.split(arguments.cxx_flags)}
    with ThreadPoolExecutor(arguments.jobs) as pool:
        results = pool.map(passes, commands(files, flags))
        failures += list(results).count(False)

    count = sum(len(paths) for paths in files.values())
    print(f"lint: {count} files, " + (f"{failures} checks failed" if failures else "clean"))
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
