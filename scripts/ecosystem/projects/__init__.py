"""One file for each package, written as its users write. `MODELS` lists what to try."""
