"""The commands that run the sampler."""

import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import otsos
from otsos._cli import demo

SHORT = "--k 3 --num-chains 2 --num-warmup 50 --num-draws 20"


def test_fit_and_extend(run):
    fitted = run(f"fit pairs.csv {SHORT} --key 5 --out a.nc --json").json
    first = otsos.load("a.nc")
    assert fitted["summary"] == first.summary().to_dict()
    assert run("extend a.nc --num-draws 10 --out b.nc").code == 0
    assert otsos.load("b.nc")._reading == first._reading != {}
    longer = otsos.load("b.nc").draws.kappa
    assert longer.shape == (2, 30)
    assert_array_equal(longer[:, :20], first.draws.kappa)


def test_compare_takes_the_settings_file_of_a_fit(run):
    # Twenty more rows, so that the fitted ones have the shape that is already compiled.
    lines = Path("pairs.csv").read_text().splitlines(keepends=True)
    Path("more.csv").write_text("".join(lines + lines[1:21]))
    Path("a.toml").write_text('data = "more.csv"\nholdout = 20\nlocal = "rotation"\nout = "a.nc"')
    outcome = run(f"compare a.toml {SHORT} --json")
    models = outcome.json["models"]
    assert "does not use out" in outcome.err
    assert models["otsos rotation, k=3"]["mae"] < models["one rotation"]["mae"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send SIGINT to a child")
def test_ctrl_c_leaves_a_checkpoint(run, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(otsos.__file__).parents[1]))
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path.cwd()))
    # A shell's background jobs inherit an ignored SIGINT.
    script = (
        "import signal, sys; from otsos._cli.main import main; "
        "signal.signal(signal.SIGINT, signal.default_int_handler); sys.exit(main())"
    )
    arguments = f"fit pairs.csv {SHORT} --num-draws 20000 --thin 20 --checkpoint c.nc".split()
    command = [sys.executable, "-c", script, *arguments]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            while process.poll() is None and not Path("c.nc").exists():
                time.sleep(0.1)
            process.send_signal(signal.SIGINT)
            err = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert err.endswith("resume from c.nc\n")
    assert otsos.load("c.nc").settings.k == 3


def test_the_demo_fills_every_cell():
    data = otsos.simulate(demo._DATA_KEY, n=demo._N, k=demo._K)
    assert np.bincount(data.cells, minlength=demo._K).min() > 100


@pytest.mark.slow
def test_three_commands_on_the_cyclones(run, data_dir):
    shutil.copy(data_dir / "hurdat2-nepac-1949-2022.txt", "storms.txt")
    scores = run("fit storms.txt --k 1 --holdout 100 --out a.nc --json").json["holdout"]
    assert_allclose([scores["mae"], scores["rmse"]], [0.242, 0.306], atol=0.001)
    printed = run("fit storms.txt --k 1 --holdout 100").out
    assert "13.9 degrees, against 13.9 for one rotation" in printed
    assert run("predict a.nc storms.txt --last 100 --out a.csv").code == 0
    assert_allclose(np.radians(pd.read_csv("a.csv")["error_deg"].mean()), scores["mae"])
    assert run("plot a.nc --coastlines --out a.pdf").code == 0
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")
