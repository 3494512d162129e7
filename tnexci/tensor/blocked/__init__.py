"""Block-sparse tensors: only the elements that a conserved charge allows are stored."""
