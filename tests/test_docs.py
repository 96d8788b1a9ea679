"""The manual's links lead somewhere, and the README's pools file is valid."""

import re
from pathlib import Path

import pytest

from commonpool import _config as config
from commonpool_broker.ledger import ledger
from commonpool_broker.permits.quotas import allotment

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text("utf-8")
PAGES = sorted(ROOT.glob("docs/**/*.md"))


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def is_source(path):
    """Whether a file is ours, and not left by a build or a tool, which may be out of date."""
    left = r"\..*|__pycache__|build|dist|node_modules|.*\.egg-info"
    return not any(re.fullmatch(left, part) for part in path.relative_to(ROOT).parts)


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    assert [page for page in PAGES if f"({page.relative_to(ROOT)})" not in README] == []


def test_every_page_is_a_guide_a_reference_or_about_internals():
    folders = {str(page.parent.relative_to(ROOT)) for page in PAGES}
    assert folders == {"docs/guides", "docs/reference", "docs/internals"}


@pytest.mark.parametrize(
    "folder",
    ["benchmarks", "broker", "client_sdk", "deploy", "docs", "examples", "helm", "proto", "tools"],
)
def test_every_page_that_a_file_mentions_exists(folder):
    """Error messages, comments and alerts send people to pages by their paths."""
    files = [path for path in (ROOT / folder).rglob("*") if path.is_file() and is_source(path)]
    assert files
    for path in files:
        text = path.read_text("utf-8", errors="replace")
        for name, anchor in re.findall(r"\b(docs/[\w/-]+\.md)(?:#([\w-]+))?", text):
            assert (ROOT / name).exists(), f"{path} mentions {name}"
            assert not anchor or anchor in anchors(ROOT / name), f"{path} mentions {name}#{anchor}"


def test_the_readme_s_pools_file_is_valid():
    [text] = re.findall(r"```yaml\n(.*?)```", README, re.DOTALL)
    assert config.parse(text.encode(), "README.md")["openai"].tenants["checkout"].weight == 3


@pytest.mark.parametrize("page", ["guides/envoy", "reference/rules"])
def test_the_pools_with_rules_are_valid(page):
    [text] = re.findall(
        r"```yaml\n(.*?)```", (ROOT / f"docs/{page}.md").read_text("utf-8"), re.DOTALL
    )
    assert config.parse(text.encode(), page)["api"].descriptors


@pytest.mark.parametrize(
    ("module", "name"), [(ledger, "reference/guarantees"), (allotment, "guides/quotas")]
)
def test_the_code_and_its_page_number_the_same_rules(module, name):
    page = (ROOT / f"docs/{name}.md").read_text("utf-8")
    rules = re.findall(r"^(\d)\. (.*)", module.__doc__, re.MULTILINE)
    assert rules
    assert re.findall(r"^(\d)\. \*\*(.*)\*\*", page, re.MULTILINE) == rules


def test_the_algorithms_page_links_each_of_the_paper_s_functions_where_it_is():
    page = ROOT / "docs/internals/algorithms.md"
    links = re.findall(r"\[`(algorithm_(\d)\w+)`\]\((.*?)\)", prose(page))
    assert [number for _, number, _ in links] == list("1234")
    for name, _, path in links:
        assert f"def {name}(" in (page.parent / path).read_text("utf-8")


def test_each_step_of_a_call_on_the_reserve_s_page_is_where_its_link_says():
    page = ROOT / "docs/internals/reserve.md"
    steps = re.findall(r"\[`(\w+)\.(\w+)`\]\((.*?)\)(.*)", prose(page))
    assert len(steps) > 10
    for owner, method, path, words in steps:
        source = (page.parent / path).read_text("utf-8").partition(f"class {owner}")[2]
        for name in (method, *re.findall(r"`(_\w+)`", words)):
            assert f"def {name}(" in source


@pytest.mark.parametrize("package", ["broker/commonpool_broker", "client_sdk/commonpool"])
def test_the_architecture_page_names_every_folder(package):
    page = prose(ROOT / "docs/internals/architecture.md")
    folders = [path.parent.name for path in (ROOT / package).glob("*/__init__.py")]
    assert [name for name in folders if f"`{name}/`" not in page] == []
