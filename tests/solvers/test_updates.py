import tracemalloc

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from sklearn.decomposition import TruncatedSVD

from sktucker import TuckerHOQRI, ops
from sktucker._linalg.multilinear import Tucker, unfold
from sktucker._runtime.threads import Team
from sktucker._solvers import hooi, hoqri
from sktucker._solvers.iteration import Step
from sktucker._solvers.starts import starting_factors
from sktucker.datasets import make_planted_tensor, make_random_tensor
from sktucker.decomposition._tensors import check_tensor, open_tensor
from tests import reference
from tests.helpers import fixed_sweeps, to_coo
from tests.reference import (
    assert_close,
    assert_orthonormal,
    assert_same_subspaces,
    random_dense,
    random_factors,
)

EPS, TINY = np.finfo(float).eps, np.finfo(float).tiny
CASES = [
    ((45, 38), (33, 33)),
    ((700, 40, 11), (5, 35, 9)),
    ((9, 12, 7), (1, 3, 3)),
    ((6, 45, 5, 9), (5, 34, 1, 7)),
    ((4, 6, 7, 3, 5), (3, 1, 5, 2, 3)),
    ((3, 4, 2, 5, 3, 38), (3, 1, 2, 3, 2, 33)),
    ((30, 9, 8), (None, 3, 5)),
    ((6, 7, 8, 5), (3, None, 5, None)),
]


@pytest.mark.parametrize(("shape", "ranks"), CASES)
def test_iterates_are_the_papers(backend, solver, shape, ranks):
    array, start = random_dense(shape), random_factors(shape, ranks)
    factors = start
    for sweeps in (1, 2, 3):
        factors, gradient_norm = reference.sweep(array, factors, solver)
        model = fixed_sweeps(ranks, sweeps, init=start, momentum=False, solver=solver)
        model.fit(backend(array))
        assert_same_subspaces(model.factors_, factors, 1e-8)
        assert_close(model.core_, reference.ttmc(array, model.factors_))
        floor = 1e-9 * np.sum(array**2)
        assert model.history_["grad_norm"][-1] == pytest.approx(gradient_norm, 1e-5, floor)


@pytest.mark.parametrize(
    ("dtype", "nudge", "size"),
    [(np.float64, 1e-9, 1), (np.float32, 1e-4, 1), (np.float32, 1e-4, 1e9)],
)
@pytest.mark.slow
def test_the_gradient_keeps_its_digits_near_convergence(dtype, nudge, size):
    array = size * random_dense((2000, 12, 9), 0.1)
    found = fixed_sweeps((5, 3, 4), 400).fit(array).factors_
    noise = random_factors(array.shape, (5, 3, 4))
    start = [np.linalg.qr(u + nudge * e)[0] for u, e in zip(found, noise, strict=True)]
    model = fixed_sweeps((5, 3, 4), 1, init=start).fit(to_coo(array.astype(dtype)))
    expected = reference.sweep(array, start, "hoqri")[1]
    assert model.history_["grad_norm"][0] == pytest.approx(expected, rel=1e-2)
    assert expected < 10 * nudge * np.sum(model.core_.astype(float) ** 2)


@pytest.mark.parametrize("offset", [1e2, 1e4])
def test_a_core_of_nearly_rank_one_gives_the_papers_iterates(offset):
    array = offset + random_dense((30, 12, 9), 1.0)
    start = random_factors(array.shape, (5, 3, 4))
    factors, gradient_norm = reference.sweep(array, start, "hoqri")
    model = fixed_sweeps((5, 3, 4), 1, init=start).fit(to_coo(array))
    assert_same_subspaces(model.factors_, factors, 1e-6)
    assert_close(model.core_, reference.ttmc(array, model.factors_))
    assert model.history_["grad_norm"][0] == pytest.approx(gradient_norm)


def test_a_start_with_weight_on_empty_slices(solver):
    array = random_dense((40, 30, 20))
    array[::2] = array[:, 3] = array[:, :, 5:9] = 0
    start = random_factors(array.shape, (4, 3, 5))
    factors, gradient_norm = reference.sweep(array, start, solver)
    model = fixed_sweeps((4, 3, 5), 1, init=start, solver=solver).fit(to_coo(array))
    assert_same_subspaces(model.factors_, factors)
    assert model.history_["grad_norm"][0] == pytest.approx(gradient_norm, rel=1e-9)


@pytest.mark.parametrize(("shape", "ranks"), CASES[:6])
@pytest.mark.slow
def test_hooi_equals_tensorly(backend, shape, ranks):
    tucker = pytest.importorskip("tensorly.decomposition").tucker
    array, start = random_dense(shape), random_factors(shape, ranks)
    init = (reference.ttmc(array, start), list(start))
    expected = tucker(array, ranks, init=init, n_iter_max=3, tol=0)
    model = fixed_sweeps(ranks, 3, init=start, solver="hooi").fit(backend(array))
    assert_same_subspaces(model.factors_, expected.factors, 1e-8)


