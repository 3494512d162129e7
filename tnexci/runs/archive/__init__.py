"""A run on disk: its pieces, the result assembled from them, and its table."""
