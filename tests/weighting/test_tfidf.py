import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import sparse
import xarray as xr
from matplotlib.figure import Figure
from sklearn import config_context
from sklearn.base import clone
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, normalize
from sklearn.utils import estimator_checks

from sktucker import NonNegativeTucker, TensorEncoder, TensorTfidf, as_tensor
from sktucker.inspection import interactions, loadings, surprises
from sktucker.plot import ComponentDisplay, InteractionDisplay, RankSearchDisplay
from sktucker.tensor import SampleCOO
from tests.helpers import as_one_chunk, contents, fixed_sweeps, in_chunks, raw_coo, to_coo
from tests.inspection.problems import MODES, sales
from tests.reference import assert_close

SALES = sales()


def counts(shape=(9, 7, 4), seed=0):
    """Return counts with an empty sample, an unused term, and many empty pairs."""
    rng = np.random.default_rng(seed)
    X = rng.poisson(rng.exponential(3, shape)).astype(float)
    X[rng.random(shape[:2]) < 0.4] = X[2] = X[:, 3] = 0
    return X


X = counts()


def each_setting(test):
    for name, values in ("norm", ["l2", "l1", None]), ("use_idf", [True, False]):
        test = pytest.mark.parametrize(name, values)(test)
    return pytest.mark.parametrize("sublinear_tf", [True, False])(test)


def dense(X):
    X = X.data if isinstance(X, xr.DataArray) else X
    X = X.compute() if isinstance(X, da.Array) else X
    return np.asarray(X.todense() if hasattr(X, "todense") else X)


# The weights


@each_setting
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-14), (np.float32, 1e-6)])
@pytest.mark.parametrize("unit", [1, 0.1])
def test_a_matrix_is_weighted_as_by_scikit_learn(
    sublinear_tf, use_idf, norm, dtype, tolerance, unit
):
    settings = {"sublinear_tf": sublinear_tf, "use_idf": use_idf, "norm": norm}
    train, new = ((unit * counts((n, 7), n)).astype(dtype) for n in (12, 5))
    new[0, 3] = 2  # A term that fit never saw.
    ours, theirs = TensorTfidf(**settings).fit(train), TfidfTransformer(**settings).fit(train)
    weights = ours.transform(new)
    assert weights.dtype == dtype
    assert_close(weights, theirs.transform(new).toarray(), tolerance)
    assert_close(ours.idf_, getattr(theirs, "idf_", np.ones(7)), tolerance)
    np.testing.assert_array_equal(
        TensorTfidf(**settings).fit(train[..., None]).transform(new[..., None])[..., 0], weights
    )


@each_setting
@pytest.mark.parametrize("shape", [(9, 7, 4), (9, 7, 3, 2)])
def test_a_pairs_cells_share_its_weight(sublinear_tf, use_idf, norm, shape):
    train, new, contexts = counts(shape), counts(shape, 1), tuple(range(2, len(shape)))
    matrix = TfidfTransformer(sublinear_tf=sublinear_tf, use_idf=use_idf, norm=None)
    weights = matrix.fit(train.sum(contexts)).transform(new.sum(contexts)).toarray()
    shares = new.copy()
    if sublinear_tf:
        for mode in contexts:
            shares /= (new > 0).sum(tuple({*range(1, len(shape))} - {mode}), keepdims=True).clip(1)
        shares, weights = shares**0.5, weights * (1 + np.log((new > 0).sum(contexts).clip(1)))
    sizes = shares.sum(contexts, keepdims=True)
    expected = np.expand_dims(weights, contexts) * shares / sizes.clip(1e-9)
    for mode in contexts if use_idf else ():
        filled = (train > 0).sum(tuple({*range(len(shape))} - {mode}), keepdims=True)
        expected *= 2 / (1 + filled / filled.max())
    if norm:
        expected = normalize(expected.reshape(9, -1), norm).reshape(shape)
    model = TensorTfidf(sublinear_tf=sublinear_tf, use_idf=use_idf, norm=norm).fit(train)
    assert_close(model.transform(new), expected, 1e-14)


def test_a_sample_is_weighted_alone_as_in_a_batch():
    model, new = TensorTfidf().fit(X), counts(seed=1)
    alone = [model.transform(new[[row]]) for row in range(len(new))]
    np.testing.assert_array_equal(np.concatenate(alone), model.transform(new))
    assert not alone[2].any()


@pytest.mark.parametrize("norm", ["l1", "l2"])
@pytest.mark.parametrize("scale", [np.float32(1e25), np.float32(1e-25), 1e200, 1e-200])
def test_extreme_scales(norm, scale):
    model, scaled = TensorTfidf(sublinear_tf=False, norm=norm), X.astype(type(scale)) * scale
    assert_close(model.fit_transform(scaled), model.fit_transform(X), 1e-6)


