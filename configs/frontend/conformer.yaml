kind: conformer
