"""The manual's code runs, and its links lead somewhere."""

import ast
import re
import runpy
from pathlib import Path

import pytest
import torch

import bilevel
from solvers import registry

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")


def python_in(page, section=None):
    text = (ROOT / page).read_text(encoding="utf-8")
    if section:
        text = text.split(f"\n## {section}\n")[1].split("\n## ")[0]
    return "".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))


@pytest.fixture
def run(tmp_path):
    """Run the code of a page, or of one section, as the script that a reader would paste."""

    def run(page, section=None):
        script = tmp_path / "page.py"
        script.write_text(python_in(page, section), encoding="utf-8")
        with torch.random.fork_rng():
            torch.manual_seed(0)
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


def test_defining_a_problem(run):
    names = run("docs/problems.md")
    assert names["step"].report.converged
    assert names["unrolled"].grad > 0
    assert names["by_rate"].all()
    assert names["target"].grad.all()


def test_choosing_a_solver(run, monkeypatch, capsys):
    monkeypatch.setattr(registry, "_SOLVERS", bilevel.registered_solvers())
    names = run("docs/solvers.md")
    assert (names["suspects"] < 80).float().mean() > 0.8
    assert names["step"].report.curvature == "gauss_newton"
    weights = names["result"].hyper
    assert weights[:80].mean() < weights[80:].mean() - 0.5
    assert names["result"].history[-1].report.solver == "soba"
    assert names["compiled"].grad.tolist() == pytest.approx([1, 1])
    assert capsys.readouterr().out.startswith("richardson: converged")


def test_training_runs(run):
    names = run("docs/training-runs.md")
    first, *_, last = names["result"].history
    assert last.outer_loss < first.outer_loss / 2
    slope, *others = map(float, names["slopes"])
    assert others == pytest.approx([slope, slope], rel=1e-3)
    assert "became smooth" in names["diagnosis"].findings["rough"]


def test_data_mixtures(run):
    names = run("docs/mixtures.md", section="In your own loop")
    expected = {"clean": 0.6, "noisy": 0.35, "mislabelled": 0.04}
    assert names["mixture"].weights == pytest.approx(expected, abs=0.15)
    assert names["mixture"].weights["mislabelled"] < 0.06


def test_troubleshooting(run, capsys):
    run("docs/troubleshooting.md")
    in_order = ".*The inner problem has not converged.*can be trusted"
    assert re.match(in_order, capsys.readouterr().out, re.DOTALL)


def test_the_noise_tolerant_loss_is_only_scaled_and_shifted_by_uniform_flips(run):
    loss = run("docs/troubleshooting.md", section="Noisy validation labels")["noise_tolerant_loss"]
    logits, labels = torch.arange(12.0).sin().view(4, 3), torch.tensor([0, 1, 2, 0])
    right, *wrong = (loss(logits, (labels + shift) % 3).item() for shift in range(3))
    assert right == pytest.approx(1 - logits.softmax(1)[range(4), labels].mean().item())
    assert 0.8 * right + 0.1 * sum(wrong) == pytest.approx(0.7 * right + 0.2)


def test_example_weights_find_the_wrong_labels_that_own_loss_misses(run, capsys):
    run("docs/examples.md", section="A weight for each example")
    printed = re.findall(r"(\d+) of 100 .* accuracy (.*)", capsys.readouterr().out)
    stated = re.findall(r"# about (\d+) and (.*)", python_in("docs/examples.md"))
    assert len(printed) == 2
    for (wrong, accuracy), expected in zip(printed, stated, strict=True):
        assert int(wrong) == pytest.approx(int(expected[0]), abs=3)
        assert float(accuracy) == pytest.approx(float(expected[1]), abs=0.03)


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


def test_every_picture_is_shown_on_a_page():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    pictures = [path.relative_to(ROOT / "docs") for path in (ROOT / "docs").rglob("*.png")]
    assert [picture for picture in pictures if f"{picture.as_posix()})" not in text] == []
