import json
import re

import pytest

from bilevel import ConfigError, load_config

TEXTS = {
    "toml": '# Café ±\nsteps = 10\n[solver]\nname = "cg"\ntol = 1e-3\n',
    "yaml": "# Café ±\nsteps: 10\nsolver:\n  name: cg\n  tol: 1e-3\n",
    "json": '{\n"steps": 10,\n"solver": {"name": "cg", "tol": 1e-3}\n}\n',
}
CLEAN = {"steps": 10, "solver": {"name": "cg", "tol": 0.001}}

WAYS_TO_SAVE = {
    "utf-8": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian, unmarked": lambda text: text.encode("utf-16-be"),
    "utf-16 with crlf": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "western code page": lambda text: text.encode("cp1252"),
    "japanese code page": lambda text: text.replace("Café ±", "設定表").encode("cp932"),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "capitals": lambda text: text.replace("cg", "CG").encode(),
    "long name": lambda text: text.replace("cg", "conjugate-gradient").encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(suffix, content):
        path = tmp_path / f"experiment.{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
@pytest.mark.parametrize("suffix", TEXTS)
def test_a_file_reads_the_same_however_it_was_saved(saved, suffix, way):
    config = load_config(saved(suffix, WAYS_TO_SAVE[way](TEXTS[suffix])))
    assert config == load_config(CLEAN)
    assert (config.steps, config.solver.name, config.solver.tol) == (10, "cg", 0.001)


def test_yaml_numbers_are_decimal_and_quoted_text_is_untouched(saved):
    text = "arguments: {a: 1e-3, b: 010, c: 1:30, d: '1e-3', e: 2024-01-01, f: no, g: 'x\xa0y'}"
    assert load_config(saved("yml", text)).arguments == {
        "a": 0.001,
        "b": 10,
        "c": "1:30",
        "d": "1e-3",
        "e": "2024-01-01",
        "f": False,
        "g": "x\xa0y",
    }


def test_yaml_anchors_and_merges_work(saved):
    text = "optimizer: &base {name: sgd, lr: 0.5}\ninner_optimizer: {<<: *base, lr: 0.1}"
    config = load_config(saved("yaml", text))
    assert (config.inner_optimizer.name, config.inner_optimizer.lr) == ("sgd", 0.1)


@pytest.mark.parametrize(
    ("suffix", "content", "message"),
    [
        ("toml", '[solver]\nname = "cg"\ntol = 1\ntol = 2', "tol = 2.*duplicate key"),
        ("yaml", "solver:\n  name: cg\n  tol: 1\n  tol: 2", "solver.tol: duplicate key"),
        ("json", '{"solver": {"name": "cg", "tol": 1, "tol": 2}}', "solver.tol: duplicate key"),
        ("toml", "[optimizer]\nlr = 0,05", "lr = 0,05.*not a comma"),
        ("yaml", "arguments:\n  noise: 0,05", "arguments.noise: .*not a comma"),
        ("yaml", "optimizer: {name: sgd, lr: 0,05}", "optimizer.lr: .*not a comma"),
        ("json", '{"optimizer": {"lr": 0,05}}', '"lr".*not a comma'),
        ("toml", '[solver]\nname = "neumann"\nstep = -0.1', "solver.step: .*greater than 0"),
        ("toml", '[solver]\nname = "neumann"\nstep = nan', "solver.step: .*finite"),
        ("yaml", "solver: {name: neumann, step: .NaN}", "solver.step: .*finite"),
        ("toml", '[solver]\nname = "cg"\nstep = 0.1', "solver.step: .*setting of .*neumann"),
        ("toml", '[solver]\nname = "cg"\nmax_itr = 3', "solver.max_itr: .*'max_iter'"),
        ("toml", '[solver]\nname = "nuemann"', "solver.name: .*'neumann'"),
        ("toml", '[solvr]\nname = "cg"', "solvr: .*'solver'"),
        ("toml", "[solver]\nname = cg", "name = cg.*double quotes"),
        ("toml", "seeds = [1, 1]", "seeds: .*twice"),
        ("toml", "version = 2", "version: "),
        ("toml", 'device = "gpu"', "device: 'gpu' is not a device"),
        ("toml", '[tune.space]\n"a.b" = {low = 2, high = 1}', "tune.space.a.b.low: .*below"),
        ("toml", "[tune.space]\na.b = 3", "tune.space.a.b: give a range"),
        ("toml", '[arguments]\ntitle = "Café"'.encode("cp1252"), "arguments.title: .*UTF-8"),
        ("yaml", "solver:\n\tname: cg", r"line 2.*tabs\.$"),
        ("yaml", "steps: yes", "steps: .*truth value"),
        ("yaml", "steps: !!python/name:os.getcwd", "line 1.*constructor"),
        ("yaml", "- cg", "must hold keys"),
        ("yaml", b"\x89PNG\x01\x02", "line 1"),
        ("ini", "steps = 1", "must end in"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_cause(saved, suffix, content, message):
    path = saved(suffix, content)
    with pytest.raises(ConfigError, match=f"^{re.escape(str(path))}: .*{message}"):
        load_config(path)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"absent\.toml: cannot be read"):
        load_config(tmp_path / "absent.toml")


def alias_bomb(pattern):
    levels = [f"l{n + 1}: &l{n + 1} " + pattern % ", ".join([f"*l{n}"] * 9) for n in range(30)]
    return "\n".join(["l0: &l0 {a: 1}", *levels])


PAST_THE_LIMITS = {
    "long file": ("toml", "#" * 300_000, "256 KiB"),
    "toml arrays": ("toml", "a = " + "[" * 100_000, "20 levels"),
    "toml dotted key": ("toml", "a." * 100_000 + "a = 1", "20 levels"),
    "json arrays": ("json", "[" * 100_000, "20 levels"),
    "json just too deep": ("json", '{"a":' * 21 + "1" + "}" * 21, "20 levels"),
    "json values": ("json", json.dumps({"a": [0] * 20_000}), "10,000 values"),
    "yaml arrays": ("yaml", "[" * 100_000, "20 levels"),
    "yaml aliases": ("yaml", alias_bomb("[%s]"), "10,000 values"),
    "yaml merges": ("yaml", alias_bomb("{<<: [%s]}"), "10,000 values"),
    "yaml cycle": ("yaml", "a: &a [*a]", "10,000 values"),
}


@pytest.mark.parametrize("case", PAST_THE_LIMITS)
def test_a_file_past_a_limit_is_refused(saved, case):
    suffix, content, limit = PAST_THE_LIMITS[case]
    with pytest.raises(ConfigError, match=limit):
        load_config(saved(suffix, content))
