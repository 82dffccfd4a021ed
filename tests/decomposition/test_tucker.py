import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

from sktucker import TuckerHOQRI
from sktucker.datasets import make_random_tensor
from tests import reference
from tests.helpers import fixed_sweeps, to_coo
from tests.reference import assert_close, assert_orthonormal, random_dense, random_factors

SHAPE = (14, 9, 13)
RANKS = [(4, 3, 5), (None, 3, 5), (4, None, 5), (4, 3, None), (4, None, None), (None, None, 3)]


@pytest.mark.parametrize("ranks", [*RANKS, (None, None, None)])
def test_fitted_attributes(backend, solver, ranks):
    array = random_dense(SHAPE)
    array[2] = array[:, 1] = 0
    model = fixed_sweeps(ranks, solver=solver).fit(backend(array))
    assert model.rank_ == ranks
    assert [factor is None for factor in model.factors_] == [rank is None for rank in ranks]
    assert (model.n_iter_, model.converged_, model.n_features_in_) == (5, False, 9)
    assert_orthonormal(model.factors_)
    assert_close(model.core_, reference.ttmc(array, model.factors_))
    error = np.linalg.norm(array - reference.rebuild(model.core_, model.factors_))
    assert model.reconstruction_err_ == pytest.approx(error, rel=1e-10, abs=1e-6)
    for mode, values in enumerate(model.singular_values_):
        slices = reference.unfold(model.core_, mode)
        assert_close(values, np.linalg.norm(slices, axis=1))
        if ranks[mode] is not None:
            assert_close(slices @ slices.T, np.diag(np.sort(values)[::-1] ** 2))
    history = pd.DataFrame(model.history_)
    assert list(history) == ["objective", "relative_error", "grad_norm", "time", "loss"]
    assert len(history) == 5
    assert history["time"].is_monotonic_increasing
    assert history["objective"].iloc[-1] == pytest.approx(np.sum(model.core_**2))
    relative = error / np.linalg.norm(array)
    assert history["relative_error"].iloc[-1] == pytest.approx(relative, abs=1e-7)


@pytest.mark.slow
def test_tensorly_reads_the_model():
    tensorly = pytest.importorskip("tensorly")
    model = fixed_sweeps(3).fit(random_dense(SHAPE))
    expected = reference.rebuild(model.core_, model.factors_)
    assert_close(tensorly.tucker_to_tensor((model.core_, model.factors_)), expected)


@pytest.mark.parametrize("ranks", RANKS)
def test_methods_on_new_samples(backend, ranks):
    model = fixed_sweeps(ranks).fit(backend(random_dense(SHAPE)))
    new = random_dense((6, *SHAPE[1:]), seed=5)
    new[1] = 0
    basis = reference.feature_basis(model)
    Z = model.transform(backend(new))
    assert_close(Z, reference.unfold(new, 0) @ basis)
    assert len(model.get_feature_names_out()) == Z.shape[1]
    rebuilt = (Z @ basis.T).reshape(new.shape)
    assert_close(model.inverse_transform(Z), rebuilt)
    assert_close(
        model.reconstruct_entries(np.indices(new.shape).reshape(3, -1), Z), rebuilt.ravel()
    )
    training = reference.rebuild(model.core_, model.factors_)
    assert_close(model.reconstruct_entries(np.indices(SHAPE).reshape(3, -1)), training.ravel())
    assert model.score(backend(new)) == pytest.approx(reference.held_out_score(model, new), 1e-8)


@pytest.mark.parametrize(
    ("shape", "ranks"), [((20, 11), (3, 3)), ((9, 3, 2), (2, 2, 2)), ((8, 5, 9, 4), (3, 2, 3, 2))]
)
def test_score_at_other_orders(backend, shape, ranks):
    array = random_dense(shape, 0.8)
    model = fixed_sweeps(ranks).fit(array)
    assert model.score(backend(array)) == pytest.approx(
        reference.held_out_score(model, array), 1e-8
    )


@pytest.mark.parametrize("ranks", [(4, 3, 5), (None, 3, 5), (4, None, 5)])
def test_score_does_not_depend_on_how_ids_are_numbered(backend, ranks):
    array, rng = random_dense(SHAPE), np.random.default_rng(0)
    model = fixed_sweeps(ranks).fit(array)
    orders = [rng.permutation(length) for length in SHAPE]
    pairs = zip(model.factors_, orders, strict=True)
    start = [None if factor is None else factor[order] for factor, order in pairs]
    renumbered = array[np.ix_(*orders)]
    other = fixed_sweeps(ranks, 1, init=start).fit(renumbered)
    model.set_params(init=model.factors_, max_iter=1).fit(array)
    assert other.score(backend(renumbered)) == pytest.approx(model.score(array), abs=1e-10)


@pytest.mark.slow
def test_an_uncompressed_sample_mode_of_a_million(solver):
    X = make_random_tensor((10**6, 30, 20), 200_000, random_state=0)
    model = fixed_sweeps((None, 3, 2), 2, solver=solver)
    assert_close(model.fit_transform(X), model.core_.reshape(10**6, 6))


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((30, 20, 15), (10, 10, 10)),
        ((30, 4, 15), (10, 4, 10)),
        ((30, 2, 3), (6, 2, 3)),
        ((30, 4), (4, 4)),
    ],
)
def test_an_integer_rank_is_lowered(shape, expected):
    assert fixed_sweeps(10, 1).fit(random_dense(shape)).rank_ == expected


