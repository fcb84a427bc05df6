"""What a trained model does: scores, paths, segments and alignments, for one song or many."""
