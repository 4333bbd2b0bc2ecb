"""Drives real clusters for the end-to-end tests. The fixtures are in ../conftest.py."""

from .clients import Key, Response, expect_error, send_request
from .cluster import Cluster
from .load import Load
from .processes import BIN, ROOT, clean_environment, run, storectl
from .support import GIB, KIB, MIB, disk_usage, random_bytes, unique_name, wait_until

__all__ = [
    "BIN", "GIB", "KIB", "MIB", "ROOT", "Cluster", "Key", "Load", "Response", "clean_environment",
    "disk_usage", "expect_error", "random_bytes", "run", "send_request", "storectl",
    "unique_name", "wait_until",
]
