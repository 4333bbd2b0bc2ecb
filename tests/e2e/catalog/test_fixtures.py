"""The clusters in tests/fixtures/, which earlier versions stored."""

import contextlib
import shutil
import sqlite3
import tarfile

import pytest

from fixtures import archive, objects
from fixtures.kinds import KINDS
from fixtures.stage import Stage, own_network
from harness import ROOT, Cluster, postgres, storectl
from harness.paths import can_make_paths

# Tables whose rows last only while a daemon is at something, or until it tries again.
EMPTY_AT_REST = {
    "workers", "job_activity", "job_claims",  # of a running repaird
    "disk_walks", "sweeps",  # a search of the disks that is under way
    "hindrances", "stripes_aside",  # what a job has just failed at
    "pins", "target_tests",  # of a request in progress
    "last_commits",  # of a commit to PostgreSQL
}

# Tables that are newer than the newest archive. Name yours here; the next archive must fill it.
AWAITING_AN_ARCHIVE: set[str] = set()


def as_much_as(told, expected):
    """Without the fields that later versions have added to an answer."""
    if isinstance(told, dict) and isinstance(expected, dict):
        return {name: as_much_as(told[name], expected[name]) for name in expected if name in told}
    if isinstance(told, list) and isinstance(expected, list) and len(told) == len(expected):
        return list(map(as_much_as, told, expected))
    return told


def recover(cluster):
    shutil.rmtree(cluster.dir / "catalog")
    for cache in cluster.dir.glob("nodes/*/disk/*.index"):
        cache.unlink()
    storectl("recover", "--dev", cluster.dir, "--unencrypted")


@pytest.mark.parametrize("catalog", ["stored", "recovered",
                                     pytest.param("moved", marks=pytest.mark.long)])
@pytest.mark.parametrize("file", archive.ARCHIVES, ids=lambda file: file.name)
def test_a_stored_cluster_is_read_whole_and_recovered(file, catalog, tmp_path):
    if not can_make_paths():
        pytest.skip("a network namespace takes root")
    cluster = Cluster(tmp_path / "cluster", catalog=None)
    archive.unpack(file, cluster.dir)
    guest, expected = archive.read(cluster.dir, "answers.json")
    stored = {} if file == archive.ARCHIVES[0] else archive.read(cluster.dir, "kinds.json")

    with own_network(), Stage(cluster, tmp_path) as stage, contextlib.closing(cluster):
        kinds = {name: KINDS[name](stage, each["notes"]) for name, each in stored.items()}
        for kind in kinds.values():
            kind.prepare(disks_alone=catalog == "recovered")
        if catalog == "recovered":
            recover(cluster)
        elif catalog == "moved":
            url = postgres.create_database(stage.enter_context(postgres.Server()).url)
            storectl("catalog", "move", cluster.dir, url)
            cluster.options["catalog"] = url
        cluster.up()

        assert as_much_as(objects.answers(cluster, guest), expected) == expected
        for name, kind in kinds.items():
            assert as_much_as(kind.answers(), stored[name]["answers"]) == stored[name]["answers"]
        for kind in kinds.values():
            kind.use()
        if kinds:
            for job in ("repair", "compact"):
                cluster.storectl(job, "--wait")
        for kind in kinds.values():
            kind.check_finished()
        assert cluster.json("scrub", "--deep", "--wait")["counts"]["damaged"] == 0
        objects.put(cluster.s3(), "rich", "new", 100)


def tables(database):
    rows = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
    return {name for name, in rows}


def test_the_newest_archive_has_rows_in_every_table(tmp_path):
    with tarfile.open(archive.ARCHIVES[-1]) as opened:
        opened.extractall(tmp_path, [each for each in opened if each.name.startswith("./catalog/")])
    with (contextlib.closing(sqlite3.connect(tmp_path / "catalog/catalog.db")) as stored,
          contextlib.closing(sqlite3.connect(":memory:")) as current):
        for migration in sorted(ROOT.glob("common/catalog/schema/*.sql")):
            current.executescript(migration.read_text())
        assert tables(current) - tables(stored) == AWAITING_AN_ARCHIVE
        empty = {table for table in tables(stored)
                 if not stored.execute(f"SELECT 1 FROM {table}").fetchone()}
    assert empty - EMPTY_AT_REST == set()
