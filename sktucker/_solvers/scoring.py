"""How well a model predicts each cell of a sample from the sample's other cells."""

import numpy as np

from sktucker._backends.cellwise import Part
from sktucker._backends.protocol import Tensor
from sktucker._linalg.long_sums import sum_of_squares
from sktucker._linalg.multilinear import Tucker
from sktucker._runtime.typing import Array


def _extra_error(part: Part) -> float:
    """Hiding a cell of value x and leverage h raises its residual from r to r + h x."""
    predictions, leverages = part.predictions_and_leverages()
    lost = leverages * part.values
    return float(np.vdot(lost, 2 * (part.values - predictions) + lost))


def leave_one_out_score(tensor: Tensor, features: Array, projection: Tucker) -> float:
    """1 - squared error / |X|^2, given the samples' `features` and the tensor that they span."""
    explained = sum_of_squares(features) - tensor.total(_extra_error, projection)
    return float(explained / tensor.squared_norm)
