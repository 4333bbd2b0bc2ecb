"""Fixtures that start real clusters, stop them whatever happens, and check how they ended."""

import contextlib
import gc
import os
import pathlib
import signal
import tempfile

import pytest

from harness import ROOT, postgres, processes
from harness.catalog_proxy import CatalogProxy
from harness.managed import LIVE_CLUSTERS, managed_cluster
from harness.server import Server
from harness.skips import Skips
from harness.volumes import volume_servers


def pytest_configure(config):
    config.pluginmanager.register(Skips(ROOT / "tests/skips.txt"), "skips")
    processes.adopt_orphans()
    gc.set_threshold(50_000)  # boto3 makes many objects, and collecting after each 700 is slow
    # A SIGTERM from a CI time limit unwinds the fixtures, as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # A shell's background job ignores SIGINT, and so would the programs that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item, call):
    report = (yield).get_result()
    if report.failed:
        for live in LIVE_CLUSTERS:
            report.sections.append((f"daemon logs of {live.dir}", live.log_tails()))


@pytest.fixture
def make_cluster():
    """make_cluster(layout="rs:8+4", nodes_per_zone=4, settings={"collect.grace": "0s"}).

    Any option of `storectl dev up` is a keyword. With start=False, call up() yourself.
    """
    with contextlib.ExitStack() as stack:
        def make(start=True, **options):
            made = stack.enter_context(managed_cluster(**options))
            if start:
                made.up()
            return made

        yield make


@pytest.fixture(scope="module")
def make_module_cluster():
    """As make_cluster, for one that the tests of a module share."""
    with contextlib.ExitStack() as stack:
        def make(**options):
            made = stack.enter_context(managed_cluster(**options))
            made.up()
            return made

        yield make


@pytest.fixture
def cluster(make_cluster):
    """A default cluster for this test alone: three zones of two nodes, rs:4+2."""
    return make_cluster()


@pytest.fixture(scope="session")
def session_cluster():
    with managed_cluster(gateways=2) as shared:
        shared.up()
        yield shared


@pytest.fixture
def shared_cluster(session_cluster):
    """A cluster with two gateways, for tests that break nothing and use names of their own."""
    yield session_cluster
    faults = session_cluster.take_faults()
    if faults:
        logs = session_cluster.log_tails()
        session_cluster.up()
        pytest.fail("\n".join([*faults, logs]), pytrace=False)


@pytest.fixture
def s3(shared_cluster):
    """A boto3 client of the shared cluster, with the admin key."""
    return shared_cluster.s3()


@pytest.fixture
def bucket(shared_cluster):
    """The name of a new, empty bucket in the shared cluster."""
    return shared_cluster.bucket()


@pytest.fixture
def make_server():
    """make_server("a").start(DISK, ..., "--zone", "z1"). Its DIR lies in a folder of the test's."""
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="stripestore-test-"))

        def make(name="server"):
            server = Server(pathlib.Path(scratch).resolve() / name)
            stack.callback(server.close)
            return server

        yield make


@pytest.fixture
def serve_volume():
    """serve_volume(cluster, "BUCKET/NAME", "--force") gives a VolumeServer that is ready."""
    with (tempfile.TemporaryDirectory(prefix="stripestore-test-") as scratch,
          volume_servers(pathlib.Path(scratch)) as serve):
        yield serve


@pytest.fixture(scope="session")
def postgres_admin_url():
    """Of the server that this run keeps its catalogs on, or else of a new one."""
    with contextlib.ExitStack() as stack:
        yield os.environ.get(postgres.VARIABLE) or stack.enter_context(postgres.Server()).url


@pytest.fixture
def catalog_proxy(postgres_admin_url):
    """A CatalogProxy in front of a new database."""
    url = postgres.create_database(postgres_admin_url)
    with CatalogProxy(url) as proxy:
        yield proxy
    postgres.drop_database(postgres_admin_url, url)


@pytest.fixture
def make_proxied_cluster(catalog_proxy):
    """As make_cluster, with the catalog behind `catalog_proxy`, which outlives the cluster."""
    with contextlib.ExitStack() as stack:
        def make(**options):
            made = stack.enter_context(managed_cluster(catalog=catalog_proxy.url, **options))
            made.up()
            return made

        yield make
