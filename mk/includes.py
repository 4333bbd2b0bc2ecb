"""Checks that includes point down the layers, and that decisions stay clear of the event loop."""

import fnmatch
import functools
import re
from collections.abc import Iterator
from pathlib import Path

COMMON = ("proto/", "common/")

# What each folder may include besides its own files.
MAY_USE = {
    "common/base/": (),
    "common/codec/": ("common/base/",),
    "common/net/": ("proto/", "common/base/"),
    "common/catalog/": ("proto/", "common/base/"),
    "common/stripe/": COMMON,
    "storaged/": ("proto/", "common/base/", "common/codec/", "common/net/"),
    "gateway/": COMMON,
    "repaird/": COMMON,
    "storectl/": COMMON,
    "tests/": (*COMMON, "storaged/", "gateway/", "repaird/", "storectl/"),
}

# These take values and return values, so that their tests need no cluster.
DECISIONS = (
    "common/codec/*",
    "common/net/damping.*",
    "common/net/selector.*",
    "common/stripe/placement*",
    "gateway/access/*",
    "gateway/auth/sig*",
    "gateway/qos/forest.*",
    "gateway/qos/model.*",
    "gateway/qos/rulebook.*",
    "gateway/qos/signature.*",
    "gateway/s3/conditions.*",
    "gateway/s3/pager.*",
    "gateway/s3/rules*",
    "gateway/s3/xml*",
    "repaird/repair_plan.*",
    "repaird/scrub_parity.*",
    "repaird/throttle.*",
    "repaird/verdict.*",
    "repaird/space/*_plan.*",
)

INCLUDE = re.compile(r'\s*#\s*include\s*(?:"(?P<ours>[^"]+)"|<(?P<system>[^>]+)>)')
EVENT_LOOP = re.compile(r"event2/|event\.h$|common/base/loop\.h$")


@functools.cache
def includes(path: str) -> list[tuple[int, str, bool]]:
    """The line, the name, and whether it is the project's, for each include of a file."""
    lines = Path(path).read_text().splitlines() if Path(path).is_file() else []
    matches = ((number, INCLUDE.match(line)) for number, line in enumerate(lines, 1))
    return [(number, match["ours"] or match["system"], bool(match["ours"]))
            for number, match in matches if match]


def route_to_event_loop(name: str, ours: bool, seen: set[str]) -> list[str]:
    """The chain of includes from this header to the event loop, or an empty list."""
    if EVENT_LOOP.match(name):
        return [name]
    if ours and name not in seen:
        seen.add(name)
        for _, inner, inner_is_ours in includes(name):
            if route := route_to_event_loop(inner, inner_is_ours, seen):
                return [name, *route]
    return []


def complaints(path: str) -> Iterator[str]:
    folder = next((folder for folder in MAY_USE if path.startswith(folder)), None)
    if folder is None:
        yield f"{path}: its folder has no place among the layers in mk/includes.py"
        return
    is_decision = any(fnmatch.fnmatch(path, pattern) for pattern in DECISIONS)

    for line, name, ours in includes(path):
        if ours or name.startswith(("proto/", *MAY_USE)):
            if ".." in name or "/" not in name:
                yield f'{path}:{line}: spell "{name}" from the root of the repository'
            elif not name.startswith((folder, *MAY_USE[folder])):
                yield f'{path}:{line}: {folder} may not include "{name}"'
        if is_decision and (route := route_to_event_loop(name, ours, set())):
            yield f"{path}:{line}: decisions use no event loop: {' -> '.join(route)}"
