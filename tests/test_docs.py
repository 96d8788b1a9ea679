"""The manual's links lead somewhere, and the README's pools file is valid."""

import re
from pathlib import Path

import pytest

from commonpool_broker import config
from commonpool_broker.ledger import ledger
from commonpool_broker.permits.quotas import allotment

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text("utf-8")
PAGES = sorted(ROOT.glob("docs/*.md"))


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES if f"(docs/{page.name})" not in README] == []


def test_the_readme_s_pools_file_is_valid():
    [text] = re.findall(r"```yaml\n(.*?)```", README, re.DOTALL)
    assert config.parse(text.encode(), "README.md")["openai"].tenants["checkout"].weight == 3


@pytest.mark.parametrize(("module", "name"), [(ledger, "guarantees"), (allotment, "quotas")])
def test_the_code_and_its_page_number_the_same_rules(module, name):
    page = (ROOT / f"docs/{name}.md").read_text("utf-8")
    rules = re.findall(r"^(\d)\. (.*)", module.__doc__, re.MULTILINE)
    assert rules
    assert re.findall(r"^(\d)\. \*\*(.*)\*\*", page, re.MULTILINE) == rules


def test_the_algorithms_page_links_each_of_the_paper_s_functions_where_it_is():
    page = ROOT / "docs/algorithms.md"
    links = re.findall(r"\[`(algorithm_(\d)\w+)`\]\((.*?)\)", prose(page))
    assert [number for _, number, _ in links] == list("1234")
    for name, _, path in links:
        assert f"def {name}(" in (page.parent / path).read_text("utf-8")


@pytest.mark.parametrize("package", ["broker/commonpool_broker", "client_sdk/commonpool"])
def test_the_architecture_page_names_every_folder(package):
    page = prose(ROOT / "docs/architecture.md")
    folders = [path.parent.name for path in (ROOT / package).glob("*/__init__.py")]
    assert [name for name in folders if f"`{name}/`" not in page] == []
