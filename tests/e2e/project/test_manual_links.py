"""The manual's links lead somewhere, its index is whole, and the files that it names exist."""

import re

import pytest

from harness import ROOT

INDEX = ROOT / "docs/README.md"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
SOURCE_FOLDERS = "common|deploy|docs|gateway|mk|proto|repaird|rtl|storaged|storectl|tests"

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def links(page):
    """(file, anchor) for each relative link and image."""
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page)))
    parts = [target.partition("#") for target in targets if not re.match(r"\w+:", target)]
    return [((page.parent / path).resolve() if path else page, anchor) for path, _, anchor in parts]


def anchors(page):
    """As GitHub spells them."""
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
            for heading in re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)}


def exists(path):
    """`path` may have wildcards and PLACEHOLDERS, or name a module without its `.c` or `.h`."""
    pattern = re.sub(r"[A-Z]{3,}", "*", path.rstrip("/"))
    return any(any(ROOT.glob(pattern + ending)) for ending in ["", ".[ch]"])


@each_page
def test_every_link_resolves(page):
    assert [f"{file}#{anchor}" for file, anchor in links(page)
            if not file.exists() or (anchor and anchor not in anchors(file))] == []


@each_page
def test_every_source_path_exists(page):
    spans = " ".join(re.findall(r"`([^`]*)`", prose(page)))
    paths = re.findall(rf"(?<!\S)(?:{SOURCE_FOLDERS})/[\w./*-]*", spans)
    assert [path for path in paths if not exists(path)] == []


def test_the_index_names_every_page():
    named = {file for file, _ in links(INDEX)}
    assert set(ROOT.glob("docs/**/*.md")) - named - {INDEX} == set()


@each_page
def test_no_example_would_call_aws(page):
    """Debian 12's AWS CLI does not read AWS_ENDPOINT_URL."""
    text = page.read_text().replace("\\\n", " ")
    if "aws() {" not in text:
        commands = re.findall(r"^ *aws .*", text, re.MULTILINE)
        assert [command for command in commands if "--endpoint-url" not in command] == []
