"""What `fit` promises on ordinary data: its draws, options, compilations and display."""

import contextlib
import io
import os
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import vonmises_fisher

import otsos
from otsos._backend import parallel, threads


def costs(posterior):
    return otsos.geodesic_distance(posterior.draws.atoms[..., None, :], posterior.x) ** 2 / 2


def test_the_default_fit_recovers_the_truth(small_fit, small_data):
    assert small_fit.draws.atoms.shape == (4, 300, 3, 3)
    assert small_fit.settings.omega == 0.01
    # The noise's mean angle is 0.125, and log kappa has a standard error of 1 / sqrt(n).
    assert otsos.mae(small_data.mean, small_fit.predict(small_data.x)) < 0.04
    assert abs(np.log(small_fit.draws.kappa.mean() / 100)) < 4 / np.sqrt(200)


def test_after_a_long_chain_draws_stay_on_their_manifolds(small_fit):
    draws = small_fit.draws
    assert np.abs(draws.maps.mT @ draws.maps - np.eye(3)).max() < 1e-12
    np.testing.assert_allclose(np.linalg.det(draws.maps), 1, rtol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(draws.atoms, axis=-1), 1, rtol=1e-12)


def test_stored_weights_and_potentials_solve_each_draws_transport(small_fit):
    draws = small_fit.draws
    plan = softmax((draws.potentials[..., None] - costs(small_fit)) / 0.01, axis=2)
    np.testing.assert_allclose(draws.weights, plan.mean(axis=-1), rtol=1e-6)
    np.testing.assert_allclose(draws.potentials.mean(axis=-1), 0, atol=1e-12)


def test_the_stored_log_likelihood_is_that_of_the_draw(small_fit):
    draws = small_fit.draws
    cells = (costs(small_fit) - draws.potentials[..., None]).argmin(axis=2)[:, -1]
    for chain, labels in enumerate(cells):
        means = np.einsum("nij,nj->ni", draws.maps[chain, -1, labels], small_fit.x)
        kappa = draws.kappa[chain, -1]
        peak = vonmises_fisher.logpdf([1, 0, 0], [1, 0, 0], kappa)
        expected = np.sum(peak + kappa * (np.sum(means * small_fit.y, axis=1) - 1))
        assert small_fit.stats.log_likelihood[chain, -1] == pytest.approx(expected, rel=1e-9)


def test_the_key_decides_the_draws(quick_fit, quick_posterior, assert_same_draws):
    first = quick_posterior
    assert_same_draws(first, quick_fit(key=jax.random.key(0)))
    assert not np.isin(first.draws.kappa, quick_fit(key=8).draws.kappa).any()
    assert not np.isin(*first.draws.kappa).any()


def test_a_chain_does_not_depend_on_how_many_there_are(quick_fit, quick_posterior):
    alone = quick_fit(num_chains=1)
    np.testing.assert_array_equal(alone.draws.maps[0], quick_posterior.draws.maps[0])


@pytest.mark.parametrize("num_warmup", [0, 1, 17])
def test_any_warm_up_can_choose_a_thinning(quick_fit, num_warmup):
    posterior = quick_fit(num_warmup=num_warmup, thin=None, num_draws=1, num_chains=1)
    assert posterior.settings.num_warmup == num_warmup
    assert posterior.settings.thin >= 1
    assert posterior.draws.kappa.shape == (1, 1)


def test_thinning_keeps_every_other_sweep(quick_fit, quick_posterior):
    thinned = quick_fit(thin=2, num_draws=20)
    np.testing.assert_array_equal(thinned.draws.maps, quick_posterior.draws.maps[:, 1::2])


def test_a_known_kappa_is_not_sampled(quick_fit):
    assert (quick_fit(prior=otsos.Prior(kappa=50)).draws.kappa == 50).all()


def test_atoms_keep_their_minimum_separation(quick_fit, quick_posterior, small_data):
    def closest(atoms):
        return otsos.geodesic_distance(atoms, np.roll(atoms, 1, axis=2)).min()

    posterior = quick_fit(prior=otsos.Prior(min_separation=1.9))
    assert closest(quick_posterior.draws.atoms) < 1.9 <= closest(posterior.draws.atoms)
    assert np.ptp(posterior.draws.atoms, axis=1).min() > 0
    errors = otsos.geodesic_distance(small_data.mean, posterior.predict(small_data.x))
    assert np.median(errors) < 0.04


