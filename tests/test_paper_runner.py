from unittest import mock

import numpy as np
import pytest

from benchmarks import runner
from benchmarks.markdown import fill
from benchmarks.paper import real, simulated
from benchmarks.paper.__main__ import SUITE
from benchmarks.store import Job, Store


def test_a_run_resumes_in_order_of_rank_and_survives_a_failure(tmp_path):
    calls, broken = [], {1}

    def task(index):
        calls.append(index)
        if index in broken:
            raise RuntimeError("no fit")
        return {"square": np.int64(index) ** 2}

    jobs, store = [Job(task, {"index": i}, rank=i) for i in (2, 0, 1)], Store(tmp_path)
    suite = runner.Suite("toy", {"toy": (lambda config, store: jobs, None)})
    assert runner.run(suite, {"toy": {}}, store, minutes=10) == 1
    broken.clear()
    assert runner.run(suite, {"toy": {}}, store, minutes=10) == 0
    assert calls == [0, 1, 2, 1]
    assert [result["square"] for result in store.results(jobs)] == [4, 0, 1]


def test_a_run_redraws_only_its_own_tables_though_others_share_its_jobs(tmp_path, monkeypatch):
    def task():
        return {}

    names, experiment = ("one", "two"), (lambda *_: [Job(task, {})], lambda *_: "new")
    suite = runner.Suite("toy", dict.fromkeys(names, experiment))
    monkeypatch.setattr(runner, "ROOT", tmp_path)
    monkeypatch.setattr(runner, "PAGE", tmp_path / "page.md")
    monkeypatch.setattr(runner, "RESULTS", tmp_path / "results")
    monkeypatch.setattr(runner, "jax", mock.Mock())  # So that its cache is left alone.
    monkeypatch.setattr(runner.Suite, "read_config", lambda *_: {})
    monkeypatch.setattr("sys.argv", ["toy", "one"])
    runner.PAGE.write_text("".join(f"<!-- {n} -->\n\nold {n}\n\n<!-- /{n} -->\n" for n in names))
    assert runner.main(suite, "toy", None) == 0
    page = runner.PAGE.read_text()
    assert [text in page for text in ("new", "old one", "old two")] == [True, False, True]


@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize("name", SUITE.experiments)
def test_every_experiment_has_jobs_and_renders_without_results(tmp_path, name, quick):
    config, store = SUITE.read_config(name, quick), Store(tmp_path)
    jobs = SUITE.list_jobs(name, config, store)
    assert len({job.name for job in jobs}) == len(jobs) > 0
    text = SUITE.experiments[name][1](config, store)
    page = fill(runner.PAGE.read_text("utf-8"), name, text)
    assert text in page
    assert fill(page, name, text) == page


def test_only_settings_that_miss_the_paper_get_a_start_at_the_truth(tmp_path):
    config, store = SUITE.read_config("simulations"), Store(tmp_path)
    jobs = SUITE.list_jobs("simulations", config, store)
    assert len(jobs) == 24 * 3 * config["data_sets"]
    assert not any(job.arguments["from_truth"] for job in jobs)
    fits = [job for job in jobs if job.rank == 0 and "k" in job.arguments["options"]]
    for job, value in zip(fits, [0.01, 3.0], strict=False):

        def distance(value=value, **arguments):
            return dict.fromkeys(simulated._DISTANCES, value)

        store.run(job._replace(task=distance))
    added = [j for j in SUITE.list_jobs("simulations", config, store) if j.arguments["from_truth"]]
    assert [job.arguments for job in added] == [fits[1].arguments | {"from_truth": True}]
    assert "augmented, mean: 1 of 2" in simulated.simulation_tables(config, store)


def test_the_slope_uses_only_maps_fitted_at_every_size():
    def fit(seed, n):
        return {"arguments": {"seed": seed}, "d": seed / np.sqrt(n)}

    results = {100: [fit(1, 100), fit(2, 100), fit(9, 100)], 400: [fit(1, 400), fit(2, 400)]}
    assert simulated.slope(results, "d") == "-0.50 (0.00)"


def test_latitude_as_the_polar_angle_gives_the_papers_rotation(data_dir):
    config = SUITE.read_config("cyclones")
    result = real.held_out(config["data"], True, config["test_rows"], {"baseline": "rotation"}, 1)
    errors = result["scaling"]
    measured = errors.mean(), np.sqrt(np.mean(errors**2))
    assert measured == pytest.approx((0.125, 0.151), abs=5e-4)
