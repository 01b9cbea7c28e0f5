"""Forms, and their vectors and matrices: by FFCx's kernels, or by tensors computed here."""
