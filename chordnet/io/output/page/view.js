// What the timeline, the sheet and the controls all need to show things.
const MOST_SEMITONES = 11; // of a transposition, either way
const PIXELS_PER_SECOND = 70; // of the timeline
const NEAR_END = 0.3; // seconds; a beat or a bar that begins this near the song's end is not drawn

// A new element. Text goes in as text alone, never as markup.
function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// A time as minutes and seconds, such as 3:07.
function clock(time) {
  const minutes = Math.floor(time / 60);
  const seconds = Math.floor(time % 60);
  return `${minutes}:${String(seconds).padStart(2, "0")}`;
}

const asPercent = (share) => `${Math.round(100 * share)}%`;

// The semitones by which chords are shown, and typed, higher than they sound.
function transposition() {
  const steps = Math.trunc(Number(byId("transpose").value)) || 0;
  return clamp(steps, -MOST_SEMITONES, MOST_SEMITONES);
}

// The symbol that is shown for a label.
const shown = (label) => toSymbol(transposed(label, transposition()));

// Whether a click came from a mouse or a finger. One from a key has no position.
const isByPointer = (click) => click.detail > 0;
