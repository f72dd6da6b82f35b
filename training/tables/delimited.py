"""CSV and its relatives: decode, find the delimiter, split."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator

from .layout import Row, table_from_rows
from .numbers import is_number
from .table import ReadOptions, Table, require_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# In order of preference: the earlier ones rarely occur inside a cell, as the comma and the space do.
_DELIMITERS = "\t;|, "
_SNIFFED_LINES = 200


def _decode(path: str, data: bytes, encoding: str | None, notes: list[str]) -> str:
    head = data[:4096]
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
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
    if re.search("[\x00-\x08]", text[:4096]):
        raise ValueError(f"{path} is not a text table; the formats read are CSV, TSV, xlsx, Parquet and .npy")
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
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}; is a quote left open?") from None


def _find_delimiter(path: str, head: str, decimal: str | None) -> str:
    for delimiter in _DELIMITERS:
        rows = [cells for _, cells in itertools.islice(_split(path, head, delimiter), _SNIFFED_LINES)]
        split = [cells for cells in rows if len(cells) > 1]
        if not split or 2 * len(split) < len(rows):
            continue
        body = [cell for cells in split[len(split) // 2 :] for cell in cells]
        if delimiter != "," and not any(map(is_number, body)):
            continue
        if (
            delimiter == ","
            and len(rows[0]) == 1
            and {len(cells) for cells in split} == {2}
            and all(cells[1].isdigit() for cells in split)
        ):
            # One name above pairs of whole numbers: two columns under a title, or one with decimal commas.
            if decimal is None:
                raise ValueError(
                    f"{path}: {','.join(split[0])!r} could be one number or two; give the decimal mark with --decimal"
                )
            if decimal == ",":
                break
        return delimiter
    return "\t"


def read_delimited(path: str, data: bytes, options: ReadOptions) -> Table:
    notes: list[str] = []
    text = _decode(path, data, options.encoding, notes)
    head = text[: 2**22]
    require_size(path, 1, max(Counter(head.lstrip().partition("\n")[0])[mark] for mark in _DELIMITERS[:4]))
    if declared := re.match('"?sep=(.)"?\n', text):
        delimiter = declared[1]
        text = text[declared.end() - 1 :]
    else:
        delimiter = _find_delimiter(path, head, options.decimal)
    widest = max((len(cells) for _, cells in itertools.islice(_split(path, text[: 2**22], delimiter), 20)), default=0)
    require_size(path, text.count("\n"), widest)
    rows = list(_split(path, text, delimiter))
    if text.count('"') % 2 and rows and any("\n" in cell for cell in rows[-1][1]):
        raise ValueError(f"{path}, line {rows[-1][0]}: a quote is opened and never closed")
    table = table_from_rows(path, rows, options, point_is_usual=delimiter != ";")
    table.notes[:0] = notes
    return table
