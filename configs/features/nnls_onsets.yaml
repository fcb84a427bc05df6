kind: nnls_onsets
