"""The manual builds as a site, which has every public name, setting and option."""

import html
import importlib
import inspect
import json
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import get_args

import pytest
import typer

import bilevel
import rl_tasks
from rl_tasks.experiment import TrainingConfig
from solvers.inner.optimizers import ALL_OPTIMIZERS

ROOT = Path(__file__).parents[1]
SCRIPTS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["scripts"]
MAIN_SETTINGS = runpy.run_path(str(ROOT / "docs/hooks/main_settings.py"))["MAIN_SETTINGS"]
RUN_TABLE = bilevel.Config.model_fields["run"].annotation
TUNE_TABLE, _ = get_args(bilevel.Config.model_fields["tune"].annotation)

# A contributor might add this page and this solver, and should not have to list them anywhere.
NEW_PAGE = "# Novelty\n\nSee [the configs](../configs) and [a solver](reference/solvers.md#cg).\n"
BUILD_WITH_ADDITIONS = '''
import bilevel, mkdocs.__main__

@bilevel.register_solver
class Novel(bilevel.LinearSolver):
    """A new solver."""

    name: str = "novel"
    patience: int = 7
    """Either this | or that."""

mkdocs.__main__.cli(["build", "--strict"])
'''


def litter(folder, names):
    outputs = {"out", "runs", "build", "dist", "venv"} if Path(folder) == ROOT else set()
    return [name for name in names if name in outputs or name.startswith((".", "__pycache__"))]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    clone = tmp_path_factory.mktemp("site") / "clone"
    shutil.copytree(ROOT, clone, ignore=litter)
    (clone / "docs/novelty.md").write_text(NEW_PAGE)
    index = clone / "docs/reference/bilevel.md"
    index.write_text(index.read_text().replace("- `bilevel.solve`\n", ""))
    (clone / "build.py").write_text(BUILD_WITH_ADDITIONS)
    built = subprocess.run([sys.executable, "build.py"], cwd=clone, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return clone / "out/site"


def read(site, page):
    return html.unescape((site / f"{page}.html").read_text(encoding="utf-8"))


def anchors(site, page):
    return set(re.findall(r' id="([^"]+)"', read(site, page)))


def meanings(site, page):
    """Map the anchor of each row of settings to the row's last cell."""
    rows = re.findall(r'<tr>\s*<td><code id="([^"]+)">(.*?)</tr>', read(site, page), re.DOTALL)
    return {anchor: re.findall(r"<td>(.*?)</td>", cells)[-1] for anchor, cells in rows}


@pytest.mark.parametrize("package", [bilevel, rl_tasks], ids=lambda package: package.__name__)
def test_every_public_name_and_member_has_an_entry(site, package):
    wanted = {f"{package.__name__}.{name}" for name in package.__all__}
    for name in package.__all__:
        found = getattr(package, name)
        if isinstance(found, type) and not issubclass(found, bilevel.Settings):
            members = [*vars(found), *inspect.get_annotations(found)]
            wanted |= {f"{package.__name__}.{name}.{key}" for key in members if key[0] != "_"}
    internal = {"bilevel.Curvature.keep", "bilevel.Curvature.undamped_and_mixed"}
    assert wanted - anchors(site, f"reference/{package.__name__}") == wanted & internal


@pytest.mark.parametrize(
    ("page", "classes"),
    [
        ("solvers", bilevel.registered_solvers()),
        ("optimisers", ALL_OPTIMIZERS),
        ("rl_tasks", {"rl_tasks.TrainingSettings": rl_tasks.TrainingSettings}),
        ("config", {"bilevel": bilevel.Config, "barfi": TrainingConfig}),
        ("config", {"both.run": RUN_TABLE, "both.tune": TUNE_TABLE}),
    ],
)
def test_every_setting_is_explained(site, page, classes):
    found = meanings(site, f"reference/{page}")
    unexplained = [
        f"{name}.{key}"
        for name, kind in classes.items()
        for key in kind.model_fields.keys() - {"name"}
        if not found.get(f"{name}.{key}", found.get(f"both.{key}"))
    ]
    assert unexplained == []


def test_the_main_settings_exist_and_are_the_only_ones_not_folded_away(site):
    pages = "".join(
        read(site, f"reference/{page}") for page in ("solvers", "optimisers", "config", "rl_tasks")
    )
    unfolded = re.sub(r"<details.*?</details>", "", pages, flags=re.DOTALL)
    for table, names in MAIN_SETTINGS.items():
        assert re.findall(rf'<td><code id="{table}\.([^"]+)"', unfolded) == list(names)


@pytest.mark.parametrize("name", SCRIPTS)
def test_every_verb_has_every_option(site, name):
    app = importlib.import_module(SCRIPTS[name].partition(":")[0]).app
    sections = dict(
        re.findall(r'<h3 id="(.+?)"(.*?)(?=<h3|$)', read(site, "reference/commands"), re.S)
    )
    for subcommand, command in typer.main.get_command(app).commands.items():
        listed = re.findall(r"<tr>\s*<td><code>([-\w]+)", sections[f"{name}-{subcommand}"])
        assert listed == [
            p.opts[0] if p.opts[0].startswith("-") else p.metavar or p.name.upper()
            for p in command.params
        ]


def test_a_new_solver_page_or_name_needs_no_entry_anywhere(site):
    assert meanings(site, "reference/solvers")["novel.patience"] == "Either this | or that."
    assert 'href="novelty.html"' in read(site, "tutorial")
    assert 'id="bilevel.solve"' in read(site, "reference/bilevel").partition('id="other-names"')[2]


def test_links_out_of_the_manual_lead_to_copies_of_the_files(site):
    assert 'href="files/configs.html"' in read(site, "novelty")
    assert 'href="configs/ridge.py.html"' in read(site, "files/configs")
    assert "make_problem" in read(site, "files/configs/ridge.py")


def test_the_navigation_starts_with_the_tutorial(site):
    links = re.findall(r'<a href="([^"]+)" class="md-nav__link', read(site, "index"))
    assert links[0] == "tutorial.html"


def test_the_search_covers_the_reference_and_not_the_copied_files(site):
    index = json.loads((site / "search/search_index.json").read_text(encoding="utf-8"))
    places = {entry["location"] for entry in index["docs"]}
    assert {"reference/bilevel.html#bilevel.Trainer", "reference/solvers.html#cg"} <= places
    assert not [place for place in places if place.startswith("files/")]


def test_no_page_loads_anything_from_the_network(site):
    remote = re.compile(r'<(?:script|link|img|iframe)\b[^>]*(?:src|href)="(?:https?:)?//')
    assert [page for page in site.rglob("*.html") if remote.search(page.read_text("utf-8"))] == []
