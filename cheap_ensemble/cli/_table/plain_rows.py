"""Many lines split at once by Arrow, where that gives what splitting them one by one would."""

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cheap_ensemble.tabular import reading

_LONGEST_LINE = 100_000  # the csv module refuses longer cells


def split_plain(lines: list[str], separator: str, width: int) -> list[pa.Array] | None:
    """The trimmed columns, or None unless each line is one row of `width` simple cells."""
    text = "".join(lines)
    if not lines or max(map(len, lines)) > _LONGEST_LINE or not _is_simple(text, separator):
        return None
    data, names = text.encode(), list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data), column_names=names),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != len(lines):
        return None
    return [pc.utf8_trim(column.combine_chunks(), reading.PADDING) for column in table.columns]


def has_row(columns: list[pa.Array], cells: list[str]) -> bool:
    matches = pa.scalar(True)
    for column, cell in zip(columns, cells, strict=False):
        matches = pc.and_(matches, pc.equal(column, cell.strip(reading.PADDING)))
        if not pc.any(matches).as_py():
            return False
    return True


def _is_simple(text: str, separator: str) -> bool:
    """Whether there is no padding to skip, and quotation marks only enclose whole cells."""
    odd = ["\0", "\x1a", *(["\t", "  ", " \n", "\n "] if separator == " " else ['" '])]
    if any(part in text for part in odd) or " " in (text[0], text[-1]):
        return False
    if '"' not in text:
        return True
    cell = f'(?:"(?:[^"\n]|"")*"|[^"\n{separator}]*)'
    pattern = f"^{cell}(?:[\n{separator}]{cell})*$"
    return pc.match_substring_regex(text, pattern).as_py()