def test_a_weight_of_zero_is_dropped():
    weights = TensorTfidf().fit_transform(to_coo(np.array([[np.exp(-1), 0], [np.exp(-1), 2]])))
    assert contents(weights) == ((2, 2), [[1], [1]], [1.0])


@pytest.mark.parametrize("shape", [(3, 10**5, 10**5), (10**4,) * 5])
def test_nothing_is_sized_by_a_product_of_lengths(shape):
    small = to_coo(counts((3, 5, *[2] * (len(shape) - 2))))
    large = raw_coo(small.coords, small.data, (3, *shape[1:]))
    expected = TensorTfidf().fit_transform(small).data
    assert_close(TensorTfidf().fit_transform(large).data, expected, 1e-14)
    assert_close(TensorTfidf().fit_transform(as_one_chunk(large)).compute().data, expected, 1e-14)


def test_repeats_and_stored_zeros_mean_what_they_sum_to():
    coords = np.array([[1, 0, 1, 0, 0], [0, 1, 0, 0, 1], [1, 0, 1, 1, 1]], np.uint8)
    untidy = raw_coo(coords, np.array([200, 3, 200, 0, 1], np.uint8), (2, 2, 2))
    untidy.data.flags.writeable = untidy.coords.flags.writeable = False
    clean = np.array([[[0, 0], [3, 1]], [[0, 400], [0, 0]]])
    model = TensorTfidf(norm=None)
    np.testing.assert_array_equal(dense(model.fit_transform(untidy)), model.fit_transform(clean))


# The inverse


@pytest.mark.parametrize("sublinear_tf", [True, False])
@pytest.mark.parametrize("shape", [(9, 7), (9, 7, 4), (9, 7, 3, 2)])
@pytest.mark.parametrize("unit", [1.0, 0.03, np.float32(1)])
def test_the_inverse_gives_the_counts_back(sublinear_tf, shape, unit):
    train, new = (unit * counts(shape, seed).astype(type(unit)) for seed in (0, 1))
    model = TensorTfidf(sublinear_tf=sublinear_tf, norm=None).fit(train)
    found = model.inverse_transform(model.transform(new))
    assert found.dtype == new.dtype
    assert_close(found, new, 10 * np.finfo(new.dtype).resolution)


def test_a_pipeline_gives_the_events_back():
    pipeline = make_pipeline(TensorEncoder(MODES), TensorTfidf(norm=None))
    found = pipeline.inverse_transform(pipeline.fit_transform(SALES))
    expected = SALES.groupby(MODES).size()
    assert found[MODES].to_numpy().tolist() == [*map(list, expected.index)]
    assert_close(found["count"].to_numpy(), expected.to_numpy(float), 1e-14)


def test_the_inverse_says_where_it_is_not_defined():
    with pytest.raises(ValueError, match=r"how large each sample was.*norm=None"):
        TensorTfidf().fit(X).inverse_transform(X)
    assert not hasattr(make_pipeline(TensorTfidf()).fit(X), "inverse_transform")
    pipeline = make_pipeline(TensorTfidf(norm=None), fixed_sweeps(2))
    with pytest.raises(ValueError, match=r"approximation.*sublinear_tf=False"):
        pipeline.inverse_transform(pipeline.fit_transform(X))
    with pytest.raises(ValueError, match="too large"):
        pipeline[0].inverse_transform(1e6 * X)
    pipeline.set_params(tensortfidf__sublinear_tf=False, tuckerhoqri__rank=X.shape)
    assert_close(pipeline.inverse_transform(pipeline.fit_transform(X)), X, 1e-10)


# Kinds of input

MATRIX = counts((9, 7))
KINDS = {
    "list": (X, np.ndarray.tolist, np.ndarray),
    "Fortran integers": (X, lambda X: np.asfortranarray(X, np.int16), np.ndarray),
    "COO": (X, to_coo, SampleCOO),
    "DOK": (X, sparse.DOK.from_numpy, SampleCOO),
    "csr_array": (MATRIX, scipy.sparse.csr_array, scipy.sparse.csr_array),
    "csc_matrix": (MATRIX, scipy.sparse.csc_matrix, scipy.sparse.csc_matrix),
    "coo_array": (MATRIX, scipy.sparse.coo_array, scipy.sparse.coo_array),
    "lil_array": (MATRIX, scipy.sparse.lil_array, scipy.sparse.lil_array),
    "pandas": (MATRIX, pd.DataFrame, pd.DataFrame),
    "polars": (MATRIX, pl.DataFrame, pl.DataFrame),
    "xarray": (X, xr.DataArray, xr.DataArray),
    "sparse xarray": (X, lambda X: xr.DataArray(to_coo(X)), xr.DataArray),
    "lazy xarray": (X, lambda X: xr.DataArray(da.from_array(X, 4)), xr.DataArray),
    "Dask": (X, lambda X: da.from_array(X, ((2, 1, 0, 6), (3, 4), (1, 3))), da.Array),
    "sparse Dask": (X, lambda X: in_chunks(X, (4, 3, 2)), da.Array),
}


