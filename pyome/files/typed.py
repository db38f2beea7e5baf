"""Read the formats that store a type with each column: Parquet, Feather, R, Stata, SPSS and SAS.

Each reader converts one column at a time, so that a column that cannot be read stops nothing
unless it is needed. Numbers stay numbers, and factors keep their levels and order. Dates and times
become text, as they are in a CSV file. Durations from R, SPSS and SAS become numbers.
"""

import base64
import datetime
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from pyome.data.columns import listing
from pyome.errors import ArgumentError, DataError, DataWarning, import_extra
from pyome.files.archives import choose_member
from pyome.files.columns import LARGEST_EXACT, Column, Typed, without_missing_codes
from pyome.files.layout import build_frame, names_of
from pyome.files.table_options import TableOptions

_READSTAT_FUNCTIONS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
# The display formats of dates in SPSS, SAS and Stata. Those of times and durations do not match.
_DATE_FORMAT = re.compile(r"DATE|YY|YMD|MDY|8601D|^%-?[td]")
# The parts of a Period from the package lubridate that have a fixed length, in seconds.
_PERIOD_SECONDS = {"day": 86400, "hour": 3600, "minute": 60}


# What the formats share


def _typed_frame(
    names: Sequence[str], read_column: Callable[[int], pd.Series], options: TableOptions
) -> pd.DataFrame:
    """Build the table from `read_column`, which returns the column at a position or raises."""
    kept, columns, length = [], [], 0
    for k, name in enumerate(names_of(names)):
        try:
            values = read_column(k).iloc[: options.last_line]
            columns.append(_as_column(name, values, options))
        except (MemoryError, DataWarning):
            raise
        except Exception as error:  # the libraries raise many classes, which differ by version
            cause = str(error).rstrip(".")
            if options.uses is None and name not in options.labels + options.numbers:
                options.warn(f"Column {name!r} is left out, since it cannot be read: {cause}.")
            elif options.needs(name):
                raise DataError(f"Column {name!r} cannot be read: {cause}.") from error
        else:
            kept.append(name)
            length = len(values)
    index = pd.RangeIndex(1, length + 1, name="row")
    return build_frame(kept, columns, index, options, point_is_usual=True)


def _as_column(name: str, values: pd.Series, options: TableOptions) -> Column | Typed:
    """Pass on numbers and factors as they are. Anything else is classified like text."""
    is_factor = isinstance(values.dtype, pd.CategoricalDtype)
    if values.dtype.kind in "iuf" or (is_factor and name not in options.numbers):
        return Typed(values)
    if isinstance(values.dtype, pd.StringDtype):
        return Column(values, options)
    cells = zip(values.astype(object), values.notna(), strict=True)
    return Column([plain_cell(value) if is_there else None for value, is_there in cells], options)


def plain_cell(value: Any) -> Any:
    """Convert a value of any type to a number, text or None."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Decimal):
        return float(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    text = str(value)
    return text.removesuffix(" 00:00:00") if isinstance(value, datetime.datetime) else text


def _with_integers(values: pd.Series) -> pd.Series:
    """Convert floats that are all whole to integers, so that the level 2 is not named 2.0."""
    if values.dtype.kind not in "iuf":
        return values
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    # R's NA is a signalling NaN, which would make NumPy warn in arithmetic.
    numbers = np.where(np.isnan(numbers), np.nan, numbers)
    whole = ((numbers == np.rint(numbers)) & (np.abs(numbers) <= LARGEST_EXACT)).all()
    return pd.Series(numbers.astype(np.int64) if whole else numbers)


def _with_value_labels(
    name: str, codes: pd.Series, labels: Mapping[Any, str], options: TableOptions
) -> pd.Series:
    """If every code has a label, return an ordered factor of the labels, in the codes' order."""
    if not labels or name in options.numbers:
        return codes
    absent = [code for code, label in labels.items() if label and label in options.missing]
    codes = without_missing_codes(codes.mask(codes.isin([*absent, ""])), options)
    used = {code: str(code).removesuffix(".0") for code in sorted(codes.dropna().unique().tolist())}
    labelled = [f"{text} = {labels[code]}" for code, text in used.items() if labels.get(code)]
    if len(labelled) < len(used) and name not in options.labels:
        if labelled and codes.dtype.kind in "iuf" and options.needs(name):
            options.warn(
                f"Column {name!r} is read as numbers, since only some of its values have labels:"
                f" {listing(labelled)}. Give --missing for a code that means no answer, --labels"
                f" {name!r} for a factor, or --numbers {name!r} if this is right."
            )
        return codes
    names = {text: labels.get(code) or text for code, text in used.items()}
    counts = Counter(names.values())
    levels = [f"{level} ({text})" if counts[level] > 1 else level for text, level in names.items()]
    positions = pd.Index(list(used)).get_indexer(codes)
    return pd.Series(pd.Categorical.from_codes(positions, levels, ordered=True))


