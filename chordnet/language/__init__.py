"""N-gram and factored chord language models, lattices and rescoring."""
