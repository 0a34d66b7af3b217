"""The manual's code runs, and its links lead somewhere."""

import ast
import re
import runpy
from pathlib import Path

import pytest

import bilevel
from solvers import registry

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")


def python_in(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    return "".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))


@pytest.fixture
def run(tmp_path):
    """Runs a page's code as the script that a reader would paste it into."""

    def run(page):
        script = tmp_path / "page.py"
        script.write_text(python_in(page), encoding="utf-8")
        return runpy.run_path(str(script))

    return run


def test_the_readme_example_is_short_and_finds_the_features_that_matter(run):
    assert len(python_in("README.md").splitlines()) <= 20
    log_decay = run("README.md")["result"].hyper
    assert log_decay[:3].max() < log_decay[3:].median() - 1


def test_the_tutorial_prints_what_it_says(run, capsys):
    names = run("docs/tutorial.md")
    printed = capsys.readouterr().out
    before, after = map(float, re.findall(r"test loss (.*)", printed))
    found = before, after, names["tuned"]["lr"], names["step"].grad["lr"].item()
    assert found == pytest.approx((2.0, 0.13, 0.07, -430), rel=0.25)
    assert "can be trusted" in printed


def test_the_example_is_the_tutorials_code():
    def statements(code):
        body = ast.parse(code).body
        return [ast.dump(s) for s in body if not isinstance(s, ast.Import | ast.ImportFrom)]

    example = statements((ROOT / "examples/tune_recipe.py").read_text(encoding="utf-8"))[1:]
    assert statements(python_in("docs/tutorial.md"))[: len(example)] == example


def test_training_recipes(run):
    names = run("docs/recipes.md")
    first, *_, last = names["result"].history
    assert last.outer_loss < first.outer_loss / 2
    assert "became smooth" in names["diagnosis"].findings["rough"]


def test_a_weight_for_each_example(run, capsys):
    names = run("docs/example-weights.md")
    step, result, weights, wrong = (names[key] for key in ("step", "result", "weights", "wrong"))
    found = [(step.grad[wrong] > 0).float().mean(), weights[wrong].mean(), weights[~wrong].mean()]
    found += [names["accuracy"](step.params), names["accuracy"](result.params)]
    assert list(map(float, found)) == pytest.approx([0.9, 0.05, 0.9, 0.59, 0.94], abs=0.03)
    in_order = "cg: converged.*The inner problem has not converged.*can be trusted"
    assert re.match(in_order, capsys.readouterr().out, re.DOTALL)


def test_compiling(run):
    first, *_, last = run("docs/compiling.md")["result"].history
    assert last.outer_loss < first.outer_loss


def test_defining_a_problem(run):
    names = run("docs/problems.md")
    assert names["step"].report.converged
    assert names["diagnosis"].ok
    assert names["target"].grad.all()


def test_models_and_guards(run, capsys):
    run("docs/models.md")
    assert capsys.readouterr().out.startswith("The inner loss uses the original params.weight")


def test_data(run):
    assert run("docs/data.md")["step"].grad == pytest.approx(0.25, rel=1e-3)


def test_minibatches_and_networks(run):
    names = run("docs/minibatches.md")
    assert (names["suspects"] < 80).float().mean() > 0.8
    assert names["step"].report.curvature == "gauss_newton"
    weights = names["result"].hyper
    assert weights[:80].mean() < weights[80:].mean() - 0.5


def test_long_runs(run):
    names = run("docs/long-runs.md")
    first, *others = map(float, names["slopes"])
    assert others == pytest.approx([first, first], rel=1e-3)
    assert (names["effects"].argsort()[:20] < 20).float().mean() > 0.7


def test_choosing_a_solver(run, monkeypatch, capsys):
    monkeypatch.setattr(registry, "_SOLVERS", bilevel.registered_solvers())
    run("docs/solvers.md")
    assert capsys.readouterr().out.startswith("richardson: converged")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_headings(page):
    def anchors(file):
        headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}

    links = re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text(encoding="utf-8"))
    assert [at for file, at in links if at not in anchors(page.parent / (file or page.name))] == []
