"""CSV and its relatives: decode, find the delimiter, split."""

import csv
import io
import itertools
import json
import re
import unicodedata
from collections.abc import Iterator

from .grid import LOOK_AHEAD, Origin, Row
from .layout import table_from_rows
from .numbers import is_amount, split_sign
from .spreadsheets import remove_guards
from .table import ReadOptions, Table, require_size

# In order of preference: the earlier ones rarely occur inside a cell, as the comma and the space do.
_DELIMITERS = "\t;|, "
# The encoding is judged from the first bytes, the delimiter from the first characters, the width from the first rows.
_SNIFFED_BYTES = 4096
_SNIFFED_CHARACTERS = 2**22
_MEASURED_ROWS = 20
# In UTF-16, every other byte of a digit or a Latin letter is zero.
_ZEROS_IN_UTF16 = 0.25


def _decode(path: str, data: bytes, encoding: str | None, notes: list[str]) -> str:
    head = data[:_SNIFFED_BYTES]
    if encoding is None and (marked := json.detect_encoding(head)) in ("utf-16", "utf-32"):
        encoding = marked
    if encoding is None and head.count(0) > _ZEROS_IN_UTF16 * len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            # Mostly UTF-8 with a stray byte is damage, not another encoding.
            if encoding or not data.decode(errors="ignore").isascii():
                raise
            text = data.decode("cp1252")
            notes.append(f"{path} is not UTF-8 and was read as Windows-1252; --encoding says otherwise")
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(f"cannot decode {path} ({error}); name its encoding with --encoding") from None
    if re.search("[\x00-\x08]", text[:_SNIFFED_BYTES]):
        raise ValueError(f"{path} is not a text table; the formats read are CSV, TSV, xlsx, Parquet, .npy and .h5ad")
    text = unicodedata.normalize("NFC", text)
    return re.sub("\r+\n|[\r\x85\u2028]", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _split(path: str, text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text)
    reader = csv.reader(
        map(str.strip, lines) if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True
    )
    line = 1
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}; is a quote left open?") from None


def _could_be_decimal_commas(rows: list[list[str]], split: list[list[str]]) -> bool:
    """One name above pairs of whole numbers: two columns under a title, or one with decimal commas."""
    return len(rows[0]) == 1 and all(len(cells) == 2 and split_sign(cells[1]).number.isdigit() for cells in split)


def _find_delimiter(path: str, head: str, decimal: str | None) -> str:
    def rows_by(delimiter: str) -> list[list[str]]:
        return [row.cells for row in itertools.islice(_split(path, head, delimiter), LOOK_AHEAD)]

    for delimiter in _DELIMITERS:
        rows = rows_by(delimiter)
        split = [cells for cells in rows if len(cells) > 1]
        if not split or 2 * len(split) < len(rows):
            continue
        # Labels such as 0|1 split the rows, but not the header, where commas split all alike.
        if len(rows[0]) == 1 and len(widths := set(map(len, rows_by(",")))) == 1 and widths != {1}:
            return ","
        # The later rows, because the first may be a title or a header.
        body = split[len(split) // 2 :]
        amounts = [is_amount(cell) for cells in body for cell in cells]
        if delimiter != "," and not any(amounts):
            continue
        # One column may hold cells such as "plot 7" or "4 €".
        is_labels = len(rows[0]) == 1 and path.lower().endswith(".csv") and not all(amounts)
        if delimiter == " " and (is_labels or all(split_sign(" ".join(cells)).sign for cells in body)):
            continue
        if delimiter == "," and _could_be_decimal_commas(rows, split):
            if decimal is None:
                raise ValueError(
                    f"{path}: {','.join(split[0])!r} could be one number or two; give the decimal mark with --decimal"
                )
            if decimal == ",":
                break
        return delimiter
    # A single column.
    return "\t"


def read_delimited(path: str, data: bytes, options: ReadOptions) -> Table:
    notes: list[str] = []
    text = _decode(path, data, options.encoding, notes)
    head = text[:_SNIFFED_CHARACTERS]
    first_line = head.lstrip().partition("\n")[0]
    require_size(path, 1, max(map(first_line.count, _DELIMITERS.strip(" "))), options.transpose)
    if declared := re.match('"?sep=(.)"?\n', text):
        delimiter = declared[1]
        # The line end stays, so that lines keep their numbers.
        text = text[declared.end() - 1 :]
    else:
        delimiter = _find_delimiter(path, head, options.decimal)
    measured = itertools.islice(_split(path, text[:_SNIFFED_CHARACTERS], delimiter), _MEASURED_ROWS)
    widest = max((len(row.cells) for row in measured), default=0)
    require_size(path, text.count("\n"), widest, options.transpose)
    rows = list(_split(path, text, delimiter))
    odd_quotes = text.count('"') % 2 == 1
    if odd_quotes and rows and any("\n" in cell for cell in rows[-1].cells):
        raise ValueError(f"{path}, line {rows[-1].line}: a quote is opened and never closed")
    if "'" in text:
        remove_guards([row.cells for row in rows])
    return table_from_rows(Origin(path, "line", delimiter, notes), rows, options)
