"""Covariates, however they were given, as a matrix with a row for each unit."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchmgm._base.validation import Name, shorten
from torchmgm._base.warnings import warn


def covariate_matrix(covariates: Any, units: Sequence[Name], first: int, *, named: bool, paired: bool) -> Tensor:
    """``units`` holds the ``first`` group's and then the second's. Text gets a column for each level."""
    if _is_one_for_each_group(covariates, first, len(units)):
        parts = zip(covariates, (units[:first], units[first:]), strict=True)
        table = pd.concat([_rows_of(_as_table(part), some, named) for part, some in parts], ignore_index=True)
    else:
        table = _as_table(covariates, units)
        if paired and len(table) == first:
            table = pd.concat([_rows_of(table, units[:first], named)] * 2, ignore_index=True)
        else:
            table = _rows_of(table, units, named)
    columns = [_as_numbers(column, units) for _, column in table.items()]
    return torch.tensor(np.column_stack([np.empty((len(units), 0)), *columns]))


def _is_one_for_each_group(covariates: Any, first: int, count: int) -> bool:
    if not isinstance(covariates, list | tuple) or len(covariates) != 2:
        return False
    return [len(part) if hasattr(part, "__len__") else 0 for part in covariates] == [first, count - first]


def _as_table(covariates: Any, units: Sequence[Name] = ()) -> pd.DataFrame:
    if isinstance(covariates, str):
        raise TypeError(f"covariates must hold values, such as table[[{covariates!r}]], not a column's name")
    if isinstance(covariates, Mapping):
        by_subject = set(map(_key, units)) & set(map(_key, covariates))
        return pd.DataFrame.from_dict(dict(covariates), orient="index" if by_subject else "columns")
    if hasattr(covariates, "to_pandas"):
        covariates = covariates.to_pandas()
    return pd.DataFrame(covariates.detach().cpu().numpy() if isinstance(covariates, Tensor) else covariates)


def _rows_of(table: pd.DataFrame, units: Sequence[Name], named: bool) -> pd.DataFrame:
    """By the subjects' names, in the index or in a column, and else in order."""
    wanted = [_key(unit) for unit in units]
    if named:
        labels = [(table[column], table.drop(columns=column)) for column in table]
        counted = isinstance(table.index, pd.RangeIndex) and table.index.name is None
        for names, rest in ([] if counted else [(table.index, table)]) + labels:
            found = [_key(name) for name in names]
            absent = [name for name in dict.fromkeys(wanted) if name not in found]
            if not absent and len(set(found)) == len(found):
                return rest.set_axis(found).loc[wanted]
            if not absent and found == wanted:
                return rest
            if len(absent) < len(set(wanted)) and not pd.api.types.is_numeric_dtype(names):
                fault = f"no row for {shorten(absent)}" if absent else "several rows for one subject"
                raise ValueError(f"covariates has {fault}")
        if not pd.api.types.is_numeric_dtype(table.index):
            raise ValueError(f"covariates has rows for {shorten(table.index, 3)}, but none for {shorten(wanted, 3)}")
        if counted and set(wanted) == set(numbers := [*map(str, table.index)]) and wanted != numbers:
            raise ValueError(
                "the rows of covariates may go by the subjects' numbers or in their order, which differ: name the "
                'index, as in table.rename_axis("subject"), or give one table for each group'
            )
        if not counted:
            warn(f"covariates has no rows for {shorten(units, 3)} by name, so its rows were taken in order")
    if len(table) != len(units):
        raise ValueError(f"covariates has {len(table)} rows for {len(units)} units: list those of a, then those of b")
    return table


def _key(name: Any) -> str:
    """A table that was read from a file has lost the zeros of ``001``."""
    return match[1] if (match := re.fullmatch(r"0*(\d+)(\.0)?", str(name))) else str(name)


def _as_numbers(column: pd.Series, units: Sequence[Name]) -> np.ndarray:
    categorical = isinstance(column.dtype, pd.CategoricalDtype) or column.astype(str).str.match(r"0\d").any()  # site 01
    numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float)
    is_number = np.isfinite(numbers)
    # Among numbers, a word such as "n/a" is a gap. It must not turn the ages into categories.
    numeric = not categorical and 2 * is_number.sum() > len(column)
    gaps = ~is_number if numeric else column.isna().to_numpy()
    if gaps.any():
        lacking = shorten(unit for unit, gap in zip(units, gaps, strict=True) if gap)
        raise ValueError(f"the covariate {column.name!r} has no {'number' if numeric else 'value'} for {lacking}")
    return numbers if numeric else pd.get_dummies(column.astype(str)).to_numpy(float)