def test_stopping_rule(solver):
    X = to_coo(random_dense(SHAPE))
    model = TuckerHOQRI(3, solver=solver, tol=1e-4, random_state=0).fit(X)
    objective = model.history_["objective"]
    gains = np.diff(objective) / objective[1:]
    assert model.converged_
    assert gains[-1] < 1e-4 <= gains[:-1].min()
    with pytest.warns(ConvergenceWarning, match="max_iter=2") as caught:
        model.set_params(max_iter=2).fit(X)
    assert caught[0].filename == __file__
    assert (model.n_iter_, model.converged_) == (2, False)


def test_n_init_keeps_the_best_start():
    X = make_random_tensor((60, 50, 40), 1500, random_state=0)
    errors = [fixed_sweeps(3, 20, n_init=n).fit(X).reconstruction_err_ for n in range(1, 8)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < errors[0]


def test_warm_start_continues_and_a_plain_refit_does_not(backend, solver):
    X = backend(random_dense(SHAPE))
    whole = fixed_sweeps(3, 6, solver=solver, momentum=False).fit(X)
    halves = fixed_sweeps(3, 3, solver=solver, momentum=False, warm_start=True).fit(X)
    first_half = halves.core_
    assert_close(halves.fit(X).core_, whole.core_, 1e-8)
    assert_close(halves.set_params(warm_start=False).fit(X).core_, first_half)


def test_warm_start_with_other_ranks_samples_or_lengths():
    array = random_dense(SHAPE)
    model = fixed_sweeps(3, 30, warm_start=True).fit(array)
    smaller = model.reconstruction_err_
    assert model.set_params(rank=(5, 4, 4), max_iter=1).fit(array).reconstruction_err_ < smaller
    assert model.set_params(rank=2).fit(array[:8]).factors_[0].shape == (8, 2)
    with pytest.raises(ValueError, match=r"mode 2.*warm_start=False"):
        model.fit(array[:, :, :5])


def test_a_warm_start_finds_new_indices_that_meet_only_each_other(backend):
    array = np.zeros((9, 8, 7))
    array[:6, :5, :4], array[6:, 5:, 4:] = 1, 3
    model = TuckerHOQRI(2, warm_start=True, random_state=0).fit(backend(array[:, :5, :4]))
    model.fit(backend(array))
    assert_close(model.inverse_transform(model.transform(array)), array, 1e-4)


def test_a_start_that_misses_the_data_is_replaced(backend):
    array = np.zeros((4, 4, 4))
    array[3, 3, 3] = 2.0
    model = TuckerHOQRI(1, init=[np.eye(4)[:, :1]] * 3, random_state=0).fit(backend(array))
    assert model.core_.item() == pytest.approx(2.0)


def test_verbose_prints_each_sweep(capsys):
    model = fixed_sweeps(2, 3, verbose=1).fit(random_dense(SHAPE))
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 3
    assert f"{model.history_['objective'][-1]:.8g}" in lines[-1]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("solver", "svd"),
        ("init", "zeros"),
        ("init", None),
        ("init", random_factors(SHAPE, (2, 3, 3))),
        ("init", random_factors((14, 9, 12), (3, 3, 3))),
        ("init", random_factors(SHAPE, (3, None, 3))),
        ("n_init", 0),
        ("max_iter", 1.5),
        ("tol", -1),
        ("tol", np.nan),
        ("momentum", "yes"),
        ("kernel", "gpu"),
        ("warm_start", 1),
        ("n_threads", 0),
        ("random_state", -1),
        ("verbose", "loud"),
    ],
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        TuckerHOQRI(3, **{name: value}).fit(random_dense(SHAPE))


def test_bad_cells_and_features():
    model = fixed_sweeps(3).fit(random_dense(SHAPE))
    with pytest.raises(ValueError, match="Index -1 is out of range for mode 1"):
        model.reconstruct_entries([[0], [-1], [0]])
    with pytest.raises(ValueError, match="Index 2 is out of range for mode 0"):
        model.reconstruct_entries([[2], [0], [0]], np.ones((2, 3)))
    with pytest.raises(ValueError, match="one row for each of the 3 modes"):
        model.reconstruct_entries([[0, 0, 0]])
    with pytest.raises(ValueError, match="Z has 4 columns"):
        model.inverse_transform(np.ones((2, 4)))
    assert model.reconstruct_entries([[], [], []]).shape == (0,)


def test_a_copy_with_longer_factors_takes_in_new_indices():
    array = reference.random_dense((9, 8, 7))
    model = fixed_sweeps((3, 2, None)).fit(array)
    samples, items, _ = model.factors_
    grown = model.with_factors([samples, np.pad(items, [(0, 2), (0, 0)]), None])
    assert (model.n_features_in_, len(model.factors_[1]), grown.n_features_in_) == (8, 8, 10)
    wider = np.pad(array, [(0, 0), (0, 2), (0, 0)], constant_values=5)
    assert_close(grown.transform(wider), model.transform(array))
    for factors, message in [
        ([samples, items[1:], None], "has 7 rows"),
        ([samples, items[:, :1], None], r"ranks \(3, 1, None\)"),
        ([samples, items], "each of the 3 modes"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.with_factors(factors)


def test_a_copy_with_other_factors_keeps_its_labels_and_its_range():
    table = pd.DataFrame(reference.random_dense((9, 3)).astype(np.float32), columns=[*"abc"])
    model = fixed_sweeps(2).fit(table)
    samples, columns = model.factors_
    assert list(model.with_factors([-samples, columns]).feature_names_in_) == [*"abc"]
    with pytest.raises(ValueError, match="new rows would have none"):
        model.with_factors([np.vstack([samples, samples]), columns])
    with pytest.raises(ValueError, match="too large for float32"):
        model.with_factors([samples, 1e50 * columns.astype(float)])
