"""Read Arrow's columns, whether they come from pyarrow or from pandas.

Arrow can store the same values in many layouts, and most of its functions take only the plain
ones. A column is therefore decoded first, and the other functions take it in that form.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from narwhals.dependencies import get_pandas, get_pyarrow, is_pandas_dataframe, is_pyarrow_table

from sktucker._runtime.typing import Array


def column_in(values: Any) -> Any:
    """Return `values` as a decoded chunked array, or None if Arrow does not store them."""
    if (pa := get_pyarrow()) is None:  # It was never imported.
        return None
    if isinstance(values, pa.Scalar):
        values = pa.repeat(values, 1)
    elif _is_arrow_dtype(getattr(values, "dtype", None)):
        values = pa.array(values)
    if isinstance(values, pa.Array):
        values = pa.chunked_array([values])
    return _decoded(values) if isinstance(values, pa.ChunkedArray) else None


def _is_arrow_dtype(dtype: Any) -> bool:
    return hasattr(dtype, "pyarrow_dtype")


def _decoded(column: Any) -> Any:
    """Return a chunked array's values without dictionaries, runs, views or narrow decimals."""
    import pyarrow as pa

    kind = _plain_type(column.type)
    if kind == column.type:
        return column
    return pa.chunked_array([_decoded_chunk(chunk) for chunk in column.chunks], kind)


def _plain_type(kind: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        return _plain_type(kind.value_type)
    if pa.types.is_decimal(kind) and kind.bit_width < 128:
        return pa.decimal128(kind.precision, kind.scale)
    return {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind), kind)


def _decoded_chunk(chunk: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_dictionary(chunk.type):
        return _decoded_chunk(chunk.dictionary).take(chunk.indices)
    if pa.types.is_run_end_encoded(chunk.type):
        rows = chunk.offset + np.arange(len(chunk))
        runs = np.searchsorted(chunk.run_ends.to_numpy(), rows, side="right")
        return _decoded_chunk(chunk.values).take(runs)
    kind = _plain_type(chunk.type)
    return chunk if kind == chunk.type else chunk.cast(kind)


def factorise(column: Any) -> tuple[Array, Array]:
    """Return the distinct values, and each row's position among them, which is -1 for a null."""
    import pyarrow as pa

    if column.null_count == len(column):
        return np.empty(0), np.full(len(column), -1)
    if pa.types.is_float16(column.type):  # Arrow can compare only their bits.
        bits = [chunk.view(pa.uint16()) for chunk in column.chunks]
        distinct, codes = factorise(pa.chunked_array(bits))
        return distinct.view(np.float16), codes
    encoded = column.dictionary_encode().combine_chunks()
    codes = encoded.indices.fill_null(-1).to_numpy().astype(np.int64)
    return encoded.dictionary.to_numpy(zero_copy_only=False), codes


def with_decoded_columns(table: Any) -> Any:
    """Return a frame with the same values, from which its library can select rows."""
    if is_pyarrow_table(table):
        return table.from_arrays([*map(_decoded, table.columns)], table.column_names)
    return _replaced_in_pandas(
        table, lambda column, _: get_pandas().arrays.ArrowExtensionArray(column)
    )


def in_numpy(values: Any, name: str) -> Any:
    """Convert the numbers that Arrow stores in a column or frame. Leave all else as it is."""
    column = column_in(values)
    return _with_numpy_columns(values, name) if column is None else _as_numbers(column, name)


def _with_numpy_columns(X: Any, name: str) -> Any:
    """Return a matrix with the same numbers, of which Arrow stores none."""

    def convert(column: Any, label: Any) -> Array:
        return _as_numbers(column, f"Column {label!r} of {name}")

    if is_pyarrow_table(X) and X.num_columns:
        return np.column_stack([*map(convert, map(_decoded, X.columns), X.column_names)])
    return _replaced_in_pandas(X, convert)


def _as_numbers(column: Any, description: str) -> Array:
    """Return a column of numbers as a NumPy array, with NaN for a null."""
    import pyarrow as pa

    kind = column.type
    if pa.types.is_decimal(kind):  # A direct cast does not give the nearest float.
        column = column.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_null(kind) or (pa.types.is_boolean(kind) and column.null_count):
        column = column.cast(pa.float64())
    elif pa.types.is_temporal(kind) or pa.types.is_nested(kind):
        raise TypeError(f"{description} must hold numbers, not {kind}. Convert it first.")
    numbers: Array = column.to_numpy()
    return numbers


def _replaced_in_pandas(table: Any, convert: Callable[[Any, Any], Any]) -> Any:
    """Convert the Arrow columns in a copy of a pandas frame. Anything else is returned as it is."""
    if not is_pandas_dataframe(table) or not any(map(_is_arrow_dtype, table.dtypes)):
        return table
    replaced = table.copy(deep=False)
    for position, (name, values) in enumerate(table.items()):
        if (column := column_in(values)) is not None:
            replaced.isetitem(position, convert(column, name))
    return replaced
