"""A Parquet file, as the text that a CSV file of it would hold."""

from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cheap_ensemble.cli._table.names import quote
from cheap_ensemble.cli._table.table import Chunk, Table, chunk_rows
from cheap_ensemble.tabular import reading


def read_parquet(file: IO[bytes]) -> Table:
    try:
        parquet = pq.ParquetFile(file, pre_buffer=False)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"this Parquet file is damaged or cut short ({error})") from None
    names = parquet.schema_arrow.names

    def chunks(places: Sequence[int]) -> Iterator[Chunk]:
        wanted = list(dict.fromkeys(names[place] for place in places))
        count = 0
        for batch in parquet.iter_batches(chunk_rows(len(wanted)), columns=wanted):
            rows = np.arange(len(batch)) + count + 1
            count += len(batch)
            yield Chunk({p: _text(batch.column(names[p]), names[p]) for p in places}, rows, rows)

    return Table(list(map(reading.tidy, names)), chunks)


def _text(column: pa.Array, name: str) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    try:
        text = column.cast(pa.string())
    except pa.ArrowException:
        raise ValueError(
            f"column {quote(name)} holds {column.type}, not numbers or text: "
            "leave it out with --ignore"
        ) from None
    if pa.types.is_timestamp(column.type):
        text = pc.replace_substring_regex(text, r"( 00:00:00)?(\.0+)?$", "")
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        # A fourth decimal keeps a stored 1.234 from being taken for 1234.
        longer = pc.binary_join_element_wise(text, "0", "")
        text = pc.if_else(pc.match_substring_regex(text, reading.EITHER_WAY), longer, text)
    return pc.utf8_trim(text.fill_null(""), reading.PADDING)
