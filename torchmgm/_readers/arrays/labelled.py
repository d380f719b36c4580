"""xarray's arrays, which name their axes and nodes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torchmgm._base.validation import Name, as_samples
from torchmgm._readers.arrays.plain import choose_key, describe, stated_rate
from torchmgm._readers.assembly.blocks import Block
from torchmgm._readers.assembly.names import fold
from torchmgm._readers.assembly.times import seconds_in
from torchmgm._readers.options import Options
from torchmgm._readers.text.headers import kind_column, role_of
from torchmgm._readers.text.labels import rate_of, to_names

_SAMPLE_ROLES = ("sample", "subject", "condition")


def from_xarray(array: Any, options: Options, place: str, is_one_sample: bool = False) -> Block:
    """The axes go by their names, unless ``axes`` is given. A matrix is one sample."""
    options.allow("subject", "condition", "key", "axes", source=place)
    if hasattr(array, "data_vars"):
        entries = {str(name): describe(each) for name, each in array.data_vars.items()}
        array = array[choose_key(entries, options, place)].assign_attrs(array.attrs)
    else:
        options.refuse("key", source=place)
    sample, modes = _axes(array, options, place, is_one_sample or array.ndim < 3)
    array = array.transpose(*filter(None, [sample]), *modes)
    values = as_samples(array.to_numpy() if sample else array.to_numpy()[None])
    block = Block(place, values, [_names(array, mode) for mode in modes])
    for name, coordinate in array.coords.items():
        labels = list(map(str, coordinate.to_numpy().ravel())) if coordinate.ndim < 2 else []
        if coordinate.dims in ((), (sample,)) and (role := role_of(str(name))) in _SAMPLE_ROLES:
            field: dict[str, Any] = {
                "numbers" if role == "sample" else f"{role}s": labels * (len(values) // len(labels))
            }
            block = replace(block, **field)
        elif coordinate.dims == (modes[0],) and kind_column([str(name)]) is not None:
            block = replace(block, kinds=dict(zip(block.rows, map(fold, labels), strict=True)))
    unit = seconds_in(str(array[modes[-1]].attrs.get("units", "")))
    return replace(block, sfreq=stated_rate(array.attrs) or rate_of(block.names[-1], unit))


def _axes(array: Any, options: Options, place: str, is_one_sample: bool) -> tuple[Any, list[Any]]:
    """The dimension of the samples, if there is one, and those of the modes."""
    dims = [None, *array.dims] if is_one_sample else list(array.dims)
    if options.axes:
        sample, *modes = (dims[axis] for axis in options.axis_order(len(dims), place))
        if None in modes:
            raise ValueError(f"{place} is one sample, so axes cannot put 'sample' later")
        return sample, modes
    roles = {dim: role_of(str(dim)) for dim in array.dims}
    if any(role_of(str(dim)) == "sample" for dim in array.dims if not fold(dim).startswith("sample")):
        roles |= {dim: "column" for dim in array.dims if fold(dim).startswith("sample")}  # as in tables
    if not is_one_sample:
        ranks: dict[str | None, int] = {"sample": 0, "subject": 0, "condition": 0, None: 1}
        dims.insert(0, dims.pop(dims.index(min(dims, key=lambda dim: ranks.get(roles[dim], 2)))))
    sample, *modes = dims
    return sample, sorted(modes, key=lambda dim: {"row": 0, "column": 2}.get(roles[dim] or "", 1))


def _names(array: Any, dim: Any) -> Sequence[Name]:
    if dim not in array.indexes:
        return range(array.sizes[dim])
    index = array.indexes[dim]
    return index.tolist() if index.dtype.kind in "fiu" else to_names(index)
