kind: semitones
