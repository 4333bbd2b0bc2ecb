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
    "common/crypto/": ("common/base/",),
    "common/net/": ("proto/", "common/base/", "common/crypto/"),
    "common/catalog/": ("proto/", "common/base/"),
    "common/stripe/": COMMON,
    "common/events/": ("proto/", "common/base/", "common/catalog/"),
    "storaged/": ("proto/", "common/base/", "common/codec/", "common/crypto/", "common/net/"),
    "gateway/": COMMON,
    "repaird/": COMMON,
    "volume/": ("common/base/", "common/codec/", "common/net/"),
    "storectl/": (*COMMON, "volume/"),
    "tests/": (*COMMON, "storaged/", "gateway/", "repaird/", "storectl/", "volume/"),
}

# The subfolders of each, lowest first; "." is the folder itself. A file may include from its own
# tier and from those before it.
TIERS = {
    "common/base/": (".", "config telemetry", "runtime"),
    "common/net/": (".", "pki tls kms s3", "multipath", "rpc"),
    "common/catalog/": ("engine", "sqlite postgres", "cluster", "data",
                        "names identity jobs journal feed", "replication", "."),
    "common/stripe/": ("placement cluster", ".", "health journal body"),
    "storaged/": ("io", "disk", "."),
    "gateway/": (". http", "auth body qos", "access access/policy s3/xml",
                 "s3 s3/api s3/sse s3/lifecycle s3/events s3/replication s3/website "
                 "console admin admin/health query",
                 "admin/api iam sts"),
    "repaird/": ("runtime", "monitor", "repair scrub space feed",
                 "space/collect space/move space/rewrite events replication", "."),
    "volume/": (".", "format", "map s3", "log", "nbdkit"),
    "storectl/": (". client", "site", "dev hosts",
                  "commands identity import plan recover server tree", "pod volume"),
}

# These join a program's tiers.
ABOVE_THE_TIERS = ("gateway/main.c", "gateway/trace.c", "gateway/trace.h")

# No two modules here include each other, however indirectly.
WITHOUT_CYCLES = "common/catalog/"

# They implement db.h, sets.h and driver.h, with the help of modules that use those.
IMPLEMENT_THE_ENGINE = {"common/catalog/engine/db.c", "common/catalog/engine/sets.c"}

# These take values and return values, so that their tests need no cluster.
DECISIONS = (
    "common/codec/*",
    "common/catalog/replication/rules.*",
    "common/events/*",
    "common/net/kms/vault_reply.*",
    "common/net/multipath/damping.*",
    "common/net/multipath/selector.*",
    "common/stripe/placement/*",
    "gateway/access/*",
    "gateway/auth/sig*",
    "gateway/qos/features.*",
    "gateway/qos/forest.*",
    "gateway/qos/ledger.*",
    "gateway/qos/model.*",
    "gateway/qos/rulebook.*",
    "gateway/query/parameters.*",
    "gateway/s3/conditions.*",
    "gateway/s3/events/configuration.*",
    "gateway/s3/lifecycle/rules*",
    "gateway/s3/pager.*",
    "gateway/s3/replication/rules_xml.*",
    "gateway/s3/website/rules.*",
    "gateway/s3/xml/*",
    "gateway/sts/jwt.*",
    "gateway/sts/ldap_filter.*",
    "repaird/feed/window.*",
    "repaird/monitor/disk_state.*",
    "repaird/repair/plan.*",
    "repaird/replication/wire.*",
    "repaird/runtime/pace.*",
    "repaird/runtime/throttle.*",
    "repaird/scrub/parity.*",
    "repaird/space/*_plan.*",
)

INCLUDE = re.compile(r'\s*#\s*include\s*(?:"(?P<ours>[^"]+)"|<(?P<system>[^>]+)>)')
EVENT_LOOP = re.compile(r"event2/|event\.h$|common/base/runtime/loop\.h$")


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


def tier_of(path: str, folder: str) -> int | None:
    subfolder = str(Path(path).parent.relative_to(folder))
    return next((number for number, tier in enumerate(TIERS.get(folder, (".",)))
                 if subfolder in tier.split()), None)


def route_back(module: str, start: str, seen: set[str]) -> list[str]:
    """The chain of modules by which this one includes `start`, or an empty list."""
    if module == start:
        return [module]
    if module.startswith(WITHOUT_CYCLES) and module not in seen:
        seen.add(module)
        files = {f"{module}.h", f"{module}.c"} - IMPLEMENT_THE_ENGINE
        for _, name, _ in (each for file in sorted(files) for each in includes(file)):
            if route := route_back(name.removesuffix(".h"), start, seen):
                return [module, *route]
    return []


def direction_complaint(path: str, name: str, folder: str) -> str | None:
    """Of an include from the file's own folder."""
    if folder == "tests/" or path in ABOVE_THE_TIERS or not name.endswith(".h"):
        return None
    if (tier_of(name, folder) or 0) > (tier_of(path, folder) or 0):
        return f'{Path(path).parent}/ lies below "{name}"; see TIERS in mk/includes.py'
    own, other = path[:-len(".h")], name[:-len(".h")]
    is_exempt = own == other or path in IMPLEMENT_THE_ENGINE
    if not is_exempt and (route := route_back(other, own, set())):
        return f"a cycle of includes: {' -> '.join([own, *route])}"
    return None


def complaints(path: str) -> Iterator[str]:
    folder = next((folder for folder in MAY_USE if path.startswith(folder)), None)
    if folder is None or (folder != "tests/" and tier_of(path, folder) is None):
        yield f"{path}: its folder has no place among the layers in mk/includes.py"
        return
    is_decision = any(fnmatch.fnmatch(path, pattern) for pattern in DECISIONS)

    for line, name, ours in includes(path):
        if ours or name.startswith(("proto/", *MAY_USE)):
            if ".." in name or "/" not in name:
                yield f'{path}:{line}: spell "{name}" from the root of the repository'
            elif not name.startswith((folder, *MAY_USE[folder])):
                yield f'{path}:{line}: {folder} may not include "{name}"'
            elif name.startswith(folder) and (wrong := direction_complaint(path, name, folder)):
                yield f"{path}:{line}: {wrong}"
        if is_decision and (route := route_to_event_loop(name, ours, set())):
            yield f"{path}:{line}: decisions use no event loop: {' -> '.join(route)}"
