"""One module per array engine, found through the `tnexci.backends` entry points."""