# Parquet and Feather


def read_arrow(content: bytes, kind: str, options: TableOptions) -> pd.DataFrame:
    """Read a file of the `kind` "Parquet" or "Feather", with pyarrow."""
    arrow = import_extra("pyarrow", "files", f"Reading a {kind} file")
    module = import_extra(f"pyarrow.{kind.lower()}", "files", f"Reading a {kind} file")
    # pandas registers its periods and intervals with pyarrow only when it first converts one.
    # Until then, pyarrow would read a period as a count from 1970.
    arrow.array(pd.array([], dtype="period[D]"))
    try:
        if kind == "Parquet":
            file = module.ParquetFile(arrow.BufferReader(content))
            table, stored = file.read(), (file.metadata.metadata or {}).get(b"ARROW:schema")
        else:
            table, stored = module.read_table(arrow.BufferReader(content)), None
        # Parquet returns a factor of numbers as plain numbers. Only the writer's schema shows it.
        schema = table.schema
        if stored:
            schema = arrow.ipc.read_schema(arrow.py_buffer(base64.b64decode(stored)))
    except (ValueError, OSError, NotImplementedError) as error:
        raise DataError(f"It starts like a {kind} file, but is damaged: {error}") from error
    types, names = {field.name: field.type for field in schema}, table.column_names

    def read_column(k: int) -> pd.Series:
        column, written = table.column(k), types.get(names[k], table.column(k).type)
        if isinstance(column.type, arrow.DictionaryType):
            # polars numbers its levels with unsigned integers, which older pyarrow cannot convert.
            signed = arrow.dictionary(arrow.int32(), column.type.value_type, written.ordered)
            return column.cast(signed).to_pandas()
        if isinstance(written, arrow.DictionaryType):
            levels = column.to_pandas(integer_object_nulls=True)
            return pd.Series(pd.Categorical(levels, ordered=written.ordered))
        values = column.to_pandas()
        # A missing value turns integers into floats, in which two long identifiers may be equal.
        is_long = arrow.types.is_integer(column.type) and values.abs().max() >= LARGEST_EXACT
        return column.cast(arrow.string()).to_pandas() if is_long else values

    shown = ["" if name.startswith("__index_level_") else name for name in names]
    return _typed_frame(shown, read_column, options)


# Stata, SPSS and SAS


def read_labelled(
    content: bytes, kind: str, path: Path | None, options: TableOptions
) -> pd.DataFrame:
    """Read a file of Stata, SPSS or SAS with pyreadstat, which applies declared missing values."""
    readstat = import_extra("pyreadstat", "files", f"Reading {kind} files")
    encoding = {"encoding": options.encoding} if options.encoding else {}

    def read(**more: Any) -> Any:
        return getattr(readstat, _READSTAT_FUNCTIONS[kind])(str(copy), **encoding, **more)

    def read_column(k: int) -> pd.Series:
        name = frame.columns[k]
        values = read(usecols=[name])[0][name] if name in dates else frame[name]
        return _with_integers(_with_value_labels(name, values, labels.get(name, {}), options))

    with TemporaryDirectory() as folder:
        (copy := Path(folder, "table")).write_bytes(content)
        try:
            # pyreadstat would turn a duration into a time of day, and so lose its whole days.
            frame, about = read(disable_datetime_conversion=True)
            labels = about.variable_value_labels
            if kind == "SAS" and path is not None:
                labels = _labels_in_catalog(readstat, path, about.variable_to_label, encoding)
        except Exception as error:  # the classes that pyreadstat raises differ by version
            raise DataError(
                f"It starts like a file of {kind}, but is damaged, or needs --encoding: {error}"
            ) from error
        formats = about.original_variable_types
        dates = [name for name in frame if _DATE_FORMAT.search(formats.get(name) or "")]
        # One date that is out of range fails them all. Each is then read alone, in `read_column`.
        with suppress(Exception):
            if dates:
                frame[dates], dates = read(usecols=dates)[0][dates], []
        return _typed_frame(list(frame.columns), read_column, options)


def _labels_in_catalog(
    readstat: Any, path: Path, formats: dict[str, str], encoding: dict[str, str]
) -> dict[str, Any]:
    """Read SAS's value labels from the catalog beside the data. `formats` names each column's."""
    for catalog in path.parent / f"{path.stem}.sas7bcat", path.parent / "formats.sas7bcat":
        if catalog.is_file():
            sets = readstat.read_sas7bcat(str(catalog), **encoding)[1].value_labels
            return {name: sets.get(used, {}) for name, used in formats.items()}
    return {}


# R


