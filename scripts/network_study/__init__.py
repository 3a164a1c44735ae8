"""Coverage of the intervals on networks that users bring. docs/budget.md has the results."""
