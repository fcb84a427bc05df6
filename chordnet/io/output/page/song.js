// The song that player.py wrote into the page. Here and in every other script, times are in seconds.
//
//   name        The name of the song's file.
//   id          The name under which the browser keeps this page's edits.
//   key         {tonic, minor}, where the tonic is a pitch class; or null.
//   time        The metre and the tempo, in words.
//   duration    The length of the recording, or 0 if it is not known.
//   tuning      The A above middle C, in Hz.
//   transpose   The semitones by which the chords are first shown higher than they sound.
//   segments    The chords, each {start, end, label, confidence}. There may be gaps between them.
//   beats       Each {time, bar, position}. Bars and positions count from 1, and a pick-up is bar 0.
//   sections    Each {start, end, label}.
//   candidates  The model's likeliest chords, as the class Candidates of player.py describes them; or null.
//   waveform    {step, levels}: the sound's level in each step from time 0, as bytes in base64; or null.
//   shorthands  The degrees of each of Harte's qualities, as in {"min7": "1,b3,5,b7"}.
//   suffixes    What follows the root in a symbol, as in {":min7": "m7"}. Chords that are typed add to it.
const byId = (id) => document.getElementById(id);
const song = JSON.parse(byId("song").textContent);
const duration = Math.max(song.segments.at(-1).end, song.duration);

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// The index of the span that holds a time. Spans are in order and have a `start`, and the first holds all before it.
function spanAt(spans, time) {
  return Math.max(0, spans.findLastIndex((span) => span.start <= time));
}
