"""The Poisson loss: how well it predicts held-out events, beside `cp_apr`, and what it costs."""

import importlib.util
from functools import partial

import numpy as np
import sparse

from examples import real_data
from examples.benchmarks.bench import megabytes, peak_memory, ratio, seconds, sweep_time
from examples.benchmarks.processes import timed
from sktucker import NonNegativeTucker, TensorEncoder, TuckerHOQRI

INNER_ITERATIONS = 1, 10  # Of `cp_apr`'s multiplicative updates. Its Newton methods are not run.


class HeldOut:
    """This holds back a fifth of a tensor's events, and judges models of the rest by them."""

    def __init__(self, X):
        held = np.random.default_rng(0).binomial(X.data.astype(int), 0.2)
        self.train, self.test = (
            sparse.COO(X.coords[:, n > 0], n[n > 0].astype(float), X.shape, False, sorted=True)
            for n in (X.data - held, held)
        )
        pairs = zip(self.train.coords, X.shape, strict=True)
        margins = [np.bincount(indices, self.train.data, length) + 0.5 for indices, length in pairs]
        pairs = zip(margins, self.test.coords, strict=True)
        self._independent = np.prod([m[indices] / m.sum() for m, indices in pairs], axis=0)

    def bits(self, shares):
        """Bits gained for each event over independent modes, in the best mixture with those."""
        lift, events = shares / self._independent, self.test.data
        weights = 0.001, 0.01, 0.03, 0.1, 0.3, 0.5, 0.7
        return max(events @ np.log2((1 - w) * lift + w) for w in weights) / events.sum()

    def time_and_bits(self, model):
        duration = timed(partial(model.fit, self.train))
        return duration, self.bits(model.reconstruct_entries(self.test.coords) / model.core_.sum())


def _tensors(bench):
    for name in bench.available("Last, renumbered"):
        yield "Last", bench.tensor(name)
    flights = real_data.flights()[:: bench.size(1, 500)]
    for modes in ["plane", "destination", "month"], ["destination", "carrier", "hour", "month"]:
        yield f"Flights: {' x '.join(modes)}", TensorEncoder(modes).fit_transform(flights)


def _cp_apr(data, rank, inner, patience):
    """Return its time and held-out bits after every few iterations, for `patience` seconds."""
    import pyttb

    X = pyttb.sptensor(data.train.coords.T, data.train.data[:, None], data.train.shape)
    rng, spent, found = np.random.default_rng(0), 0.0, []
    models = [pyttb.ktensor([rng.random((length, rank)) for length in X.shape])]
    options = {"maxiters": 30 // inner, "maxinneriters": inner, "printitn": 0}
    while spent < patience:
        spent += timed(
            lambda: models.append(pyttb.cp_apr(X, rank, init=models.pop(), **options)[0])
        )
        [model] = models
        pairs = zip(model.factor_matrices, data.test.coords, strict=True)
        values = np.prod([factor[indices] for factor, indices in pairs], axis=0) @ model.weights
        total = np.prod([f.sum(axis=0) for f in model.factor_matrices], axis=0) @ model.weights
        found.append((spent, data.bits(values / total)))
    return found


def against_cp_apr(bench):
    rows, rank = [], bench.size(10, 2)  # The same in each mode, as in a CP model.
    for name, X in _tensors(bench):
        data, make = HeldOut(X), partial(NonNegativeTucker, rank, random_state=0)
        squared, _, (duration, ours) = (
            data.time_and_bits(make(loss=loss)) for loss in ("squared_error", "poisson", "poisson")
        )
        rows.append([name, f"{squared[1]:.2f}", f"{ours:.2f} in {seconds(duration)}"])
        if importlib.util.find_spec("pyttb") is None:
            continue
        patience = bench.size(15, 0.01)
        found = [p for n in INNER_ITERATIONS for p in _cp_apr(data, rank, n, patience)]
        best = max(bits for _, bits in found) - 0.005  # Its last gains come very slowly.
        theirs = min(spent for spent, bits in found if bits >= best)
        rows[-1].append(f"{best:.2f} in {seconds(theirs)}")
        for sweeps in (int(1.5**n) for n in range(1, 15)):
            model = make(loss="poisson", tol=0, max_iter=sweeps)
            if data.time_and_bits(model)[1] >= best:
                needed = np.median([data.time_and_bits(model)[0] for _ in range(5)])
                rows[-1] += seconds(needed), ratio(theirs, needed)
                break
    header = ["Tensor", "Squared error", "Poisson", "`cp_apr`", "Ours, to that", "Ratio"]
    bench.table("Bits gained for each held-out event", header, rows)


def sweeps(bench):
    rows = []
    for name in bench.available("Last", "Flights", "Groceries", "(10⁵)³, 1M", "Indian Pines"):
        X, options = bench.tensor(name), {"tol": 0, "max_iter": 8, "random_state": 0}
        rank = bench.size(10, 2)
        models = TuckerHOQRI(rank, **options), NonNegativeTucker(rank, loss="poisson", **options)
        turns = [[sweep_time(model.fit(X)) for model in models] for _ in range(bench.size(5, 1))]
        gain = np.median([poisson / hoqri for hoqri, poisson in turns])
        least, peak = (peak_memory(partial(model.fit, X)) for model in models)
        times = seconds(np.median(turns, axis=0)[1]), f"{gain:.1f}x"
        rows.append([name, *times, megabytes(peak), f"{peak / least:.2f}x"])
    header = ["Tensor", "A sweep", "Over HOQRI's", "A fit's memory", "Over HOQRI's"]
    bench.table("The cost of the Poisson loss", header, rows)
