"""The estimators' warnings about a table."""


class ColumnWarning(UserWarning):
    """A column of X or y was left out, or may not mean what it was read as."""


class ExtrapolationWarning(UserWarning):
    """A column holds values far outside its training range."""


class UnseenCategoryWarning(UserWarning):
    """A column holds a category that training did not see."""
