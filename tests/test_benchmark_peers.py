"""The other implementations that the benchmarks compare otsos with."""

import pytest

from benchmarks import plain_numpyro
from benchmarks.isolation import isolated


@pytest.mark.slow
def test_the_numpyro_peer_runs_the_same_density_with_a_device_for_each_chain(data_dir):
    """The peer itself raises if its density differs from ours, or if it lacks devices."""
    data = {"file": "hurdat2_nepac_1949_2022.csv", "n": 100, "k": 2, "key": 0}
    lengths = {"num_warmup": 20, "num_draws": 20}
    peer = isolated(plain_numpyro.plain_fit, devices=plain_numpyro.NUM_CHAINS, **data, **lengths)
    assert peer["ess"] > 0