@pytest.mark.parametrize("ranks", [(4, 5, 6), (None, 5, 6), (3, 2, 2)])
def test_hooi_without_storing_y_or_its_gram_matrix(backend, ranks, monkeypatch):
    monkeypatch.setattr(hooi, "GRAM_SIDE", 0)
    monkeypatch.setattr(hooi, "STORED_ELEMENTS", 0)
    array = random_dense((60, 22, 50))
    start = random_factors(array.shape, ranks)
    model = fixed_sweeps(ranks, 1, init=start, solver="hooi").fit(backend(array))
    assert_same_subspaces(model.factors_, reference.sweep(array, start, "hooi")[0], 1e-8)


def test_hosvd_start_is_the_leading_singular_vectors(backend):
    array = random_dense((30, 25, 4, 9))
    tensor = open_tensor(check_tensor(backend(array)), Team())
    start = starting_factors(tensor, (3, 5, 4, None), "hosvd", np.random.default_rng(0))
    expected = [
        np.linalg.svd(reference.unfold(array, mode))[0][:, :rank]
        for mode, rank in enumerate((3, 5, 4))
    ]
    assert_same_subspaces(start, [*expected, None], 1e-7)


@st.composite
def problems(draw):
    shape = draw(st.lists(st.integers(1, 7), min_size=2, max_size=5))
    ranks = [draw(st.integers(1, length)) for length in shape]
    seed, density = draw(st.integers(0, 10**6)), draw(st.sampled_from([0.05, 0.3, 1.0]))
    return random_dense(shape, density, seed), random_factors(shape, ranks, seed + 1), ranks


@given(problems())
def test_each_update_gains_at_least_the_papers_bound(problem):
    array, factors, _ = problem
    tensor, total = open_tensor(check_tensor(to_coo(array)), Team()), np.sum(array**2)
    for mode in list(range(array.ndim)) * 3:
        before = reference.ttmc(array, factors)
        squared_gradient = np.sum(reference.gradient(array, factors, mode) ** 2)
        step = Step(bound_gain=mode % 2 == 0)
        (_, factors), slope = hoqri.update(tensor, Tucker(before.copy(), factors), mode, step)
        gain = np.sum(reference.ttmc(array, factors) ** 2) - np.sum(before**2)
        assert gain >= -1e-12 * total
        assert squared_gradient <= 4 * total * (gain + 1e-12 * total)
        expected = pytest.approx(squared_gradient, 1e-4, 1e-20 * total**2)
        assert slope.squared_gradient == expected
        # The bound divides rounding errors by the core's least eigenvalue plus a ridge of 100 eps.
        values = np.linalg.eigvalsh(unfold(before, mode) @ unfold(before, mode).T)
        rounding = 5 * EPS * values[-1] / (values[0] + 100 * EPS * values[-1] + TINY)
        assert slope.least_gain <= gain * (1 + rounding) + 1e-12 * total


@pytest.mark.parametrize(("momentum", "constant"), [(False, 4), (True, 4 / hoqri.SHARE_OF_GAIN)])
@pytest.mark.parametrize("ranks", [(4, 3, 5), (None, 3, 5)])
def test_a_default_fit_keeps_the_papers_bound(backend, ranks, momentum, constant, monkeypatch):
    array, update, checked = random_dense((30, 12, 9), 0.2), hoqri.update, []
    total = np.sum(array**2)

    def checked_update(tensor, model, mode, step):
        before = np.sum(reference.ttmc(array, model.factors) ** 2)
        squared_gradient = np.sum(reference.gradient(array, model.factors, mode) ** 2)
        model, slope = update(tensor, model, mode, step)
        gain = np.sum(reference.ttmc(array, model.factors) ** 2) - before
        assert squared_gradient <= constant * total * (gain + 1e-12 * total)
        checked.append(step.momentum)
        return model, slope

    monkeypatch.setattr(hoqri, "update", checked_update)
    model = TuckerHOQRI(ranks, momentum=momentum, random_state=0).fit(backend(array))
    assert len(checked) > model.n_iter_
    assert any(checked) == momentum


@given(problems(), st.sampled_from(["hoqri", "hooi"]), st.booleans())
def test_objective_never_falls_and_gradient_vanishes(problem, solver, momentum):
    array, start, ranks = problem
    model = TuckerHOQRI(
        ranks, init=start, solver=solver, momentum=momentum, tol=1e-14, max_iter=5000
    ).fit(to_coo(array))
    total = np.sum(array**2)
    assert np.diff(model.history_["objective"]).min(initial=0) >= -1e-12 * total
    assert_orthonormal(model.factors_)
    assert_close(model.core_, reference.ttmc(array, model.factors_))
    for mode in range(array.ndim):
        assert np.linalg.norm(reference.gradient(array, model.factors_, mode)) < 1e-5 * total


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 2e-5)])
def test_a_long_run_with_momentum_does_not_drift(dtype, tolerance):
    X = make_random_tensor((700, 600, 50), 20_000, dtype=dtype, random_state=0)
    model = fixed_sweeps(6, 400).fit(X)
    assert_orthonormal(model.factors_, tolerance)
    assert_close(model.core_, ops.core(X, model.factors_), tolerance)


