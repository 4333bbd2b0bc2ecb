"""The pages that describe the source name only what is there."""

import re

import pytest

from harness import ROOT

SOURCE = ("proto", "common", "gateway", "storaged", "repaird", "storectl", "volume", "tests")
PAGES = [ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/internals/*.md"))]


def quoted(page):
    prose = re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)
    return re.findall(r"`([^`]+)`", prose)


def test_each_function_of_the_tour_is_in_the_file_named_before_it():
    file, named = None, []
    for name in quoted(ROOT / "docs/internals/tour.md"):
        if name.endswith(".c"):
            file = name
        elif name.endswith("()"):
            named.append((file, name.removesuffix("()")))

    def defines(file, function):
        return re.search(rf"^(\w[\w *]*[ *])?{function}\([^;{{]*\)\n{{$", (ROOT / file).read_text(),
                         re.MULTILINE)

    assert named and not [each for each in named if not defines(*each)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_path_exists(page):
    pattern = rf"({'|'.join(SOURCE)}|docs|mk|deploy)/[a-z0-9_./-]*"
    assert not [name for name in quoted(page)
                if re.fullmatch(pattern, name) and not (ROOT / name).exists()]


def test_the_architecture_has_a_line_for_each_folder():
    page = (ROOT / "docs/internals/architecture.md").read_text()
    listed = set(re.findall(r"^\| `(\S+)/` \|", page, re.MULTILINE))
    folders = {str(file.parent.relative_to(ROOT)) for top in SOURCE
               for file in (ROOT / top).rglob("*") if file.suffix in (".c", ".py")}
    mirrors = {folder for folder in folders if folder.startswith("tests/unit/")}
    assert not {folder for folder in folders - mirrors - listed if "node_modules" not in folder}
