"""A finished spectrum: its poles, weights and errors, and how it is stored."""
