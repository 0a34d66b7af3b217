"""Install into a new environment outside the checkout, and use it as the README says.

The environment borrows this one's dependencies, so nothing is downloaded.
"""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("bilevel", "rl_tasks", "solvers")
EXTRAS = ("gymnasium", "numba", "mujoco", "optuna", "ray", "tensorboard", "sklearn", "mlxtend")


def run(*command, cwd, status=0):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def from_wheel(source):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    return next(source.glob("dist/*.whl"))


def from_git(source):
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for step in ("init", "add .", "commit --no-gpg-sign --no-verify -m snapshot"):
        run(*git, *step.split(), cwd=source)
    return f"git+{source.as_uri()}"


def lend(folder, wanted):
    folder.mkdir(exist_ok=True)
    for path in Path(sysconfig.get_path("purelib")).iterdir():
        if "bilevel" not in path.name and wanted(re.split(r"[-.]", path.name)[0]):
            (folder / path.name).symlink_to(path)


def install(package, tmp_path):
    """Install a copy of the checkout into a new environment, and return the environment."""
    source, home, borrowed = (tmp_path / name for name in ("source", "environment", "borrowed"))
    for name in PACKAGES:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore", *ROOT.glob("LICENSE*")):
        shutil.copy(ROOT / name, source)
    venv.create(home, symlinks=True)
    python, site = home / "bin/python", next(home.glob("lib/*/site-packages"))
    lend(borrowed, lambda name: name not in (*EXTRAS, *PACKAGES))
    (site / "borrowed.pth").write_text(str(borrowed))

    offline = ("--no-index", "--no-deps", "--no-build-isolation", "--no-compile")
    run(python, "-m", "pip", "install", *offline, package(source), cwd=tmp_path)
    for name in PACKAGES:
        assert files(site / name) == files(source / name) >= {Path("py.typed")}
    shutil.rmtree(source)
    return home


def files(folder):
    paths = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(folder) for path in paths if path.is_file()}


def test_an_install_from_git_has_every_file_and_both_commands(tmp_path):
    home = install(from_git, tmp_path)
    for command in ("bilevel", "barfi"):
        assert "tune" in run(home / "bin" / command, "--help", cwd=tmp_path)


def test_an_installed_wheel_works(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")  # the tests of rl_tasks compile the same code
    home = install(from_wheel, tmp_path)
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    run(home / "bin/python", "-c", example, cwd=tmp_path)
    train = (home / "bin/barfi", "train", "cartpole-misaligned", "--episodes=3", "--out=trained")
    assert re.fullmatch(r"Error: .*pip install.*\[rl\].*\n", run(*train, cwd=tmp_path, status=1))
    run(home / "bin/bilevel", "run", ROOT / "configs/ridge.toml", "--set=steps=2", cwd=tmp_path)

    lend(tmp_path / "borrowed", lambda name: name in ("gymnasium", "numba"))
    run(*train, "--set=preset=paper", cwd=tmp_path)
    assert len((tmp_path / "trained/metrics.csv").read_text().splitlines()) == 1 + 3
