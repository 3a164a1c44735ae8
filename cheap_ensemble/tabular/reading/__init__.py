"""What a column holds, and what its text is worth. The estimators and the command line share it.

It imports neither torch nor scikit-learn, so a fault in a file is reported without waiting.
"""

from cheap_ensemble.tabular.reading._bounds import read_bounds
from cheap_ensemble.tabular.reading._calendar import calendar_columns, cycles_in, date_text
from cheap_ensemble.tabular.reading._dates import (
    Dates,
    DateStyle,
    fitting_order,
    on_clock_of,
    read_dates,
    zone_name,
)
from cheap_ensemble.tabular.reading._kinds import (
    Kind,
    common_unit,
    holds_numbers,
    is_identifier,
    is_named_like_an_id,
    is_saved_index,
    kind_of,
    looks_like_names,
    looks_like_serial_numbers,
    may_be_compact_dates,
)
from cheap_ensemble.tabular.reading._labels import apply_labels, learn_labels
from cheap_ensemble.tabular.reading._missing import missing_cells, missing_codes, read_cells
from cheap_ensemble.tabular.reading._numbers import (
    EITHER_WAY,
    MARK_NAMES,
    PADDING,
    Flags,
    Readings,
    Values,
    flags,
    is_number,
    read_numbers,
)
from cheap_ensemble.tabular.reading._ranges import far_outside, suits_logarithm
from cheap_ensemble.tabular.reading._spelling import fold, tidy