def test_momentum_saves_sweeps():
    X = make_random_tensor((300, 200, 100), 20_000, skew=0.5, random_state=0)

    def sweeps(momentum):
        fits = [TuckerHOQRI(6, momentum=momentum, max_iter=999, random_state=s) for s in range(6)]
        return sum(model.fit(X).n_iter_ for model in fits)

    assert sweeps(True) < 0.75 * sweeps(False)


@pytest.mark.parametrize("decay", [1e-2, 1e-5, 1e-9])
def test_an_ill_conditioned_spectrum_keeps_its_small_values(backend, solver, decay):
    values, core = np.geomspace(1, decay, 4), np.zeros((4, 4, 4))
    core[np.diag_indices(4, 3)] = values
    array = reference.rebuild(core, random_factors((600, 12, 9), (4, 4, 4)))
    model = fixed_sweeps(4, 8, solver=solver).fit(backend(array))
    assert_orthonormal(model.factors_)
    np.testing.assert_allclose(model.singular_values_[0], values, rtol=1e-5)


@pytest.mark.slow
def test_a_matrix_gives_truncated_svd(backend, solver):
    array = random_dense((60, 40))
    expected = TruncatedSVD(5, algorithm="arpack", random_state=0).fit(array)
    model = fixed_sweeps(5, 400, solver=solver).fit(backend(array))
    assert_close(model.factors_[1].T, expected.components_, 1e-8)
    assert_close(model.singular_values_[0], expected.singular_values_)
    assert_close(model.transform(backend(array)), expected.transform(array), 1e-8)


@pytest.mark.parametrize("init", ["auto", "random", "hosvd"])
def test_planted_subspaces_are_recovered(solver, init):
    X, _, factors = make_planted_tensor(
        (500, 400, 300), (4, 3, 5), nnz=5000, return_model=True, random_state=0
    )
    model = TuckerHOQRI((4, 3, 5), solver=solver, init=init, random_state=0).fit(X)
    assert_same_subspaces(model.factors_, factors)


@pytest.mark.parametrize("kernel", ["blocked", "elementwise", "matrix"])
@pytest.mark.parametrize("ranks", [(4, 3, 5), (None, 3, 5)])
def test_one_seed_gives_one_model_on_every_kernel(solver, kernel, ranks):
    array = random_dense((30, 25, 20))
    array[:9] = array[:, 4] = 0
    expected = fixed_sweeps(ranks, solver=solver).fit(array)
    model = fixed_sweeps(ranks, solver=solver, kernel=kernel).fit(to_coo(array))
    assert_close(model.core_, expected.core_, 1e-8)
    assert_close(model.transform(to_coo(array)), expected.transform(array), 1e-8)
    assert model.score(to_coo(array)) == pytest.approx(expected.score(array), abs=1e-8)


@pytest.mark.parametrize("kernel", ["elementwise", "matrix"])
def test_the_papers_kernels_do_all_the_work(solver, kernel, monkeypatch):
    array = random_dense((30, 25, 20))
    monkeypatch.setattr("sktucker._kernels.blocked.process_rows", None)
    model = fixed_sweeps(3, solver=solver, kernel=kernel).fit(to_coo(array))
    assert_close(model.core_, fixed_sweeps(3, solver=solver).fit(array).core_, 1e-8)


def test_y_never_exists_whole(solver):
    X = make_random_tensor((30_000,) * 3, 100_000, random_state=0)
    model = fixed_sweeps(24, 1, solver=solver).fit(X)  # Loads the compiled code.
    tracemalloc.start()
    try:
        model.fit(X)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.6 * 30_000 * 24 * 24 * 8


@pytest.mark.parametrize("rank", [4, (None, 4, 4)])
def test_hoqri_takes_no_svd_of_anything_mode_sized(rank, monkeypatch):
    sides = []

    def watched(function):
        def call(matrix, *arguments, **options):
            sides.append(max(matrix.shape))
            return function(matrix, *arguments, **options)

        return call

    for module in (np.linalg, scipy.linalg):
        for name in ("svd", "eigh"):
            monkeypatch.setattr(module, name, watched(getattr(module, name)))
    fixed_sweeps(rank).fit(make_random_tensor((200, 150, 100), 3000, random_state=0))
    assert max(sides) == 4
