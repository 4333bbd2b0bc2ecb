"""Clusters in scratch folders, which are stopped and removed whatever happens."""

import contextlib
import pathlib
import shutil
import tempfile

from .cluster import Cluster

LIVE_CLUSTERS = []


@contextlib.contextmanager
def managed_cluster(**options):
    scratch = pathlib.Path(tempfile.mkdtemp(prefix="stripestore-test-"))
    managed = Cluster(scratch / "cluster", **options)
    LIVE_CLUSTERS.append(managed)
    try:
        yield managed
    finally:
        LIVE_CLUSTERS.remove(managed)
        try:
            managed.close()
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
