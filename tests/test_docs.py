"""The manual's examples run, its links lead somewhere, and its guide stays short.

A page's fenced blocks are taken in order. One of `python` is executed, and so is each line of one
of `sh`. A block that follows a file's name, as in "`sites.csv`:", is saved as that file.
"""

import re
import shlex
from pathlib import Path

import pytest
from commands import command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GUIDE = sorted((ROOT / "docs" / "guide").glob("*.md"))
MOST_WORDS = 4000

BLOCK = re.compile(r"(?:`([\w.-]+\.\w+)`:\n\n)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
LINK = re.compile(r'(?:\]\(|src=")(?!http)([^)#"]*)#?([^)"]*)')


def name(page):
    return str(page.relative_to(ROOT))


def has_examples(page):
    return any(language in ("python", "sh") for _, language, _ in BLOCK.findall(page.read_text()))


def starts_ranks(page):
    return re.search(r"^mpirun ", page.read_text(), re.MULTILINE) is not None


def run_line(line):
    words, ranks = shlex.split(line, comments=True), 1
    if words[:2] == ["mpirun", "-n"]:
        words, ranks = words[3:], int(words[2])
    assert words[0] == "liftedfem", line
    done = command(*words[1:], ranks=ranks)
    assert done.returncode == 0, f"{line}\n{done.stderr}"


def follow(page):
    """Do as the page says, in the current folder."""
    names = {}
    for file, language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                run_line(line)
        elif file:
            Path(file).write_text(text)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if has_examples(page) and not starts_ranks(page)], ids=name
)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(page)


@pytest.mark.usefixtures("mpirun")
@pytest.mark.parametrize("page", list(filter(starts_ranks, PAGES)), ids=name)
def test_the_examples_of_a_page_run_under_mpirun(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(page)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files_and_headings(page):
    for path, heading in LINK.findall(page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
            assert heading in anchors, f"{path}#{heading}"


def test_the_readme_leads_to_every_page():
    linked = {ROOT / path for path, _ in LINK.findall(PAGES[0].read_text())}
    assert set(PAGES[1:]) <= linked


def test_the_guide_stays_short():
    assert 0 < sum(len(page.read_text().split()) for page in GUIDE) <= MOST_WORDS
