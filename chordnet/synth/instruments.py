"""General MIDI's programs, counted from 0, and its drum notes. A program that is listed twice is twice as likely."""

PIANO = 0
FLUTE = 73
OCARINA = 79

BASSES = (32, 33, 33, 33, 34, 34, 35, 36, 38, 39, 43, 42, 58, 87, 0)
KEYBOARDS = (0, 0, 0, 1, 2, 3, 4, 4, 5, 6, 7, 11, 16, 17, 18, 21, 24, 25, 26, 27, 46, 62, 80, 81, 90)
PADS = (16, 18, 19, 20, 21, 44, 48, 48, 49, 49, 50, 51, 52, 53, 54, 60, 61, 62, 63, 88, 89, 90, 91, 94, 95)
STRING_SECTIONS = (48, 48, 49, 49)
PLUCKED = (0, 4, 6, 8, 10, 11, 12, 15, 24, 25, 27, 28, 45, 46, 46, 80, 81, 105, 107, 108)
LEADS = (0, 9, 11, 22, 24, 26, 27, 29, 30, 40, 41, 42, 48, 53, 56, 57, 60, 64, 65, 66, 68, 71, 73, 75, 79, 80, 81, 85)

DRUM_KITS = (0, 0, 8, 16, 24, 25, 32, 40)
KICK = 36
SNARE = 38
CLOSED_HI_HAT = 42
CRASH = 49
ROLAND_NOTES = {22: 42, 26: 46}  # the hi-hat's edges, which General MIDI lacks
