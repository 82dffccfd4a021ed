import io
import pickle

import numpy as np
import pytest

from sktucker._runtime import pickling
from sktucker.datasets import make_random_tensor
from tests.helpers import ROOT, fixed_sweeps
from tests.reference import assert_close, assert_identical, held_out_score
from tests.stored import ARRAY, MODELS, fitted, outputs

STORED = ROOT / "tests" / "stored"
FILES = sorted(
    (path.stem, int(path.parent.name.removeprefix("format"))) for path in STORED.glob("*/*.pickle")
)


def test_every_model_and_format_is_stored():
    assert {name for name, _ in FILES} == set(MODELS)
    for name in ("tucker", "encoder", "embedder", "recommender"):
        assert {(name, 1 + n) for n in range(pickling.FORMAT_VERSION)} <= set(FILES)


@pytest.mark.parametrize(("name", "version"), FILES)
def test_stored_models_give_the_same_outputs(name, version):
    path = STORED / f"format{version}" / name
    model = pickle.loads(path.with_suffix(".pickle").read_bytes())
    expected = np.load(path.with_suffix(".npy"))
    if (name, version) == ("tucker", 1):  # That release's score depended on the numbering.
        expected[-1] = held_out_score(model, ARRAY)
    assert_close(outputs(name, model), expected, 1e-7 if "float32" in name else 1e-10)
    assert vars(model).keys() == vars(fitted(name)).keys()


@pytest.mark.parametrize("name", MODELS)
def test_a_pickle_names_only_arrays_and_public_estimators(name):
    named = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, attribute):
            named.add(f"{module}.{attribute}")
            return super().find_class(module, attribute)

    model = fitted(name)
    outputs(name, model)
    Spy(io.BytesIO(pickle.dumps(model))).load()
    ours = {path for path in named if path.startswith("sktucker.")}
    assert ours
    assert not any("._" in path for path in ours)
    array_parts = {"dtype", "ndarray", "_reconstruct", "_frombuffer"}
    assert {path.rsplit(".")[-1] for path in named - ours} <= array_parts


@pytest.mark.parametrize("rank", [3, (None, 3, 3)])
def test_a_pickle_is_no_larger_than_its_model(rank):
    model = fixed_sweeps(rank).fit(make_random_tensor((900, 800, 700), 50_000, random_state=0))
    arrays = [model.core_, *model.factors_, *model.singular_values_]
    assert len(pickle.dumps(model)) < sum(a.nbytes for a in arrays if a is not None) + 2000


@pytest.mark.parametrize("name", MODELS)
def test_a_newer_format_is_refused(name, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(pickling, "FORMAT_VERSION", 99)
        stored = pickle.dumps(fitted(name))
    with pytest.raises(ValueError, match=r"format 99.*Upgrade sktucker"):
        pickle.loads(stored)


@pytest.mark.parametrize("source", [np.random.RandomState, np.random.default_rng])
def test_a_generator_keeps_its_state(source):
    model = fixed_sweeps(2, 1, random_state=source(0)).fit(ARRAY)
    assert_identical(pickle.loads(pickle.dumps(model)).fit(ARRAY), model.fit(ARRAY))
