"""The readers of chord sheets.

A text is read in steps, and each step sees the whole sheet:

1. ``markup``, ``web`` and ``worship`` take off the markup, and leave numbered lines.
2. ``outline`` finds the lines that are no music: headers, headings, directives and tablature.
3. ``spelling`` chooses the notation, from the chords on the other lines.
4. ``roles`` tells chords from lyrics, and names whatever looks like a chord and is not used.
5. ``playing`` unfolds the repeats and sections, and ``capo`` finds the capo.

``text`` runs these steps, and ``musicxml`` reads scores. Both return a ``reading.Reading``.
"""
