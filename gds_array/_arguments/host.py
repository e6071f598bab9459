"""Reads lists, scalars, pandas objects and NumPy's subclasses as plain NumPy arrays."""

import numbers
from typing import Any

import numpy as np

from gds_array._typing import Array

_EXACT_INTEGERS = 2**53  # in float64
_DATES = "convert dates and durations to numbers, such as by .astype('int64')"


def _where(mask: Array) -> str:
    return f" at index {tuple(np.argwhere(mask)[0].tolist())}" if mask.ndim else ""


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.bool_)


def _is_pandas(value: Any) -> bool:
    """A frame, a series, an index or a bare extension array."""
    return hasattr(value, "isna") and hasattr(value, "to_numpy")


def _without_offset(column: Array) -> Array:
    """A column of integers less its smallest, exactly. Any other column is left as it is."""
    if column.dtype.kind in "iu" and column.size:
        return column.astype(np.uint64) - column.min(keepdims=True).astype(np.uint64)  # both wrap alike
    if column.dtype.kind == "O" and column.size and all(isinstance(v, numbers.Integral) for v in column):
        least = int(column.min())
        return np.array([float(int(value) - least) for value in column])
    return column


def _from_column(name: str, label: Any, column: Any) -> Array:
    dtype = getattr(column.dtype, "subtype", column.dtype) if "Sparse" in str(column.dtype) else column.dtype
    which, missing = f"column {label!r}" if label is not None else "values", np.asarray(column.isna())
    if str(dtype).startswith(("category", "dictionary")):
        raise TypeError(
            f"{name} must hold numbers, got {which} of dtype {dtype}; encode categories by "
            "pandas.get_dummies, or by .astype(float) if they are quantities"
        )
    if dtype.kind not in "biufc" and not all(_is_number(value) for value in column[~missing]):
        remedy = _DATES if dtype.kind in "mM" else "encode or drop text and dates"
        raise TypeError(f"{name} must hold numbers, got {which} of dtype {column.dtype}; {remedy}")
    # Plain NaN is left to the check that values are finite, which can be switched off.
    if not (isinstance(dtype, np.dtype) and dtype.kind in "fc") and missing.any():
        raise ValueError(
            f"{name} must have no missing values, got one in {which}, row {int(missing.argmax())}"
        )
    return np.asarray(column, getattr(dtype, "numpy_dtype", dtype) if dtype.kind in "biufc" else object)


def _from_pandas(name: str, table: Any, shiftable: bool) -> Array:
    if table.ndim == 1:
        if getattr(table, "nlevels", 1) > 1:
            raise TypeError(f"{name} must hold numbers, got a MultiIndex; pass its to_frame()")
        return _from_column(name, getattr(table, "name", None), table)
    if all(isinstance(dtype, np.dtype) and dtype.kind == "f" for dtype in set(table.dtypes)):
        return table.to_numpy(None if table.shape[1] else float)
    columns = [_from_column(name, label, column) for label, column in table.items()]
    if all(column.dtype.kind == "i" for column in columns):
        return np.stack(columns).T
    common = np.result_type(*columns)  # before any shift, which widens
    if shiftable:
        columns = [_without_offset(column) for column in columns]
    return np.stack(columns).T.astype(common if common.kind in "fcO" else float)


def _from_objects(name: str, array: Array, shiftable: bool) -> Array:
    bad = np.asarray(~np.vectorize(_is_number, otypes=[bool])(array))
    if bad.any():
        value = array[bad][0]
        if value is None or type(value).__name__ in ("NAType", "NaTType"):
            raise ValueError(f"{name} must have no missing values, got {value}{_where(bad)}")
        raise TypeError(f"{name} must hold numbers, got {value!r}{_where(bad)}")
    if shiftable and array.ndim and array.size:
        columns = array.reshape(len(array), -1).T
        array = np.stack([_without_offset(column) for column in columns], axis=1).reshape(array.shape)
    return array.astype(complex if any(isinstance(value, complex) for value in array.flat) else float)


def _from_list(name: str, items: Any, shiftable: bool) -> Array:
    if any(hasattr(kind, "isna") for kind in set(map(type, items))):  # NumPy would take categories as numbers
        items = [to_numpy(name, item) if _is_pandas(item) else item for item in items]
    try:
        array = np.ma.asarray(items)  # it may hold masked rows
    except ValueError:
        raise ValueError(f"{name} must be rectangular, got rows of different lengths") from None
    if shiftable and array.dtype.kind == "f" and (abs(array.data) > _EXACT_INTEGERS).any():
        return np.ma.array(np.array(items, object), mask=array.mask)  # floats beside integers rounded them
    return array


def to_numpy(name: str, value: Any, shiftable: bool = False) -> Array:
    """If the columns are `shiftable`, integers that must become floats lose their offset first."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value
    if isinstance(value, list | tuple):
        value = _from_list(name, value, shiftable)
    elif _is_pandas(value):
        value = _from_pandas(name, value, shiftable)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} must have no masked entries, got one{_where(np.ma.getmaskarray(value))}")
    array = np.asarray(value)
    if array.dtype.kind == "O":
        return _from_objects(name, array, shiftable)
    if array.dtype.kind in "SUT":
        raise TypeError(f"{name} must hold numbers, got text (dtype {array.dtype})")
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} must hold numbers, got dtype {array.dtype}; {_DATES}")
    return array
