// Chord symbols, such as Am7/C, as musicians read and type them. This follows chordnet/theory/symbols.py.
const SYMBOL = /^(?<root>[A-G](?:b+|#+)?):?(?<suffix>.*?)(?:\/(?<bass>[A-Ga-g](?:b*|#*)))?$/;

// The parts of what follows the root. In "m(maj7)b5" they are "m", "maj", "7" and "b5".
const SUFFIX = new RegExp(
  "^(?<triad>minor|min|mi|m(?!a(?!dd))|-|dim|°|o(?!mit)|aug|\\+|ø|hdim|h|dom)?" +
    "(?<majorSeventh>[Mm]ajor|[Mm]aj|[Mm]a(?!dd)|M|Δ)?" +
    "(?<top>69|13|11|[245679])?" +
    "(?<rest>.*)$",
);
const CHANGE = /sus[24]?|add[b#]?(?:1[13]|[2469])|(?:no|omit)[35]|[b#+-](?:1[13]|[569])|1[13]|9|alt|aug|\+/g;
const HALF_DIMINISHED = ["ø", "hdim", "h"];
const DIMINISHED = ["dim", "°", "o"];
const AUGMENTED = ["aug", "+"];

const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);

// The root, third and fifth that the first part of a suffix stands for.
function triadDegrees(triad) {
  if (HALF_DIMINISHED.includes(triad) || DIMINISHED.includes(triad)) return ["1", "b3", "b5"];
  if (AUGMENTED.includes(triad)) return ["1", "3", "#5"];
  return /^[m-]/.test(triad) ? ["1", "b3", "5"] : ["1", "3", "5"];
}

// The degrees that a suffix's number, `top`, adds to its triad. A 13 brings the 7, the 9 and the 11 along.
function extensionDegrees(top, triad, majorSeventh) {
  if (top === "6") return ["6"];
  if (top === "69") return ["6", "9"];
  if (top === "2") return ["9"];
  if (!["7", "9", "11", "13"].includes(top)) return [];

  let seventh = DIMINISHED.includes(triad) ? "bb7" : "b7";
  if (majorSeventh) seventh = "7";
  return [seventh, ...["9", "11", "13"].filter((degree) => Number(degree) <= Number(top))];
}

// The degrees after one change, such as "sus4", "add9", "no3" or "b5".
function withChange(degrees, change) {
  const without = (number) => degrees.filter((degree) => degreeNumber(degree) !== number);

  if (change.startsWith("sus")) return [...without(3), change.slice(3) || "4"];
  if (change.startsWith("add")) {
    const added = change.slice(3);
    return [...degrees, { 2: "9", 4: "11" }[added] ?? added];
  }
  if (/^(no|omit)/.test(change)) return without(Number(change.at(-1)));
  if (change === "alt") return [...degrees, "#9", "b13"];

  const altered = AUGMENTED.includes(change) ? "#5" : change.replace("+", "#").replace("-", "b");
  return [...without(degreeNumber(altered)), altered];
}

// The degrees of what follows a symbol's root, or null if some of it cannot be read.
function degreesOf(suffix) {
  // A lone 2, 4 or 9 in brackets is an added note. Other brackets mean nothing.
  const plain = suffix.replace(/(?<!add)\((?=[249]\))/g, "add").replace(/[(),]/g, "");
  const { triad = "", majorSeventh, top: writtenTop, rest } = plain.match(SUFFIX).groups;
  const changes = rest.match(CHANGE) ?? [];
  if (changes.join("") !== rest) return null;

  const impliesSeventh = HALF_DIMINISHED.includes(triad) || triad === "dom" || majorSeventh === "Δ" || rest === "alt";
  const top = writtenTop ?? (impliesSeventh ? "7" : "");
  if (top === "4") changes.push("sus4");

  const isPowerChord = top === "5" && !triad;
  const unchanged = isPowerChord ? ["1", "5"] : [...triadDegrees(triad), ...extensionDegrees(top, triad, majorSeventh)];
  return [...new Set(changes.reduce(withChange, unchanged))];
}

// What follows the root in Harte's syntax: the largest shorthand that fits, with the other degrees in brackets.
function harteQuality(degrees) {
  const shorthands = Object.entries(song.shorthands).map(([name, listed]) => ({ name, own: listed.split(",") }));
  const fitting = shorthands.filter(({ own }) => own.every((degree) => degrees.includes(degree)));
  const [largest] = fitting.sort((first, second) => second.own.length - first.own.length);

  const others = degrees.filter((degree) => !largest.own.includes(degree));
  others.sort((first, second) => semitones(first) - semitones(second));
  return others.length ? `:${largest.name}(${others.join(",")})` : `:${largest.name}`;
}

// A bass note in Harte's syntax, such as "/b3". The chord's own name for the note comes first.
function harteBass(root, degrees, bass) {
  const interval = bass ? withinOctave(pitchClass(capitalised(bass)) - pitchClass(root)) : 0;
  if (interval === 0) return "";

  const ownName = degrees.find((degree) => withinOctave(semitones(degree)) === interval);
  return `/${ownName ?? DEGREES[interval]}`;
}

// What was typed, without spaces or brackets around it, and with one form of each sign.
function withPlainSigns(typed) {
  return typed
    .replace(/\s/g, "")
    .replaceAll("♭", "b")
    .replaceAll("♯", "#")
    .replace(/[∆△]/g, "Δ")
    .replace(/^\((.*)\)$/, "$1");
}

// A symbol with regional spellings replaced, so that a slash is left only before a bass note.
function withUsualSpelling(symbol) {
  return symbol
    .replace("6/9", "69")
    .replace(/([79])M(?=$|[/(])/, "maj$1") // F7M
    .replace(/5\+/, "(#5)") // D5+
    .replace(/(?<=\d)\/4/, "sus4") // A7/4
    .replace(/(?<=[\d)])\/([b#]?(?:9|11|13)|[b#]5)/g, "($1)"); // D7/9
}

// What was typed, as a label, or null if it is no chord. A new quality is later shown as it was typed.
function toLabel(typed) {
  const text = capitalised(withPlainSigns(typed));
  if (/^(n|n\.?c\.?|n\/c|none)$/i.test(text)) return "N";
  if (text === "X" || text === "?") return "X";
  if (parseLabel(text)) return text.includes(":") ? text : text.replace(/^[^/]*/, (root) => `${root}:maj`);

  const parts = withUsualSpelling(text).match(SYMBOL)?.groups;
  const degrees = parts && degreesOf(parts.suffix);
  if (!degrees) return null;

  const quality = harteQuality(degrees);
  song.suffixes[quality] ??= parts.suffix;
  return parts.root + quality + harteBass(parts.root, degrees, parts.bass);
}

function toSymbol(label) {
  const chord = parseLabel(label);
  if (!chord) return label === "N" ? "N.C." : "?";

  const quality = label.slice(chord.root.length).split("/")[0] || ":maj";
  const symbol = chord.root + (song.suffixes[quality] ?? quality);
  const isInverted = withinOctave(semitones(chord.bass)) !== 0;
  return isInverted ? `${symbol}/${noteAbove(chord.root, chord.bass)}` : symbol;
}
