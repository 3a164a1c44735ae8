"""The largest tables that the estimators and the command line take."""

MAX_COLUMNS = 10_000
MAX_CATEGORIES = 10_000  # in one column
MAX_CLASSES = 1_000  # in one target
MAX_INPUTS = 20_000  # of a network: numbers, marks for missing numbers, and categories
