"""What points into the manual from outside it is right. mkdocs checks the links within the manual."""

import re

import pytest
import yaml
from helpers import ROOT

import chordnet

LINK = re.compile(r"\]\((?!https?:)(.+?)\)")


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def linked_text(link):
    """The file that a link names or, if it has an anchor, the text from that heading to the next."""
    path, _, anchor = link.partition("#")
    if not anchor:
        return read(path)

    sections = {}
    for section in re.split(r"^#+ ", read(path), flags=re.MULTILINE):
        heading = section.partition("\n")[0]
        sections[re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")] = section
    return sections[anchor]


@pytest.mark.parametrize("page", ["README.md", "CONTRIBUTING.md"])
def test_links_lead_somewhere(page):
    links = LINK.findall(read(page))
    assert links
    for link in links:
        assert linked_text(link)


def test_the_figures_in_the_readme_are_those_of_the_results():
    rows = [line for line in read("README.md").splitlines() if line.startswith("|") and "%" in line]
    assert rows
    for row in rows:
        [link] = LINK.findall(row)
        for figure in re.findall(r"([\d.]+)%", row):
            assert f"| {figure} |" in linked_text(link), row


def test_pages_that_the_code_names_exist():
    sources = [*ROOT.glob("chordnet/**/*.py"), *ROOT.glob("scripts/**/*.py"), *ROOT.glob("configs/**/*.yaml")]
    pages = {page for source in sources for page in re.findall(r"docs/[\w/-]+\.md", read(source))}
    assert pages
    assert [page for page in pages if not (ROOT / page).exists()] == []


def test_the_citation_names_this_version():
    assert yaml.safe_load(read("CITATION.cff"))["version"] == chordnet.__version__
