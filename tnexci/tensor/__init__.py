"""Tensors on any engine: their legs, their products and their memory."""
