"""One browser for all the tests of the console, and a tab for each."""

import contextlib

import pytest

from harness.browser import endpoints_of, open_browser, open_console


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    with open_browser(tmp_path_factory.mktemp("browser")) as driver:
        yield driver


@pytest.fixture
def console_of(browser, tmp_path):
    """console_of(cluster) is not signed in yet. It also takes a list of endpoints."""
    with contextlib.ExitStack() as stack:
        def open_tab(cluster):
            endpoints = cluster if isinstance(cluster, list) else endpoints_of(cluster)
            return stack.enter_context(open_console(browser, endpoints, tmp_path))

        yield open_tab


@pytest.fixture
def console(shared_cluster, console_of):
    """Signed in to the shared cluster with its admin key."""
    opened = console_of(shared_cluster)
    opened.enter(shared_cluster.key)
    return opened
