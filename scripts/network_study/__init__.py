"""Coverage of the intervals on networks that users bring: see docs/network-coverage.md."""
