kind: semitones
sample_rate: 44100
hop: 2048
window: 8192
lowest_c: 1
octaves: 6
