"""The sampler's state in released formats is brought to today's names, whole."""

from pathlib import Path

import numpy as np
import pytest

import otsos
from otsos._fit.fitting import _engine
from otsos._fit.migration import migrated
from otsos._fit.run import Phase, collect, restore, with_moves
from otsos._mcmc.chains import blank_memory

SAVED = Path(__file__).parents[1] / "posterior" / "saved"
RELEASED = [f"{version}_{name}" for version in (1, 2, 3) for name in ("plain", "rich")]


def load(name):
    return otsos.load(SAVED / f"format_{name}.nc")


@pytest.mark.parametrize("name", [*RELEASED, "1_checkpoint"])
def test_no_array_is_lost_or_changed(name):
    saved = load(name)
    old, run = dict(saved._sampler_state), restore(saved)
    num_warmup, thin, warm = old.pop("plan")
    assert run.lengths == (None if num_warmup < 0 else num_warmup, None if thin < 0 else thin)
    assert (run.phase is Phase.SAMPLING) == warm == (name != "1_checkpoint")
    assert run.tempered == ("tempering" in saved.stats.acceptance)
    again = restore(collect(run))
    found = {
        **again.chains.params._asdict(),
        **{f"log_step_{move}": value for move, value in again.chains.log_steps.items()},
        **{
            f"memory_{move}_{number}": value
            for move, values in again.chains.memory.items()
            for number, value in enumerate(values)
        },
        "key": again.chains.key,
        "num_sweeps": again.chains.num_sweeps,
        **{name: getattr(again, name) for name in ("pilot", "init_digest", "single_precision")},
    }
    np.testing.assert_equal(found, {"single_precision": False} | old)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("name", "move"), [("2_rich", "tempering"), ("3_rich", "nuts")])
def test_a_moves_memory_is_found_by_name_in_any_order(name, move):
    run = restore(load(name))
    engine = _engine(run, (), None)
    saved = dict(zip(run.memory_fields[move], run.chains.memory[move], strict=True))
    blank = blank_memory(run.chains, engine)[move]
    for field in {"expansion.images", "expansion.precisions"} & set(saved):
        # These have a row for each pair, and now further rows for the padding.
        saved[field] = saved[field].take(range(blank[field].shape[1]), axis=1, mode="wrap")
    for field, value in saved.items():
        assert (value.shape, value.dtype) == (blank[field].shape, blank[field].dtype)
    run.memory_fields[move].reverse()
    run.chains.memory[move].reverse()
    np.testing.assert_equal(
        with_moves(run, engine).chains.memory[move], [*(blank | saved).values()]
    )


def test_a_users_move_keeps_its_numbers_even_under_a_name_of_ours():
    state = {"plan": np.array([-1, 2, 0]), "memory_nuts_0": np.ones(2)}
    assert 'memory/["nuts", 0]' in migrated(state, "['nuts']")
    assert 'memory/["nuts", "root"]' in migrated(state, "[nuts]")