@pytest.mark.parametrize("kind", ["params", "float32", "list", "posterior"])
def test_chains_start_from_init(quick_fit, small_data, small_fit, kind):
    truth = small_data.params
    swapped = truth._replace(
        **{n: getattr(truth, n)[::-1] for n in ("atoms", "potentials", "maps")}
    )
    init, expected = {
        "params": (truth, [truth.maps] * 2),
        "float32": (jax.tree.map(jnp.asarray, truth), [truth.maps] * 2),
        "list": ([truth, swapped], [truth.maps, swapped.maps]),
        "posterior": (small_fit, small_fit.draws.maps[:2, -1]),
    }[kind]
    draws = quick_fit(init=init, num_warmup=0, num_draws=1).draws
    maps = draws.maps[:, 0]
    # One sweep draws each map afresh, and a cell of a few pairs leaves its own loose.
    assert np.abs(maps - expected)[draws.weights[:, 0] > 0.1].max() < 0.3
    assert np.abs(maps.mT @ maps - np.eye(3)).max() < 1e-12


def test_float64_is_used_and_left_off(quick_posterior):
    maps = quick_posterior.draws.maps
    assert not jax.config.jax_enable_x64
    assert type(maps) is np.ndarray
    np.testing.assert_allclose(np.linalg.det(maps), 1, rtol=1e-12)


@pytest.mark.usefixtures("small_fit")
def test_further_fits_of_one_shape_compile_nothing(quick_fit, small_data, compiled):
    quick_fit(small_data.x[::-1], small_data.y[::-1], key=1, num_chains=3, num_draws=77, thin=2)
    quick_fit(omega=0.02, prior=otsos.Prior(concentration=2, kappa_gamma=(2, 0.01)))
    assert not [name for name in compiled if "advance" in name or "fit_" in name]


@pytest.mark.usefixtures("small_fit")
def test_a_fit_of_a_few_rows_fewer_shares_the_compiled_programs(quick_fit, small_data, compiled):
    quick_fit(small_data.x[:-3], small_data.y[:-3])
    assert set(compiled) <= {"jit(transpose)"}


def test_chains_run_at_once_although_jax_has_started(quick_fit, small_data, monkeypatch):
    jnp.zeros(3).block_until_ready()
    together, jit, met = threading.Barrier(4, timeout=120), parallel.tuned_jit, []

    def meet(chain, model, num_draws, *schedule, advance):
        if num_draws:
            met.append(together.wait())
        return jit(parallel._advance_alone, "advance")(
            chain, model, num_draws, *schedule, advance=advance
        )

    monkeypatch.setattr(threads, "num_cores", lambda: 4)
    monkeypatch.setattr(parallel, "tuned_jit", lambda *_, **__: meet)
    quick_fit(num_chains=4, init=small_data.params)
    assert set(met) == {0, 1, 2, 3}


def test_a_short_fit_warns_at_the_callers_line(small_data):
    with pytest.warns(otsos.ConvergenceWarning) as caught:
        otsos.fit(small_data.x, small_data.y, 3, num_warmup=0, num_draws=9, progress=False)
    assert {warning.filename for warning in caught} == {__file__}


def test_progress_in_a_file_is_plain_lines(quick_fit, capsys):
    quick_fit(num_chains=1, num_warmup=0)
    assert capsys.readouterr() == ("", "")
    quick_fit(progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "one rotation misses by" in err.splitlines()[0]
    assert "otsos: warming up\notsos: sampling\n" in err
    assert err.replace("\n", "").isprintable()


def test_progress_survives_the_lack_of_a_standard_error(quick_fit, capsys):
    with contextlib.redirect_stderr(None):
        quick_fit(num_chains=1, num_warmup=0, progress=True)
    assert capsys.readouterr() == ("", "")


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_progress_on_a_terminal_is_a_bar_with_the_time_left(quick_fit):
    import termios

    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    shown = io.BytesIO()

    def watch():
        with contextlib.suppress(OSError):  # Linux signals the closed terminal by an error.
            while data := os.read(screen, 4096):
                shown.write(data)

    watcher = threading.Thread(target=watch)
    watcher.start()
    with open(terminal, "w", encoding="utf-8") as stream, contextlib.redirect_stderr(stream):
        quick_fit(progress=True)
    watcher.join()
    os.close(screen)
    frames = shown.getvalue().decode().split("\r")
    for stage, total in ("warming up", 100), ("sampling", 40):
        assert any(f.startswith(stage) and f"/{total} [" in f and "<" in f for f in frames)
    assert any(f.startswith("sampling") and "R-hat " in f for f in frames)
    assert not frames[-2].strip()
