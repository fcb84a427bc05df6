"""The readers of chord sheets: plain text, ChordPro, markup and MusicXML."""
