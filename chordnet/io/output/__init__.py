"""A result as a file: labels, JSON, a chart, MusicXML, MIDI, or a page that plays the song."""
