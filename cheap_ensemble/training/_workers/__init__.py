"""The places where tasks run: this process, local processes, or Ray."""
