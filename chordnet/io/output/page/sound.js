// Plays a chord against the song, at the song's own tuning.
const sound = {
  context: null,
  label: null,
  voices: null,

  // Hold `label` until another is asked for; null is silence.
  hold(label) {
    if (label === this.label) return;
    this.label = label;
    this.release();
    const chord = label && parseLabel(label);
    if (!chord) return;
    const context = (this.context ??= new AudioContext()), root = pitchClass(chord.root), now = context.currentTime;
    context.resume();
    const pitches = [40 + octave(root + semitones(chord.bass) - 4), ...chord.degrees.map((x) => 55 + octave(root + semitones(x) - 7))];
    const gain = new GainNode(context, { gain: 0 });
    gain.gain.setTargetAtTime(0.3 / pitches.length, now, 0.01);
    gain.connect(context.destination);
    const oscillators = pitches.map((pitch) => {
      const oscillator = new OscillatorNode(context, { type: "triangle", frequency: song.tuning * 2 ** ((pitch - 69) / 12) });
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
