"""rank="auto", a share as the rank, and what limits them."""

import itertools

import numpy as np
import pytest
import sparse
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from examples import real_data
from sktucker import TuckerHOQRI, as_tensor
from sktucker._runtime import memory
from sktucker._solvers import rank_choice, truncation
from sktucker.datasets import make_planted_tensor, make_random_tensor
from tests import reference
from tests.helpers import fixed_sweeps, to_coo
from tests.reference import assert_close, assert_identical, random_dense, random_factors

PLANTED = [((60, 30, 40), (4, 3, 5)), ((20, 15, 12, 10), (4, 3, 5, 2))]


def graded(shape, ranks, seed=0, noise=0.0, span=100):
    """In every mode, the singular values fall evenly from 1 to 1 / span."""
    rng = np.random.default_rng(seed)
    core = rng.standard_normal(ranks)
    for mode in list(range(len(ranks))) * 20:
        rows = np.linalg.svd(reference.unfold(core, mode), full_matrices=False)[2]
        rows *= np.geomspace(1, 1 / span, len(rows))[:, None]
        core = np.moveaxis(rows.reshape(len(rows), *np.delete(ranks, mode)), 0, mode)
    array = reference.rebuild(core, random_factors(shape, ranks, seed + 1))
    return array + noise * np.linalg.norm(array) / array.size**0.5 * rng.standard_normal(shape)


def auto(X, **options):
    return TuckerHOQRI(**{"rank": "auto", "random_state": 0, **options}).fit(X)


def planted_counts(seed=0):
    rng = np.random.default_rng(seed)
    factors = [rng.random((length, rank)) ** 6 for length, rank in [(30, 3), (20, 2), (25, 3)]]
    return rng.poisson(reference.rebuild(200 * rng.random((3, 2, 3)) ** 4, factors))


@pytest.mark.parametrize(("shape", "ranks"), PLANTED, ids=["order 3", "order 4"])
@pytest.mark.parametrize(
    "make",
    [
        lambda shape, ranks, seed: make_planted_tensor(shape, ranks, noise=0.5, random_state=seed),
        lambda shape, ranks, seed: to_coo(graded(shape, ranks, seed)),
        lambda shape, ranks, seed: graded(shape, ranks, seed).astype(np.float32),
        lambda shape, ranks, seed: graded(shape, ranks, seed, noise=0.01),
    ],
    ids=["noisy", "exact", "exact in float32", "weak components just above the noise"],
)
def test_planted_ranks_are_found(shape, ranks, make):
    found = [auto(make(shape, ranks, seed), random_state=seed).rank_ for seed in range(10)]
    assert found.count(ranks) >= 9, found


@pytest.mark.parametrize("noise", [0, 0.3])
def test_ranks_above_the_first_trial_are_found(solver, noise):
    assert auto(graded((50, 40, 30), (20, 15, 4), 0, noise, 3), solver=solver).rank_ == (20, 15, 4)


@pytest.mark.parametrize(
    ("shape", "ranks", "noise"),
    [
        ((300, 200), (40, 40), 0),
        ((1000, 30), (25, 25), 0),
        ((1000, 20), (10, 10), 0.001),
        ((1000, 20), (5, 5), 0.5),
        ((500, 24, 7), (60, 12, 7), 0),
        ((30, 30, 30), (20, 20, 20), 0.3),
    ],
    ids=str,
)
def test_equally_strong_components_do_not_pass_for_noise(shape, ranks, noise):
    assert auto(graded(shape, ranks, 0, noise, span=1), tol=1e-4).rank_ == ranks


def noise_in(cells, inside, outside):
    deviations = np.full((40, 30, 20), float(outside))
    deviations[cells] = inside
    return deviations


def signal_and_noise(seed):
    """Return a tensor of ranks (3, 3, 3) and standard normal noise, both of mean square 1."""
    signal = graded((40, 30, 20), (3, 3, 3), seed, span=2)
    noise = np.random.default_rng(seed + 2).standard_normal(signal.shape)
    return signal / np.mean(signal**2) ** 0.5, noise


@pytest.mark.parametrize(
    "deviations",
    [
        pytest.param(noise_in(np.s_[0], 1.5, 0.3), id="a sample"),
        pytest.param(noise_in(np.s_[:, :3], 1.5, 0.3), id="three sensors"),
        pytest.param(noise_in(np.s_[:, :, 4], 1, 0), id="a slice of an exact tensor"),
        pytest.param(noise_in(np.s_[:, 0, 0], 3, 0.1), id="a fibre"),
        pytest.param(noise_in(np.s_[:10, :8, :6], 2, 0.3), id="a block"),
        pytest.param(noise_in(random_dense((40, 30, 20), 0.002) != 0, 6, 0.1), id="some cells"),
    ],
)
def test_uneven_noise_does_not_pass_for_signal(deviations):
    for seed in range(3):
        signal, noise = signal_and_noise(seed)
        assert auto(signal + deviations * noise).rank_ == (3, 3, 3)


