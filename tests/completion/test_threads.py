"""The sampler shares its work among many threads, and its results do not depend on them."""

import threading
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest

from sktucker import TuckerImputer, TuckerRegressor
from sktucker._kernels import by_id, observed
from sktucker._kernels.jit import KERNELS
from sktucker._runtime.threads import thread_team
from sktucker.completion import _tasks
from sktucker.completion._sorted_entries import GaussianRows, SortedEntries
from tests.completion.problems import planted, random_state


@pytest.fixture(autouse=True)
def sixteen_cores(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 16)


@pytest.mark.parametrize("modes", [["user", "item"], ["user", "item", "day"]], ids=str)
@pytest.mark.slow
def test_the_regressor_gives_the_same_bits_on_any_number_of_threads(modes, monkeypatch):
    rng, n_events = np.random.default_rng(0), 120_000
    lengths = {"user": 600, "item": 25_000, "day": 30}
    events = pd.DataFrame({m: (n * rng.random(n_events) ** 2) // 1 for m, n in lengths.items()})
    events = events.astype(int).assign(price=rng.random(n_events))
    events["genre"] = (events["item"] % 7).astype(str)
    y = np.sin(events["user"]) * np.cos(events["item"]) + rng.standard_normal(n_events)
    split, workers, run = set(), set(), _tasks.Workspace.run

    def spy(workspace, kernel, n_tasks, *arguments, **options):
        def watched(*given):
            workers.add(threading.current_thread().name)
            kernel(*given)

        if n_tasks >= 4:
            split.add(kernel)
        run(workspace, watched, n_tasks, *arguments, **options)

    def results(n_threads):
        settings = {"max_iter": 6, "n_threads": n_threads, "random_state": 0}
        model = TuckerRegressor(modes, 10, features=["genre", "price"], **settings).fit(events, y)
        predicted = model.predict(events, return_std=True)
        return model._draws, model.embeddings_, model.history_["loss"], predicted

    expected = results(1)
    np.testing.assert_equal(results(3), expected)
    monkeypatch.setattr(_tasks.Workspace, "run", spy)
    np.testing.assert_equal(results(16), expected)
    named = [*vars(by_id).values(), *vars(observed).values()]
    assert split == {kernel for kernel in KERNELS if any(kernel is value for value in named)}
    assert len(workers) > 2


def test_the_imputer_gives_the_same_bits_on_sixteen_threads():
    gappy = planted((2000, 30, 8), observed=0.2)[2]
    one, sixteen = (
        TuckerImputer(8, max_iter=5, n_threads=n_threads, random_state=0).fit(gappy)
        for n_threads in (1, 16)
    )
    np.testing.assert_equal(sixteen._draws, one._draws)
    np.testing.assert_array_equal(sixteen.transform(gappy[:500]), one.transform(gappy[:500]))


def test_scratch_is_bounded_at_a_high_rank():
    rng, rank = np.random.default_rng(0), 250
    coords, values, core, factors, roots = random_state((16, 16), (rank, rank), 2000, rng)
    prior = GaussianRows(np.eye(rank), np.ones((16, 1)), np.zeros((1, rank)))
    with thread_team(16) as team:
        entries = SortedEntries(coords, factors, roots, 0, _tasks.Workspace(team))
        entries.set_values(values)
        for kernel in (by_id.multiply_rows, observed.apply_core, observed.draw_rows):
            kernel.load()
        tracemalloc.start()
        try:
            entries.noisy_gradient(core, 1)
            entries.draw_rows(core, prior, rng)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < 2 * core.nbytes + 16 * 8e6