@pytest.mark.parametrize(
    ("array", "convert", "kind"),
    [pytest.param(*v, id=k, marks=[pytest.mark.slow] * ("Dask" in k)) for k, v in KINDS.items()],
)
def test_each_kind_of_input_comes_back_in_kind(array, convert, kind):
    given, model = convert(array), TensorTfidf(norm=None)
    weights = model.fit_transform(given)
    restored = model.inverse_transform(weights)
    assert type(weights) is type(restored) is kind
    assert_close(dense(weights), clone(model).fit_transform(array), 1e-14)
    assert_close(dense(restored), array, 1e-14)
    np.testing.assert_array_equal(dense(given), array)


@pytest.mark.slow
def test_a_pyttb_tensor():
    pyttb = pytest.importorskip("pyttb")
    for given in pyttb.tensor(X), pyttb.tensor(X).to_sptensor():
        assert_close(dense(TensorTfidf().fit_transform(given)), TensorTfidf().fit_transform(X), 0)


def test_scipy_output_suits_a_classifier_that_needs_short_indices():
    pipeline = make_pipeline(TensorTfidf(), LogisticRegression(C=100, solver="liblinear"))
    y = MATRIX[:, 0] > 0
    assert pipeline.fit(scipy.sparse.csr_array(MATRIX), y).score(MATRIX, y) > 0.8


def test_a_dask_array_stays_lazy_and_sparse():
    computed = []
    chunks = in_chunks(X)
    watched = chunks.map_blocks(lambda chunk: computed.append(1) or chunk, meta=chunks._meta)
    model = TensorTfidf().fit(X)
    expected, weights = model.transform(X), model.transform(watched)
    model.set_params(norm=None).fit(counts(seed=1))  # Too late to change the result.
    assert not computed
    assert weights.chunks == (chunks.chunks[0], (7,), (4,))
    assert isinstance(weights.blocks[0].compute(), sparse.COO)
    assert_close(fixed_sweeps(2).fit_transform(weights), fixed_sweeps(2).fit_transform(expected))


def test_labels_are_kept():
    encoded = TensorEncoder(MODES).fit_transform(SALES)[[4, 1, 7]]
    weights = pickle.loads(pickle.dumps(TensorTfidf().fit_transform(encoded)))
    assert (weights.sample_ids.tolist(), weights.sample_name) == (["a4", "a1", "b2"], "shop")

    frame = pd.DataFrame(MATRIX, pd.Index([*"ihgfedcba"], name="shop"), np.arange(7) * 10)
    for given in frame, frame.astype(pd.SparseDtype(float, 0)):
        for output in "default", "pandas":
            weights = TensorTfidf().set_output(transform=output).fit_transform(given)
            pd.testing.assert_frame_equal(weights > 0, given > 0)
            assert weights.dtypes.equals(given.dtypes)

    array = xr.DataArray(X, {"good": [*"gfedcba"]}, MODES, attrs={"units": "sales"})
    model = TensorTfidf().fit(array)
    xr.testing.assert_equal(model.transform(array) > 0, array > 0)
    assert (model.transform(array).attrs, array.attrs) == ({}, {"units": "sales"})
    with pytest.raises(ValueError, match="coordinates of 'good' are not in the places"):
        model.transform(array.sortby("good"))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_only_a_dense_matrix_becomes_a_frame(library):
    with config_context(transform_output=library):
        for given in X, as_tensor(MATRIX), scipy.sparse.csr_array(MATRIX), xr.DataArray(MATRIX):
            assert type(TensorTfidf().fit_transform(given)) is type(given)
    model = clone(TensorTfidf(norm=None).set_output(transform=library))
    weights = model.fit_transform(MATRIX)
    assert type(weights).__module__.startswith(library)
    assert_close(dense(model.inverse_transform(weights)), MATRIX, 1e-14)


# Bad input


@pytest.mark.parametrize("convert", [np.asarray, to_coo, in_chunks])
@pytest.mark.parametrize(
    ("value", "message"),
    [(-1, "Negative values.*counts"), (np.nan, "contains NaN"), (np.inf, "contains infinity")],
)
def test_values_that_are_no_counts_are_refused(convert, value, message):
    bad, model = X.copy(), TensorTfidf().fit(X)
    bad[0, 0] = 5, value, 5, 5  # The pair's sum does not show a negative value.
    for method in model.fit, model.transform:
        with pytest.raises(ValueError, match=message):
            dense(method(convert(bad)))


