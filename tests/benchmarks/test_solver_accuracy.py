import pytest
import solver_accuracy
import torch


@pytest.fixture(autouse=True)
def short_inner_solve(monkeypatch):
    monkeypatch.setattr(solver_accuracy, "INNER_STEPS", 5)
    with torch.random.fork_rng():
        yield


def test_the_table_tells_an_exact_solver_from_a_rough_one_and_shows_the_noise():
    text = solver_accuracy.table([{"name": "cg"}, {"name": "identity", "scale": 2}], draws=1)
    header, _, cg, identity = (line.strip("| ").split(" | ") for line in text.splitlines())

    def errors(row):
        return [float(cell.split()[0]) for cell in row[1::3]]

    assert len(header) == len(cg) == 10
    assert identity[0] == "`identity`, `scale=2`"
    well, ill, noisy = errors(cg)
    assert max(well, ill) < 1e-6
    assert min(noisy, *errors(identity)) > 0.1
    assert int(cg[5]) > 3 * int(cg[2])  # ill-conditioning costs products


def test_the_whole_data_removes_the_noise_at_a_solved_inner_problem():
    work = solver_accuracy.workload(0.1, 500)
    solver = {"name": "cg", "whole_data": True, "inner_steps": 0}
    assert solver_accuracy.assess(work, solver, draws=1)["error"] < 1e-6
