"""Expectation values: operators are split into products, which are placed in windows of sites."""
