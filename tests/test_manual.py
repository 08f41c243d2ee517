"""Every Python block of the manual runs."""

import re
import runpy
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import xalloc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_page_runs_without_warnings(page, folder):
    (folder / "page.py").write_text(script := "\n".join(blocks(page)), encoding="utf-8")
    if "__main__" in script:  # it starts processes, which import the script
        done = subprocess.run([sys.executable, "page.py"], capture_output=True, text=True)
        assert done.returncode == 0 and "AccuracyWarning" not in done.stderr, done.stderr
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xalloc.AccuracyWarning)
        runpy.run_path("page.py")
    assert [each.message for each in caught if each.category is xalloc.AccuracyWarning] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
            if anchor:
                assert (
                    f"# {anchor.replace('-', ' ')}\n"
                    in (page.parent / target).read_text(encoding="utf-8").lower()
                )


def test_reference_is_current():
    expected = runpy.run_path(str(ROOT / "docs" / "build_reference.py"))["text"]()
    assert (ROOT / "docs" / "reference.md").read_text(encoding="utf-8") == expected
