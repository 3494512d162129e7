"""Models that are more than a network of tensors holds: crystals, and bonds outside it."""
