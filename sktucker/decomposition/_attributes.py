"""The fitted attributes that a run of the solver gives."""

from typing import Any

from sktucker._backends.protocol import Tensor
from sktucker._linalg.multilinear import slice_norms
from sktucker._linalg.scaling import in_callers_units
from sktucker._runtime.typing import Ranks
from sktucker._solvers.canonical import canonical_form, non_negative_form
from sktucker._solvers.iteration import Run
from sktucker.decomposition._progress import error_history, history


def fitted_attributes(
    tensor: Tensor,
    ranks: Ranks,
    began: float,
    inputs: dict[str, Any],
    run: Run,
    final: bool = False,
) -> dict[str, Any]:
    """If they are `final`, the run's core is used up."""
    _check_core(tensor, run)
    core, factors = canonical_form(tensor, run.model(), overwrite=final)
    norms = [slice_norms(core, mode) for mode in range(core.ndim)]
    singular_values = [in_callers_units(a, tensor.dtype, tensor.scale) for a in norms]
    if tensor.scale != 1 or core.dtype != tensor.dtype:
        core = in_callers_units(core, tensor.dtype, tensor.scale, overwrite=True)
    return {
        **inputs,
        **_outcome(tensor, ranks, run),
        "core_": core,
        "factors_": factors,
        "singular_values_": singular_values,
        "history_": history(tensor, run, began),
    }


def non_negative_attributes(
    tensor: Tensor, ranks: Ranks, began: float, inputs: dict[str, Any], run: Run
) -> dict[str, Any]:
    _check_core(tensor, run)
    core, factors = non_negative_form(tensor, run.model())
    return {
        **inputs,
        **_outcome(tensor, ranks, run),
        "core_": in_callers_units(core, tensor.dtype, tensor.scale),
        "factors_": factors,
        "history_": error_history(tensor, run, began),
    }


def _check_core(tensor: Tensor, run: Run) -> None:
    if not run.objectives[-1]:
        raise ValueError(
            f"The core underflows in {tensor.dtype}: X has too many long modes for it. "
            'Use float64, or TuckerHOQRI with init="hosvd".'
        )


def _outcome(tensor: Tensor, ranks: Ranks, run: Run) -> dict[str, Any]:
    squared_error = max(tensor.squared_norm - run.objectives[-1], 0.0)
    return {
        "rank_": ranks,
        "reconstruction_err_": squared_error**0.5 * tensor.scale,
        "n_iter_": len(run.clock_times),
        "converged_": run.converged,
    }
