"""What the estimators of observed entries share: their parameters, and running the sampler."""

import math
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.callback import CallbackSupportMixin
from sklearn.utils.validation import check_is_fitted

from sktucker._gibbs.chain import Chain, draw_bytes, draws_to_keep
from sktucker._gibbs.embeddings import mean_embeddings
from sktucker._gibbs.fold_in import with_samples
from sktucker._gibbs.posterior import Posterior
from sktucker._gibbs.sampler import Observations, Sampler
from sktucker._gibbs.units import learn_units
from sktucker._input import entries, parameters
from sktucker._runtime.memory import require_memory
from sktucker._runtime.typing import Array, Shape

_FULL_ORDER = 4
_OUTLYING = 8  # Times as far out as the value that a thousandth of them exceed.


def check_ranks(rank: Any, shape: Shape) -> Shape:
    if parameters.is_integer(rank) and rank >= 1:
        # The core, and with it the cost of every entry, grows exponentially with the order.
        most = (int(rank) + 1) ** _FULL_ORDER
        while rank > 1 and math.prod(min(int(rank), n) + 1 for n in shape) > most:
            rank -= 1
        return tuple(min(int(rank), length) for length in shape)
    if not parameters.is_sequence(rank) or not all(
        parameters.is_integer(k) and k > 0 for k in rank
    ):
        raise ValueError(
            "rank must be a positive integer, or a sequence with a positive integer for each "
            f"mode; got {rank!r}."
        )
    return tuple(k for k in parameters.check_ranks(rank, shape) if k)


def _require_memory(shape: Shape, n_entries: int, ranks: Shape, folds_in: bool) -> None:
    order = len(shape)
    draws = draws_to_keep(shape, ranks) * (
        draw_bytes(shape, ranks) + folds_in * 8 * shape[0] * ranks[0]
    )
    rows = sum(8 * length * (6 * rank + 150) for length, rank in zip(shape, ranks, strict=True))
    require_memory(
        n_entries * (4 * order * order + 16 * order + 48)
        + draws
        + rows
        + 8 * 24 * math.prod(rank + 1 for rank in ranks),
        f"Fitting ranks {ranks} to {n_entries} values of a tensor of shape {shape}",
        "Lower the ranks, or renumber the indices so that no mode is longer than it must be.",
    )
    entries.check_index_range(shape)


def _warn_of_outliers(standardised: Observations, values: Array, mode: int | None) -> None:
    """`mode` is that whose slices have their own units."""
    sizes = np.abs(standardised.values)
    worst = int(sizes.argmax())
    alike = standardised.values
    if mode is not None:
        alike = alike[standardised.coords[mode] == standardised.coords[mode, worst]]
    if len(alike) < 100 or sizes[worst] < _OUTLYING:
        return
    sizes, place = np.abs(alike - np.median(alike)), -max(3, len(alike) // 1000)
    if sizes.max() > _OUTLYING * np.partition(sizes, place)[place]:
        warnings.warn(
            f"The value {values[worst]:.6g} lies far beyond all but a few of those like it, and "
            "may distort the estimates of others. If it is a mistake, leave it out or make it "
            "NaN. If the values span many orders of magnitude, fit their logarithms.",
            stacklevel=5,
        )


class ObservedEntriesMixin(CallbackSupportMixin):
    rank: Any
    max_iter: int
    n_threads: int | None
    random_state: Any
    verbose: int
    rank_: Shape
    embeddings_: list[Array]
    _draws: dict[str, Any]  # Plain data, for the sake of pickles.

    def _posterior(self) -> Posterior:
        check_is_fitted(self, "_draws")
        return Posterior.from_plain(self._draws)

    def _team(self) -> Any:
        return parameters.checked_team(self.n_threads)

    def _sample(
        self,
        data: Observations,
        inputs: dict[str, Any],
        folds_in: bool = False,
        **arguments: Any,
    ) -> None:
        """Fit. `inputs` are attributes to set too, and `arguments` are for the callbacks."""
        began, ranks = time.perf_counter(), check_ranks(self.rank, data.shape)
        n_sweeps = parameters.check_integer("max_iter", self.max_iter, 1)
        verbose = parameters.check_verbose(self.verbose)
        rng = parameters.make_generator(self.random_state)
        _require_memory(data.shape, len(data.values), ranks, folds_in)
        units = learn_units(data, range(folds_in, len(ranks)))
        side = None if data.of_entries is None else data.of_entries.matrix
        standardised = data._replace(values=units.standardised(data.values, data.coords, side))
        _warn_of_outliers(standardised, data.values, units.mode)
        unit = units.spreads[-1] * units.scale if units.mode is None else 1.0
        history: dict[str, list[float]] = {"train_rmse": [], "time": []}
        fit_task = self._init_callback_context(max_subtasks=n_sweeps)
        fit_task.call_on_fit_task_begin(estimator=self, **arguments)

        with self._team() as team:
            sampler = Sampler(standardised, ranks, rng, team)
            chain = Chain(sampler, units, n_sweeps)

            def attributes() -> dict[str, Any]:
                posterior = chain.posterior()
                if folds_in:  # So that predict_entries agrees with transform.
                    posterior = replace(posterior, sample_pattern=sampler.patterns[0])
                    posterior = with_samples(
                        posterior, data.coords, data.values, data.shape[0], team
                    )
                return {
                    **inputs,
                    "rank_": ranks,
                    "embeddings_": mean_embeddings(posterior),
                    "history_": {name: np.array(values) for name, values in history.items()},
                    "n_iter_": sampler.n_sweeps,
                    "_draws": posterior.to_plain(),
                }

            arguments |= {"estimator": self, "reconstruction_attributes": attributes}
            for _ in range(n_sweeps):
                task = fit_task.subcontext(task_name="sweep", max_subtasks=0)
                task.call_on_fit_task_begin(**arguments)
                history["train_rmse"].append(error := chain.sweep() * unit)
                history["time"].append(seconds := time.perf_counter() - began)
                if verbose:
                    label = f"[{type(self).__name__}] sweep {sampler.n_sweeps:3d}"
                    print(f"{label}  training RMSE {error:.6g}  {seconds:.2f} s", flush=True)
                if task.call_on_fit_task_end(**arguments):
                    break
            fitted = attributes()
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(fitted)
        fit_task.call_on_fit_task_end(**{**arguments, "reconstruction_attributes": dict})
