"""The effective matrices H_k and N_k, as things to apply to excitation tensors."""
