// Chord names. Labels are in Harte's syntax, as in the saved file; symbols are what musicians read and type.
const byId = (id) => document.getElementById(id);
const song = JSON.parse(byId("song").textContent);

const LETTERS = "CDEFGAB", MAJOR_SCALE = [0, 2, 4, 5, 7, 9, 11];
const NOTES = ["C", "C#", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B"];
const FLAT_NOTES = ["C", "Db", "D", "Eb", "E", "F", "Gb", "G", "Ab", "A", "Bb", "B"];
const SHARP_NOTES = ["C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "Bb", "B"];
const DEGREES = ["1", "b2", "2", "b3", "3", "4", "b5", "5", "b6", "6", "b7", "7"];
const DEGREE = "(?:b*|#*)(?:1[0-3]|[1-9])";
const HARTE = new RegExp(`^([A-G](?:b*|#*))(?::(?=[^/])([a-z0-9]*)(?:\\((\\*?${DEGREE}(?:,\\*?${DEGREE})*)\\))?)?(?:/(${DEGREE}))?$`);
const BODY = /^(minor|min|mi|m(?!a(?!dd))|-|dim|°|o(?!mit)|aug|\+|ø|hdim|h|dom)?([Mm]ajor|[Mm]aj|[Mm]a(?!dd)|M|Δ)?(69|13|11|[245679])?(.*)$/;
const CHANGE = /sus[24]?|add[b#]?(?:1[13]|[2469])|(?:no|omit)[35]|[b#+-](?:1[13]|[569])|1[13]|9|alt|aug|\+/g;

const octave = (semitones) => ((semitones % 12) + 12) % 12;
const signs = (text) => text.split("#").length - text.split("b").length;
const pitchClass = (note) => octave(MAJOR_SCALE[LETTERS.indexOf(note[0])] + signs(note));
const number = (degree) => Number(degree.replace(/^[*b#]+/, ""));
const semitones = (degree) => 12 * Math.floor((number(degree) - 1) / 7) + MAJOR_SCALE[(number(degree) - 1) % 7] + signs(degree);

// The root, degrees and bass of a label; null for N, X and anything that is no label.
function parseLabel(label) {
  const [found, root, named, extra, bass = "1"] = label.match(HARTE) ?? [];
  const quality = named === undefined ? "maj" : named || "1", changes = extra ? extra.split(",") : [];
  if (!found || !Object.hasOwn(song.shorthands, quality)) return null;
  const degrees = [...song.shorthands[quality].split(","), ...changes].filter((x) => x[0] !== "*" && !changes.includes(`*${x}`));
  return { root, degrees, bass };
}

function degreesOf(suffix) {
  const plain = suffix.replace(/(?<!add)\((?=[249]\))/g, "add").replace(/[(),]/g, "");
  const [, triad = "", major, written, rest] = plain.match(BODY);
  const half = ["ø", "hdim", "h"].includes(triad), full = ["dim", "°", "o"].includes(triad);
  const third = half || full || /^[m-]/.test(triad) ? "b3" : "3";
  let degrees = ["1", third, half || full ? "b5" : ["aug", "+"].includes(triad) ? "#5" : "5"];
  const without = (test) => { degrees = degrees.filter((degree) => !test(degree)); };
  const top = written ?? (half || triad === "dom" || major === "Δ" || rest === "alt" ? "7" : "");
  if (["7", "9", "11", "13"].includes(top)) {
    degrees.push(major ? "7" : full ? "bb7" : "b7", ...["9", "11", "13"].filter((step) => Number(step) <= Number(top)));
  } else if (top === "5" && !triad) {
    without((degree) => degree === third);
  } else if (["6", "69", "2"].includes(top)) {
    degrees.push(...top.replace("2", "9"));
  }
  const changes = rest.match(CHANGE) ?? [];
  if (changes.join("") !== rest) return null;
  for (const change of top === "4" ? [...changes, "sus4"] : changes) {
    if (change.startsWith("sus")) {
      without((degree) => degree === third);
      degrees.push(change.slice(3) || "4");
    } else if (change.startsWith("add")) {
      degrees.push({ 2: "9", 4: "11" }[change.slice(3)] ?? change.slice(3));
    } else if (/^(no|omit)/.test(change)) {
      without((degree) => number(degree) === Number(change.at(-1)));
    } else if (change === "alt") {
      degrees.push("#9", "b13");
    } else {
      const added = ["aug", "+"].includes(change) ? "#5" : change.replace("+", "#").replace("-", "b");
      without((degree) => number(degree) === number(added));
      degrees.push(added);
    }
  }
  return [...new Set(degrees)];
}

// What was typed, as a label; null if it is no chord.
function toLabel(typed) {
  let text = typed.replace(/\s/g, "").replaceAll("♭", "b").replaceAll("♯", "#").replace(/[∆△]/g, "Δ").replace(/^\((.*)\)$/, "$1");
  if (/^(n|n\.?c\.?|n\/c|none)$/i.test(text)) return "N";
  if (/^[xX?]$/.test(text)) return "X";
  text = text.charAt(0).toUpperCase() + text.slice(1);
  if (parseLabel(text)) return text.includes(":") ? text : text.replace(/^[^/]*/, "$&:maj");
  text = text.replace("6/9", "69").replace(/([79])M$|([79])M(?=[/(])/, "maj$1$2").replace(/5\+/, "(#5)").replace(/(?<=\d)\/4/, "sus4");
  text = text.replace(/(?<=[\d)])\/([b#]?(?:9|11|13)|[b#]5)/g, "($1)");
  const [found, root, suffix, bass] = text.match(/^([A-G](?:b+|#+)?):?(.*?)(?:\/([A-Ga-g](?:b*|#*)))?$/) ?? [];
  const degrees = found && degreesOf(suffix);
  if (!degrees) return null;
  const inside = Object.entries(song.shorthands).map(([name, listed]) => [name, listed.split(",")]);
  const [name, listed] = inside.filter(([, x]) => x.every((degree) => degrees.includes(degree))).sort((a, b) => b[1].length - a[1].length)[0];
  const extra = degrees.filter((degree) => !listed.includes(degree)).sort((a, b) => semitones(a) - semitones(b));
  const interval = bass ? octave(pitchClass(bass[0].toUpperCase() + bass.slice(1)) - pitchClass(root)) : 0;
  const inversion = degrees.find((degree) => octave(semitones(degree)) === interval) ?? DEGREES[interval];
  const chord = `:${name}${extra.length ? `(${extra})` : ""}`;
  song.suffixes[chord] ??= suffix;
  return root + chord + (interval ? `/${inversion}` : "");
}

// The names of the twelve notes in the song's key, moved by so many semitones.
function noteNames(steps) {
  if (!song.key) return NOTES;
  const fifths = octave(7 * (song.key.tonic + steps + (song.key.minor ? 3 : 0)));
  return fifths === 0 ? NOTES : fifths <= 6 ? SHARP_NOTES : FLAT_NOTES;
}

// The label `steps` semitones higher, spelt for the key that lies `keySteps` above the song's.
function transposed(label, steps, keySteps = steps) {
  return octave(steps) ? label.replace(/^[A-G][b#]*/, (root) => noteNames(keySteps)[octave(pitchClass(root) + steps)]) : label;
}

function toSymbol(label) {
  const chord = parseLabel(label);
  if (!chord) return label === "N" ? "N.C." : "?";
  const { root, bass } = chord, quality = label.slice(root.length).split("/")[0] || ":maj";
  const symbol = root + (song.suffixes[quality] ?? quality);
  if (!octave(semitones(bass))) return symbol;
  const letter = LETTERS[(LETTERS.indexOf(root[0]) + number(bass) - 1) % 7], pitch = octave(pitchClass(root) + semitones(bass));
  const sign = { 0: "", 1: "#", 11: "b" }[octave(pitch - pitchClass(letter))];
  return `${symbol}/${sign === undefined ? NOTES[pitch] : letter + sign}`;
}

function sameChord(first, second) {
  const notes = (label) => {
    const chord = parseLabel(label);
    return chord ? String([pitchClass(chord.root), chord.bass, [...chord.degrees].sort()]) : label;
  };
  return notes(first) === notes(second);
}
