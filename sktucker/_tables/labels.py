"""Keep the names and ids that a tensor carries, and that a model of it remembers."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from sktucker._input.formats import comes_from
from sktucker._runtime.typing import Array, Shape
from sktucker._tables import columns
from sktucker._tables.containers import Series
from sktucker._tables.mapping import IdMapping, Mode
from sktucker.tensor import SampleCOO


class Axis(NamedTuple):
    """An axis labels one mode. Unlike a `Mode`'s, its ids may come in any order.

    The fields are part of pickles.
    """

    name: Any = None
    ids: Array | None = None  # None where positions stand in for them.
    period: str | None = None
    zone: str | None = None
    ordinal: bool = False

    @property
    def is_in_utc(self) -> bool:
        return bool(self.zone and not self.period)

    def take(self, positions: Array) -> Array:
        """Return the ids at these positions."""
        return positions if self.ids is None else self.ids[positions]

    def positions(self, series: Series) -> Array:
        """Return the position of each id in `series`, which must occur here exactly once."""
        assert self.ids is not None
        order = np.argsort(self.ids, kind="stable")
        mode = Mode(self.name, self.ids[order], self.period, self.zone, ordinal=False)
        column = mode.read(series)
        if (column.codes < 0).any():
            raise ValueError(f"One of the ids given for {self.name!r} is missing.")
        found = mode.find(column.ids)
        for wrong, problem in (
            (found < 0, "no id"),
            (np.append(mode.ids[1:] == mode.ids[:-1], False)[found], "several slices with the id"),
        ):
            if wrong.any():
                raise ValueError(
                    f"Mode {self.name!r} has {problem} {column.ids[wrong].tolist()[0]!r}."
                )
        return order[found[column.codes]]  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Labels:
    """A tensor's labels are the name and the ids of each of its modes."""

    axes: tuple[Axis, ...]
    library: str | None = None  # That of the table which they came from.

    @classmethod
    def of_mapping(cls, mapping: IdMapping) -> Self:
        return cls(tuple(Axis(**vars(mode)) for mode in mapping.modes), mapping.library)

    @classmethod
    def of_tensor(cls, X: Any) -> Self | None:
        """Return the labels of an encoder's tensor, an xarray or a pandas frame, or else None."""
        if isinstance(X, SampleCOO) and X._labels is not None:
            return cls.from_plain(X._labels).with_samples(X.sample_ids)
        if comes_from(X, "xarray") and hasattr(X, "indexes"):
            return cls(tuple(_axis_of(name, X.indexes.get(name)) for name in X.dims))
        if comes_from(X, "pandas"):
            return cls(tuple(_axis_of(index.name, index) for index in X.axes), "pandas")
        return None

    @classmethod
    def of_model(cls, plain: dict[str, Any] | None, n_modes: int) -> Self:
        """Return the labels that a model of a tensor has stored, which may be blank."""
        return cls((Axis(),) * n_modes) if plain is None else cls.from_plain(plain)

    @property
    def is_blank(self) -> bool:
        return self.library is None and all(a.name is None and a.ids is None for a in self.axes)

    @property
    def shape(self) -> Shape:
        """Return the length of each mode. All modes must have ids, as after `completed`."""
        return tuple(len(axis.ids) for axis in self.axes)  # type: ignore[arg-type]

    def ids_at(self, coords: Array) -> list[Array]:
        """Return, for each mode, the ids of some cells."""
        return [axis.take(indices) for axis, indices in zip(self.axes, coords, strict=True)]

    def coords_of(self, cells: Any) -> Array:
        """Return the coordinates of the cells in a table, which has a column for each mode."""
        frame = columns.as_frame(cells)
        return np.array([a.positions(columns.get_column(frame, a.name)) for a in self.axes])

    def with_samples(self, ids: Array | None) -> Self:
        return replace(self, axes=(self.axes[0]._replace(ids=ids), *self.axes[1:]))

    def completed(self, shape: Shape) -> Self:
        """Give each mode a different name, and positions as its ids where it has none."""
        axes: list[Axis] = []
        for mode, (axis, length) in enumerate(zip(self.axes, shape, strict=True)):
            is_named = axis.name is not None and all(axis.name != other.name for other in axes)
            ids = np.arange(length) if axis.ids is None else axis.ids
            axes.append(axis._replace(name=axis.name if is_named else f"mode_{mode}", ids=ids))
        return replace(self, axes=tuple(axes))

    def to_plain(self) -> dict[str, Any]:
        return {"axes": [*map(tuple, self.axes)], "library": self.library}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        return cls(tuple(Axis(*axis) for axis in plain["axes"]), plain["library"])


def _axis_of(name: Any, index: Any) -> Axis:
    """Make an axis of a pandas index, if any. Ids of other types, such as tuples, become text."""
    import pandas as pd

    name = name if name is None or type(name) in (str, int) else str(name)
    if index is None or index.equals(pd.RangeIndex(len(index))):
        return Axis(name)
    zone = "UTC" if getattr(index, "tz", None) else None
    values = np.asarray(index.tz_convert(None) if zone else index)
    try:
        return Axis(name, np.array(columns.plain_ids(values, name)), zone=zone)
    except TypeError:
        return Axis(name, np.array([str(value) for value in values], object))


def sample_index(X: Any) -> Any:
    """Return the sample ids of an encoder's tensor or an xarray as a pandas index, or None."""
    import pandas as pd

    if comes_from(X, "xarray"):
        return X.indexes.get(X.dims[0]) if hasattr(X, "indexes") else None
    if getattr(X, "sample_ids", None) is None:
        return None
    index = pd.Index(X.sample_ids, name=X.sample_name)
    return index.tz_localize(X.sample_zone) if X.sample_zone else index


def tensor_attributes(X: Any, shape: Shape) -> dict[str, Any]:
    """Return the fitted attributes that describe the input X: its names, width and labels."""
    names = BaseEstimator()  # A stand-in takes the column names, so that the model is untouched.
    validate_data(names, X, skip_check_array=True, ensure_2d=False)
    labels = Labels.of_tensor(X)
    plain = None if labels is None else labels.to_plain()
    return {**vars(names), "n_features_in_": shape[1], "_labels": plain}


def check_same_labels(X: Any, fitted: dict[str, Any] | None) -> None:
    """Refuse an xarray or a frame whose labels are not in the places that they had in fit."""
    if fitted is None or isinstance(X, SampleCOO) or (labels := Labels.of_tensor(X)) is None:
        return
    known, is_xarray = Labels.from_plain(fitted).axes, comes_from(X, "xarray")
    names, given = [axis.name for axis in known], [axis.name for axis in labels.axes]
    if is_xarray and any(name in names and names.index(name) != m for m, name in enumerate(given)):
        raise ValueError(
            f"X has the dimensions {given}, but those of fit were {names}. Transpose X to match."
        )
    for old, new, length in zip(known[1:], labels.axes[1:], X.shape[1:], strict=False):
        if new.ids is None and (old.ids is None or not is_xarray or new.name not in X.indexes):
            continue
        before, now = ((np.arange(length) if a.ids is None else a.ids).tolist() for a in (old, new))
        if len(before) != length or before == now:
            continue
        what = f"coordinates of {new.name!r}" if is_xarray else "columns of X"
        problem = f"The {what} are not in the places that they had in fit"
        if set(before) == set(now):
            raise ValueError(f"{problem}. Reorder them, or pass a bare array to go by position.")
        places = {value: place for place, value in enumerate(before)}
        if is_xarray and any(places.get(value, at) != at for at, value in enumerate(now)):
            warnings.warn(f"{problem}, but X is matched by position.", stacklevel=2)
