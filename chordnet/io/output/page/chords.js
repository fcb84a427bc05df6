// Labels in Harte's syntax, such as A:min7/b3, as the saved file has them. This follows chordnet/theory/chords.py.
// A pitch class counts semitones from C. A degree is a text such as "b7".
const LETTERS = "CDEFGAB";
const MAJOR_SCALE = [0, 2, 4, 5, 7, 9, 11];
const NOTES = ["C", "C#", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B"];
const FLAT_NOTES = ["C", "Db", "D", "Eb", "E", "F", "Gb", "G", "Ab", "A", "Bb", "B"];
const SHARP_NOTES = ["C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "Bb", "B"];
const DEGREES = ["1", "b2", "2", "b3", "3", "4", "b5", "5", "b6", "6", "b7", "7"];

const DEGREE = "(?:b*|#*)(?:1[0-3]|[1-9])";
const CHANGES = `\\*?${DEGREE}(?:,\\*?${DEGREE})*`; // degrees to add, or with a star to take away
const HARTE = new RegExp(
  "^(?<root>[A-G](?:b*|#*))" + // Bb
    `(?::(?=[^/])(?<quality>[a-z0-9]*)(?:\\((?<changes>${CHANGES})\\))?)?` + // :min7(9,*5)
    `(?:/(?<bass>${DEGREE}))?$`, // /b3
);

const isChord = (label) => label !== "N" && label !== "X";

// Semitones from 0 to 11, also for a negative number.
const withinOctave = (semitones) => ((semitones % 12) + 12) % 12;

// The semitones by which sharps and flats raise a note or a degree.
const alteration = (name) => name.split("#").length - name.split("b").length;

// The 7 of "b7".
const degreeNumber = (degree) => Number(degree.replace(/^[*b#]+/, ""));

function pitchClass(note) {
  const natural = MAJOR_SCALE[LETTERS.indexOf(note[0])];
  return withinOctave(natural + alteration(note));
}

// The semitones from the root up to a degree: 10 for "b7", and 14 for "9".
function semitones(degree) {
  const steps = degreeNumber(degree) - 1;
  return 12 * Math.floor(steps / 7) + MAJOR_SCALE[steps % 7] + alteration(degree);
}

// A label's {root, degrees, bass}, where the bass is a degree. N, X and anything that is no label give null.
function parseLabel(label) {
  const parts = label.match(HARTE)?.groups;
  if (!parts) return null;

  // A bare C is major, while C:(3,5) has only its root and the degrees that it lists.
  const quality = parts.quality === undefined ? "maj" : parts.quality || "1";
  if (!Object.hasOwn(song.shorthands, quality)) return null;

  const changes = parts.changes?.split(",") ?? [];
  const added = changes.filter((change) => !change.startsWith("*"));
  const listed = [...song.shorthands[quality].split(","), ...added];
  const degrees = listed.filter((degree) => !changes.includes(`*${degree}`));
  return { root: parts.root, degrees, bass: parts.bass ?? "1" };
}

// Whether two labels name one chord, however their roots and qualities are spelt.
function sameChord(first, second) {
  const identity = (label) => {
    const chord = parseLabel(label);
    return chord ? String([pitchClass(chord.root), chord.bass, [...chord.degrees].sort()]) : label;
  };
  return identity(first) === identity(second);
}

// The names of the twelve notes in the key that lies `keySteps` semitones above the song's.
function noteNames(keySteps) {
  if (!song.key) return NOTES;

  const majorTonic = song.key.tonic + keySteps + (song.key.minor ? 3 : 0);
  const sharps = withinOctave(7 * majorTonic); // more than six sharps are written as flats
  if (sharps === 0) return NOTES;
  return sharps <= 6 ? SHARP_NOTES : FLAT_NOTES;
}

// A label `steps` semitones higher, spelt for the key that lies `keySteps` above the song's.
function respelt(label, steps, keySteps) {
  return label.replace(/^[A-G][b#]*/, (root) => noteNames(keySteps)[withinOctave(pitchClass(root) + steps)]);
}

// As `respelt`, except that a label which does not move keeps its own spelling.
function transposed(label, steps, keySteps = steps) {
  return withinOctave(steps) === 0 ? label : respelt(label, steps, keySteps);
}

// Spell a degree of a root: the "3" of "A" is "C#". Double accidentals are simplified.
function noteAbove(root, degree) {
  const letter = LETTERS[(LETTERS.indexOf(root[0]) + degreeNumber(degree) - 1) % 7];
  const target = withinOctave(pitchClass(root) + semitones(degree));
  const accidental = { 0: "", 1: "#", 11: "b" }[withinOctave(target - pitchClass(letter))];
  return accidental === undefined ? NOTES[target] : letter + accidental;
}
