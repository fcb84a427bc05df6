kind: template
measure: cosine
harmonics: 1
decay: 0.6
flat_none: false
