"""The callback in other people's projects. `scripts/check-ecosystem` installs and runs them."""
