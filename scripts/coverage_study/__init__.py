"""The parts of scripts/coverage.py."""
