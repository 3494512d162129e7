"""The symmetries of a state and a model, and the work that they save."""
