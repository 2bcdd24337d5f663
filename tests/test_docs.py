"""The manual's code runs, and what it points to exists."""

import dataclasses
import inspect
import re
import shlex
import subprocess
from pathlib import Path

import polars_otb as otb
import pytest
from command import otb_command
from polars_otb._stored import ESTIMATORS

ROOT = Path(__file__).parents[1]
each_page = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)


def run_line(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "otb":
        otb_command(*arguments)
    elif program == "make":
        subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)
    else:
        # Installing would build the project again, so only its extra is checked.
        extra = re.fullmatch(r"\.\[(\w+)\]", arguments[1])[1]
        assert (program, arguments[0]) == ("pip", "install") and f"\n{extra} = [" in (
            ROOT / "pyproject.toml"
        ).read_text()


@each_page
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        assert language in ("python", "sh", "text")
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines() if language == "sh" else ():
            run_line(line)


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        headings = re.findall(
            r"^#+ (.*)", (page.parent / target if target else page).read_text(), re.MULTILINE
        )
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
        ]


def test_the_paper_s_table_names_real_files_and_tests():
    text = (ROOT / "docs/paper.md").read_text()
    tests = "".join(path.read_text() for path in ROOT.glob("tests/test_*.py"))
    assert [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in tests] == []
    assert [
        name
        for name in re.findall(r"`([\w/]+\.rs)`", text)
        if not (ROOT / "crates/otb-core/src" / name).exists()
    ] == []


def test_the_reference_names_the_whole_api():
    names = {*otb.__all__, *otb.plot.__all__} - {"__version__"}
    for cls in ESTIMATORS.values():
        names |= {field.name for field in dataclasses.fields(cls)}
        for verb, method in inspect.getmembers(cls, inspect.isfunction):
            names |= (
                set() if verb.startswith("_") else {verb, *inspect.signature(method).parameters} - {"self"}
            )
    for job in otb.batch.fit, otb.batch.predict, otb.batch.online:
        names |= set(inspect.signature(job).parameters)
    assert names - set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text())) == set()