@pytest.mark.parametrize("convert", [np.asarray, to_coo, in_chunks])
def test_a_model_of_missing_cells_is_told_to_do_without_weights(convert):
    gappy = convert(np.where(X == 1, np.nan, X))
    model = NonNegativeTucker(2, loss="poisson", handle_missing="ignore")
    with pytest.raises(ValueError, match="leave TensorTfidf out"):
        make_pipeline(TensorTfidf(), model).fit(gappy)


def test_errors():
    model = TensorTfidf().fit(X)
    with pytest.raises(ValueError, match=r"X has 3 .* expecting 4 .*mode 2"):
        model.transform(X[:, :, :3])
    with pytest.raises(ValueError, match="X has 2 modes"):
        model.transform(X[0])
    with pytest.raises(ValueError, match="no non-zero entries"):
        model.fit(0 * X)
    with pytest.raises(ValueError, match="too large"):
        model.fit_transform(np.full((2, 2, 2), 1e308))
    with pytest.raises(ValueError, match="too large"):
        TensorTfidf(sublinear_tf=False, norm=None).fit_transform(np.eye(2, dtype="f4") * 3e38)
    with pytest.raises((MemoryError, ValueError), match="Renumber"):
        model.fit(raw_coo([[0], [0]], [1.0], (2, 10**12)))


# With scikit-learn and the rest of the package


@estimator_checks.parametrize_with_checks([TensorTfidf(), TensorTfidf(norm=None)])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "name",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_set_output_transform_polars",
    ],
)
def test_feature_name_and_output_checks(name):
    getattr(estimator_checks, name)("TensorTfidf", TensorTfidf())


@pytest.mark.slow
@pytest.mark.parametrize("model", [fixed_sweeps(3), NonNegativeTucker(3, tol=1e-3, random_state=0)])
def test_inspection_and_plots_see_through_it(model):
    pipeline = make_pipeline(TensorEncoder(MODES), TensorTfidf(), clone(model))
    features = pipeline.set_output(transform="pandas").fit_transform(SALES)
    assert features.index.equals(pd.Index(sorted({*SALES["shop"]}), name="shop"))
    assert pipeline.get_feature_names_out().tolist() == [*features]
    assert pipeline[:2].get_feature_names_out()[0] == "good_0"
    pd.testing.assert_frame_equal(loadings(pipeline), loadings(pipeline[-1]))
    assert {*loadings(pipeline).query("mode == 'good'")["id"]} <= {*SALES["good"]}
    assert [*interactions(pipeline)][:3] == InteractionDisplay.from_estimator(
        pipeline, ax=Figure().subplots()
    ).mode_names
    display = ComponentDisplay.from_estimator(pipeline, ax=Figure().subplots(3, 3))
    assert display.ids["hour"].tolist() == [*range(8, 20)]

    odd = pd.DataFrame({"shop": "new", "good": [203] * 40, "hour": 19})
    new = pd.concat([SALES.query("shop == 'a0'").assign(shop="new"), odd])
    [top] = surprises(pipeline, new, 1).itertuples(index=False)
    assert top[:3] == ("new", 203, 19)
    good = pipeline[0].categories_[1].tolist().index(203)
    assert top.observed == pytest.approx(dense(pipeline[:2].transform(new))[0, good, -1])


def test_weighted_features_join_by_id():
    tastes = make_pipeline(TensorEncoder(MODES), TensorTfidf(), fixed_sweeps(2, output_index="ids"))
    means = FunctionTransformer(lambda events: events.groupby("shop")[["hour"]].mean()[::-1])
    joined = make_union(tastes, means).set_output(transform="pandas").fit_transform(SALES)
    pd.testing.assert_frame_equal(
        joined.iloc[:, :2].set_axis([0, 1], axis=1),
        tastes.fit_transform(SALES).set_axis([0, 1], axis=1),
    )


def test_a_search_learns_weights_in_each_fold_and_checks_the_order_of_y():
    tensor = TensorEncoder(MODES).fit_transform(SALES)
    y = pd.Series([name[0] for name in tensor.sample_ids], pd.Index(tensor.sample_ids, name="shop"))
    pipeline = make_pipeline(TensorTfidf(), fixed_sweeps(1), LogisticRegression())
    search = GridSearchCV(pipeline, {"tuckerhoqri__rank": [1, 3]}, cv=2).fit(tensor, y)
    assert (search.best_params_, search.best_score_) == ({"tuckerhoqri__rank": 3}, 1)
    assert RankSearchDisplay.from_search(search, ax=Figure().subplots()).mode_names == MODES
    with pytest.raises(ValueError, match="in another order"):
        pipeline.fit(tensor, y[::-1])