@pytest.mark.parametrize("holdout", ["cells", "events"])
@pytest.mark.parametrize("mean", [1e3, 1e6])
def test_the_noise_of_large_counts_does_not_pass_for_signal(holdout, mean):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        factors = [rng.lognormal(0, 1.5, (length, 3)) for length in (40, 30, 20)]
        rates = reference.rebuild(rng.random((3, 3, 3)) ** 3, factors)
        assert auto(rng.poisson(mean * rates / rates.mean()), holdout=holdout).rank_ == (3, 3, 3)


@pytest.mark.parametrize(
    ("dtype", "mean", "size", "noise_share"),
    [
        (np.float32, 101300, 50, 0.1),
        (np.float32, -1e4, 5, 0),
        (np.float32, 1e-20, 1e-24, 0.1),
        (np.float64, 1e9, 1, 0.1),
    ],
)
def test_patterns_beside_a_large_mean_are_kept(solver, dtype, mean, size, noise_share):
    signal, noise = signal_and_noise(0)
    X = (mean + size * (signal + noise_share * noise)).astype(dtype)
    model = auto(X, solver=solver)
    assert model.rank_ == (4, 4, 4)
    rebuilt = reference.rebuild(model.core_.astype(float), model.factors_)
    assert np.mean(((rebuilt - mean) / size - signal) ** 2) < 0.02**2


def test_equally_strong_components_beside_a_large_mean_are_kept():
    assert auto(100 + graded((300, 200), (40, 40), span=1)).rank_ == (41, 41)


@pytest.mark.slow
def test_every_back_end_sees_through_a_noisy_sensor_and_a_large_mean(backend):
    signal, noise = signal_and_noise(0)
    X = 3000 + signal + noise_in(np.s_[:, 7], 1.5, 0.3) * noise
    assert auto(backend(X.astype(np.float32))).rank_ == (4, 4, 4)


def test_sums_outside_blocks_are_exact_beside_a_huge_term():
    terms = random_dense((4, 3, 5), 1.0)
    terms[0, 0, 0] = 1e30
    table = truncation.sums_outside(terms)
    for corner in np.ndindex(terms.shape):
        outside = terms.copy()
        outside[tuple(slice(k + 1) for k in corner)] = 0
        assert table[corner] == pytest.approx(outside.sum())


def test_an_unreachable_share_adds_no_empty_components():
    with pytest.warns(ConvergenceWarning, match="max_rank"):
        model = auto(graded((60, 50, 8), (4, 4, 4), span=2), rank=0.99, max_rank=(None, None, 1))
    assert model.rank_ == (4, 4, 1)
    assert auto(make_random_tensor((5, 5, 2), 1, random_state=0), max_rank=1).rank_ == (1, 1, 1)


def test_noise_gets_the_lowest_ranks():
    assert auto(random_dense((30, 20, 10), 1.0)).rank_ == (1, 1, 1)
    assert auto(make_random_tensor((300, 200, 100), 3000, random_state=0)).rank_ == (1, 1, 1)


def test_yes_or_no_values_do_not_pass_for_signal():
    rng = np.random.default_rng(0)
    groups = np.indices((40, 30, 20)) % 2
    chances = np.where((groups == groups[0]).all(axis=0), 0.9, 0.4)
    assert auto(to_coo(1.0 * (rng.random(chances.shape) < chances))).rank_ == (2, 2, 2)


@pytest.mark.parametrize("options", [{}, {"holdout": "events"}, {"rank": 0.97}], ids=str)
def test_every_back_end_chooses_alike(backend, options):
    counts = planted_counts()[:, :, :8] * 2.0 ** (40 * ("holdout" not in options))
    model, expected = auto(backend(counts), **options), auto(counts, n_threads=1, **options)
    assert model.rank_ == expected.rank_ != (1, 1, 1)
    assert_close(model.core_, expected.core_, 1e-5)


def test_events_find_the_ranks_of_the_rates():
    assert auto(planted_counts(), holdout="events").rank_ == (3, 2, 3)


@pytest.mark.slow
def test_half_of_the_flights_predict_the_other_half():
    flights = real_data.flights()
    modes = ["destination", "carrier", "hour", "month"]
    coords = np.array([flights[mode].factorize()[0] for mode in modes])
    first = np.random.default_rng(0).random(len(flights)) < 0.5
    train, test = (
        as_tensor(sparse.COO(coords[:, half], np.ones(half.sum()), tuple(coords.max(axis=1) + 1)))
        for half in (first, ~first)
    )
    model = auto(train, holdout="events")
    explained = 2 * model.reconstruct_entries(test.coords) @ test.data - np.sum(model.core_**2)
    assert explained / np.sum(test.data**2) > 0.88


