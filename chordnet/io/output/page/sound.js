// Plays a chord against the song, at the song's own tuning. Pitches are MIDI notes.
const LOWEST_BASS = 40; // E2
const LOWEST_CHORD_TONE = 55; // G3
const CHORD_LEVEL = 0.3; // of all its notes together

// The pitches of the bass, and of the chord in close position above it.
function voicing(chord) {
  const pitchFrom = (lowest, degree) => lowest + withinOctave(pitchClass(chord.root) + semitones(degree) - lowest);
  return [pitchFrom(LOWEST_BASS, chord.bass), ...chord.degrees.map((degree) => pitchFrom(LOWEST_CHORD_TONE, degree))];
}

const hertz = (pitch) => song.tuning * 2 ** ((pitch - 69) / 12);

const sound = {
  context: null, // made on first use, since a browser lets it sound only after a click or a key
  label: null,
  voices: null, // {gain, oscillators} while a chord sounds

  // Hold a label's chord until another is asked for. Null, N and X are silence.
  hold(label) {
    if (label === this.label) return;
    this.label = label;
    this.release();

    const chord = label && parseLabel(label);
    if (chord) this.strike(voicing(chord));
  },

  // A chord fades in here, and out in `release`, so that it does not click.
  strike(pitches) {
    this.context ??= new AudioContext();
    this.context.resume();

    const gain = new GainNode(this.context, { gain: 0 });
    gain.gain.setTargetAtTime(CHORD_LEVEL / pitches.length, this.context.currentTime, 0.01);
    gain.connect(this.context.destination);

    const oscillators = pitches.map((pitch) => {
      const oscillator = new OscillatorNode(this.context, { type: "triangle", frequency: hertz(pitch) });
      oscillator.connect(gain);
      oscillator.start();
      return oscillator;
    });
    this.voices = { gain, oscillators };
  },

  release() {
    if (!this.voices) return;

    const now = this.context.currentTime;
    this.voices.gain.gain.setTargetAtTime(0, now, 0.02);
    this.voices.oscillators.forEach((oscillator) => oscillator.stop(now + 0.2));
    this.voices = null;
  },
};
