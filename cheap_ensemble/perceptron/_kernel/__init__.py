"""The C kernel: its source, how it is compiled, and how it is called."""