class _RObject:
    """An object in the tree that rdata parses. Its parts are converted only when asked for."""

    def __init__(self, node: Any, converter: Any) -> None:
        self.node, self._converter = node, converter
        self.attributes = self.by_name(node.attributes)
        self.classes = set(self.attribute("class"))

    def by_name(self, pairs: Any) -> dict[str, "_RObject"]:
        """Return the members of a pairlist, in which R keeps attributes and a workspace."""
        members = {}
        while pairs is not None and pairs.info.type.name == "LIST":
            name = self._converter.convert(pairs.tag)
            members[name], pairs = _RObject(pairs.value[0], self._converter), pairs.value[1]
        return members

    def element(self, k: int) -> "_RObject":
        """Return an element of a list, such as a column of a data frame."""
        return _RObject(self.node.value[k], self._converter)

    def values(self) -> pd.Series:
        """Return a vector's values, with its attributes ignored and each NA as a missing value."""
        if self.node.info.type.name not in ("LGL", "INT", "REAL", "STR"):
            raise DataError("it is a list, or another type that has no place in a table")
        return pd.Series(self._converter.convert(replace(self.node, attributes=None)))

    def attribute(self, name: str) -> list[Any]:
        """Return the values of an attribute, or [] if the object does not have it."""
        return self.attributes[name].values().tolist() if name in self.attributes else []


def read_r(content: bytes, member: str | None, options: TableOptions) -> pd.DataFrame:
    """Read a data frame that R saved with saveRDS() or save(), with rdata."""
    rdata = import_extra("rdata", "files", "Reading R's files")
    is_workspace = content.startswith(b"RD")
    try:
        parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        table = _RObject(parsed.object, rdata.conversion.SimpleConverter(default_encoding=encoding))
        members = table.by_name(parsed.object)
    except Exception as error:  # rdata has no error class of its own
        raise DataError(
            f"It starts like a file of R, but is damaged or holds more than plain data ({error!r})."
            " In R, save the data frame alone with saveRDS() or write.csv()."
        ) from error
    if is_workspace:
        frames = [name for name, value in members.items() if "data.frame" in value.classes]
        table = members[choose_member(frames, frames, member, "data frame")]
    elif member is not None:
        raise ArgumentError("--member does not apply to an rds file, which holds one object.")
    if "data.frame" not in table.classes:
        raise DataError("It holds no data frame. In R, save as.data.frame() of the object.")
    names = table.attribute("names")
    return _typed_frame(names, lambda k: _r_column(names[k], table.element(k), options), options)


def _r_column(name: str, column: _RObject, options: TableOptions) -> pd.Series:
    """Convert a column by its class. Any other class, such as difftime, gives its plain values."""
    values, classes = column.values(), column.classes
    if math.prod(column.attribute("dim")[1:]) > 1:  # scale() gives a matrix of one column
        raise DataError("it is a matrix")
    if "factor" in classes:
        # addNA() makes NA a level like any other, which R then shows as <NA>.
        levels = ["<NA>" if pd.isna(level) else level for level in column.attribute("levels")]
        codes = values.fillna(0).astype(int) - 1
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered="ordered" in classes))
    if "integer64" in classes:
        # bit64 keeps a long integer in the bits of a double, and uses the lowest one for NA.
        integers = np.asarray(column.node.value, dtype=np.float64).view(np.int64)
        return pd.Series(integers.astype(str)).mask(integers == np.iinfo(np.int64).min)
    values = _with_integers(values)
    if classes & {"Date", "POSIXct"}:
        zone = ZoneInfo(next(iter(column.attribute("tzone")), "") or "UTC")
        unique = values.dropna().unique()
        return values.map({x: _r_time(x, zone if "POSIXct" in classes else None) for x in unique})
    if "Period" in classes:
        if any(np.nan_to_num(column.attribute("year") + column.attribute("month"))):
            raise DataError("it is a period with months or years, which have no fixed length")
        parts = (size * np.array(column.attribute(unit)) for unit, size in _PERIOD_SECONDS.items())
        return _with_integers(values + sum(parts))
    if "haven_labelled" in classes:
        values = values.mask(values.isin(column.attribute("na_values")))
        if bounds := column.attribute("na_range"):
            values = values.mask(values.between(*bounds))
        if codes := column.attribute("labels"):
            labels = dict(zip(codes, column.attributes["labels"].attribute("names"), strict=True))
            return _with_integers(_with_value_labels(name, values, labels, options))
    return values


def _r_time(value: float, zone: ZoneInfo | None) -> str:
    """Format seconds since 1970 as the time in `zone`, or days since 1970 if `zone` is None."""
    if math.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    if zone is None:
        return str(np.datetime64(math.floor(value), "D"))
    return plain_cell(datetime.datetime.fromtimestamp(value, zone).replace(tzinfo=None))