@pytest.mark.parametrize("share", [0.3, 0.9, np.float32(0.99)])
def test_a_share_of_a_matrix_counts_singular_values(share):
    array = graded((80, 60), (50, 50), span=30)
    squares = np.linalg.svd(array, compute_uv=False) ** 2
    expected = 1 + int(np.searchsorted(np.cumsum(squares) / squares.sum(), share))
    assert auto(array, rank=share).rank_ == (expected, expected)


@pytest.mark.parametrize("share", [0.6, 0.9])
def test_no_smaller_core_keeps_the_share(share):
    array = graded((12, 10, 8), (5, 4, 3), span=3)
    model = auto(array, rank=share)
    assert model.explained_variance_ratio_.sum() >= share
    for ranks in itertools.product(range(1, 6), range(1, 5), range(1, 4)):
        if np.prod(ranks) < model.core_.size:
            assert fixed_sweeps(ranks, 10).fit(array).explained_variance_ratio_.sum() < share


@pytest.mark.parametrize("rank", ["auto", 0.999])
def test_a_limit_that_ends_the_choice_warns(rank):
    array = graded((30, 20, 10), (6, 4, 3), span=3)
    with pytest.warns(ConvergenceWarning, match=r"stopped at \(3, 3, 3\) by max_rank") as caught:
        assert auto(array, rank=rank, max_rank=3).rank_ == (3, 3, 3)
    assert caught[0].filename == __file__
    with pytest.warns(ConvergenceWarning, match="max_rank"):
        assert auto(array, rank=rank, max_rank=(2, None, None)).rank_[0] == 2
    assert auto(array, rank=rank, max_rank=6).rank_ == (6, 4, 3)


def test_the_default_limit_warns_and_max_rank_lifts_it(monkeypatch):
    monkeypatch.setattr(rank_choice, "CORE_BUDGET", 3000)
    array = random_dense((20, 20, 20))
    with pytest.warns(ConvergenceWarning, match="default limit of 3,000 entries.*not 90.0%"):
        assert auto(array, rank=0.9).core_.size <= 3000
    assert auto(array, rank=0.9, max_rank=20).explained_variance_ratio_.sum() >= 0.9


@pytest.mark.parametrize("rank", ["auto", 0.9])
@pytest.mark.parametrize("shape", [(1, 1), (1, 5, 1), (4, 3), (3, 10**5, 10**5), (10**4,) * 5])
def test_a_single_non_zero(rank, shape):
    assert auto(make_random_tensor(shape, 1, random_state=0), rank=rank).rank_ == (1,) * len(shape)


def test_a_refit_chooses_afresh(capsys):
    array = graded((30, 20, 10), (3, 4, 2), noise=0.01, span=3)
    model = auto(random_dense((8, 7, 6)), warm_start=True, verbose=1)
    assert "trying ranks up to (8, 7, 6)" in capsys.readouterr().out
    assert_identical(model.fit(array), auto(array))
    assert model.rank == "auto"


def test_a_trial_that_cannot_fit_names_the_remedy(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 70 * 10**6)
    with pytest.raises(ValueError, match=r"Trying ranks up to.*lower max_rank"):
        auto(make_random_tensor((10**5,) * 3, 10, random_state=0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"rank": bad}, 'between 0 and 1, or "auto"') for bad in (1.0, 0.0, np.nan, "Auto")],
        *[({"max_rank": bad}, "max_rank must be") for bad in (0, 2.0, True, (2, 2), "auto")],
        ({"holdout": "rows"}, "holdout must be"),
        ({"holdout": "events"}, "needs counts"),
        ({"init": random_factors((6, 5, 4), (2, 2, 2))}, "init cannot be a list"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        auto(random_dense((6, 5, 4)), **options)


@pytest.mark.parametrize("scale", [1, 1e200, 1e-200])
@pytest.mark.parametrize("rank", [(3, 2, 4), (None, 2, 3), (3, None, 2)])
def test_explained_variance_is_each_features_share(rank, scale):
    array = random_dense((12, 9, 8))
    model = fixed_sweeps(rank, 150).fit(array * scale)
    expected = np.sum(model.transform(array) ** 2, axis=0) / np.sum(array**2)
    assert_close(model.explained_variance_ratio_, expected, 1e-6)
    with pytest.raises(NotFittedError):
        _ = TuckerHOQRI().explained_variance_ratio_
