"""The manual lists all that the code offers, and builds as a site that stands alone."""

import inspect
import re
import subprocess
import sys
from pathlib import Path
from pkgutil import resolve_name

import pytest

import posl
from posl_models.learners.historical.base import KINDS as HISTORICAL
from posl_models.learners.individual.library import KINDS as INDIVIDUAL
from posl_schemas import settings
from posl_schemas.signals import Signal

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"

# The page and the heading under which each table of the settings has its rows.
PLACES = {
    settings.Settings: ("settings.md", ""),
    settings.EpisodeSettings: ("settings.md", "`[episodes]`"),
    settings.TrainerSettings: ("settings.md", "`[trainer]`"),
    settings.KafkaSettings: ("settings.md", "`[kafka]`"),
    settings.RiskSettings: ("method.md", "`[risk]`"),
    settings.EnsembleSettings: ("method.md", "`[ensembles]`"),
    settings.FoldSettings: ("cross-validation.md", "The trainer's folds"),
    Signal: ("signals.md", "Kinds of signal"),
}


def names_in(page, heading=""):
    """The names that start a span of code, as in `name`, `[name]` and `name = 1`."""
    text = (DOCS / page).read_text()
    if heading:
        text = text.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return set(re.findall(r"`\[?(\w+)(?:\]?`| =)", text))


def test_every_table_of_the_settings_has_a_place():
    assert set(settings.Section.__subclasses__()) <= PLACES.keys()


@pytest.mark.parametrize("table", PLACES, ids=lambda table: table.__name__)
def test_every_setting_is_listed(table):
    page, heading = PLACES[table]
    listed = names_in(page, heading)
    if table is settings.Settings:  # A key of `[trainer]` must not stand in for one of the same name at the top.
        tables = re.findall(r"`\[(\w+)\]`", (DOCS / page).read_text())
        listed = names_in(page, "What is forecast") | set(tables)
    assert set(table.__struct_fields__) - listed == set()


@pytest.mark.parametrize(
    ("kinds", "heading"), [(INDIVIDUAL, "Individual learners"), (HISTORICAL, "Historical learners")]
)
def test_every_kind_of_learner_is_listed_with_its_options(kinds, heading):
    parameters = [each for path in kinds.values() for each in inspect.signature(resolve_name(path)).parameters.values()]
    options = {each.name for each in parameters if each.kind is not each.VAR_KEYWORD}
    assert {*kinds, *options} - names_in("learners.md", heading) == set()


def test_the_reference_has_every_public_name():
    assert sorted(re.findall(r"::: posl\.(\w+)", (DOCS / "reference.md").read_text())) == sorted(posl.__all__)


def test_the_index_lists_every_page_in_the_order_of_the_site():
    navigation = re.findall(r": ([\w-]+\.md)", (ROOT / "mkdocs.yml").read_text())
    assert ["index.md", *re.findall(r"(?m)^- \[.*?\]\((.*?)\)", (DOCS / "index.md").read_text())] == navigation
    assert sorted(navigation) == sorted(page.name for page in DOCS.glob("*.md"))


def test_each_hazard_names_a_test_that_exists():
    rows = re.findall(r"(?m)^\| (?!Hazard).*\| (.*) \|$", (DOCS / "hazards.md").read_text())
    assert rows
    for row in rows:
        file, name = re.findall("`(.*?)`", row)
        assert re.search(rf"def test_\w*{name}", (ROOT / "tests" / file).read_text()), row


def test_the_readme_s_links_lead_somewhere():
    links = re.findall(r"\]\(([^)#]+)#?([^)]*)\)", (ROOT / "README.md").read_text())
    assert links
    for path, anchor in links:
        assert (ROOT / path).exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", (ROOT / path).read_text())
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], path


@pytest.mark.slow
def test_the_site_builds_strictly_and_loads_nothing_from_other_hosts(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    assert "Fit a pooled model" in (tmp_path / "reference.html").read_text()
    elsewhere = re.compile(r"""(?:\bsrc=|<link[^>]*href=|url\(|@import\s*)["']?(?:https?:)?//""")
    files = [*tmp_path.rglob("*.html"), *tmp_path.rglob("*.css")]
    assert [file.name for file in files if elsewhere.search(file.read_text())] == []
