// Ties the keys, the buttons and the audio element to the controls, and opens the page.

// Keys

// Set a property of a field as the user would, so that its handler runs.
function setField(id, property, value) {
  byId(id)[property] = value;
  byId(id).dispatchEvent(new Event("change"));
}

const cycle = (id) => setField(id, "selectedIndex", (byId(id).selectedIndex + 1) % byId(id).length);
const toggle = (id) => setField(id, "checked", !byId(id).checked);
const takeChoice = (rank) => byId("choices").children[rank]?.click();

function transposeBy(steps) {
  setField("transpose", "value", clamp(transposition() + steps, -MOST_SEMITONES, MOST_SEMITONES));
}

// `keys` and `meaning` are a row of the help. `actions` has what each key does, by the name that `keyName` gives it.
const SHORTCUTS = [
  {
    keys: "Space",
    meaning: "Play or pause",
    actions: { " ": playOrPause },
  },
  {
    keys: "← →",
    meaning: "The chord before or after",
    actions: { ArrowLeft: () => goTo(currentIndex() - 1), ArrowRight: () => goTo(currentIndex() + 1) },
  },
  {
    keys: ", .",
    meaning: "Half a beat back or on",
    actions: { ",": () => seek(stepFrom(cursorTime, -1)), ".": () => seek(stepFrom(cursorTime, 1)) },
  },
  {
    keys: "n p",
    meaning: "The next or previous doubtful chord",
    actions: { n: () => goToDoubtful(1), p: () => goToDoubtful(-1) },
  },
  {
    keys: "Enter",
    meaning: "Type a chord: Am7, C/E, N for none, X for unknown",
    actions: { Enter: () => byId("typed").focus() },
  },
  {
    keys: "1 to 4",
    meaning: "Take one of the model's other choices",
    actions: { 1: () => takeChoice(0), 2: () => takeChoice(1), 3: () => takeChoice(2), 4: () => takeChoice(3) },
  },
  {
    keys: "k",
    meaning: "Keep it: it is right",
    actions: { k: confirmChord },
  },
  {
    keys: "[ ] or Shift ← →",
    meaning: "Move the chord's start",
    actions: {
      "[": () => nudge(-1),
      "]": () => nudge(1),
      "Shift ArrowLeft": () => nudge(-1),
      "Shift ArrowRight": () => nudge(1),
    },
  },
  {
    keys: "s m",
    meaning: "Split; merge with the next",
    actions: { s: split, m: merge },
  },
  {
    keys: "r",
    meaning: "Apply the chord to the section's repeats",
    actions: { r: applyToRepeats },
  },
  {
    keys: "l v h",
    meaning: "Loop; speed; hear the chords",
    actions: { l: () => cycle("loop"), v: () => cycle("speed"), h: () => toggle("hear") },
  },
  {
    keys: "+ -",
    meaning: "Transpose what is shown",
    actions: { "+": () => transposeBy(1), "-": () => transposeBy(-1) },
  },
  {
    keys: "Ctrl Z, Y, S",
    meaning: "Undo; redo; save",
    actions: { "Ctrl z": undo, "Ctrl y": redo, "Ctrl Shift z": redo, "Ctrl s": save },
  },
];
const actionOfKey = new Map(SHORTCUTS.flatMap(({ actions }) => Object.entries(actions)));

// A name such as "n", "Shift ArrowLeft" or "Ctrl Shift z". A Mac's Command counts as Ctrl. AltGr, which arrives as
// Ctrl with Alt, does not. Shift counts only where it is not just the way to type a character, as it is for "+".
function keyName(event) {
  const isCharacter = event.key.length === 1;
  const hasControl = (event.ctrlKey && !event.altKey) || event.metaKey;

  const words = [];
  if (hasControl) words.push("Ctrl");
  if (event.shiftKey && (hasControl || !isCharacter)) words.push("Shift");
  words.push(isCharacter ? event.key.toLowerCase() : event.key);
  return words.join(" ");
}

// Whether the control in focus, or the browser, needs a key for itself.
function isTaken(event) {
  const { target, key } = event;
  if (target.matches("#typed, #transpose, select")) return keyName(event) !== "Ctrl s";
  if (key === " " || key === "Enter") return target.matches("button:not([tabindex]), input, summary, audio");
  if (key.startsWith("Arrow")) return target.matches("audio") || event.altKey;
  return false;
}

document.onkeydown = (event) => {
  if (event.key === "Escape") {
    event.target.blur?.();
    return;
  }

  const action = actionOfKey.get(keyName(event));
  if (!action || isTaken(event)) return;
  event.preventDefault();
  action();
};

// Typing a chord

// The song may play on while a chord is typed. The chord goes to the time at which the typing began.
let typingTime = null;

byId("typed").oninput = ({ target }) => {
  if (target.value) typingTime ??= cursorTime;
  else typingTime = null;
};

byId("typing").onsubmit = (event) => {
  event.preventDefault();
  const field = byId("typed");
  if (!field.value.trim()) return field.blur();

  const label = toLabel(field.value);
  if (!label) return refuse(`“${field.value}” is not a chord. Write it like Am7, C/E or A:min7.`);

  const asItSounds = transposed(label, -transposition(), 0);
  setChord(spanAt(labels.segments, typingTime ?? cursorTime), asItSounds);
  field.value = "";
  typingTime = null;
  field.blur();
};

// Buttons and fields

byId("doubt").onclick = () => goToDoubtful(1);
byId("confirm").onclick = confirmChord;
byId("split").onclick = split;
byId("merge").onclick = merge;
byId("repeats").onclick = applyToRepeats;
byId("undo").onclick = undo;
byId("redo").onclick = redo;
byId("save").onclick = save;
byId("keep").onclick = keepTransposition;
byId("reset").onclick = reset;
byId("print").onclick = () => window.print();

// After a click the keys are the page's again, so that Space plays and does not press the button once more.
document.onclick = (event) => {
  if (isByPointer(event)) event.target.closest("button")?.blur();
};

byId("transpose").onchange = draw;
byId("loop").onchange = () => {
  chooseLoop();
  follow();
};
byId("speed").onchange = ({ target }) => {
  audio.playbackRate = Number(target.value);
};
byId("hear").onchange = () => {
  follow();
  preview();
};

// The audio element

// The cursor follows a seek with the element's own slider. Our own seeks end here too, and have nothing left to do.
audio.onseeked = () => {
  if (Math.abs(audio.currentTime - cursorTime) < 0.01) return;

  cursorTime = audio.currentTime;
  bringLoopAlong(0.3);
  follow();
};
audio.onplay = function animate() {
  listenAlong();
  if (!audio.paused) requestAnimationFrame(animate);
};
audio.ontimeupdate = listenAlong; // a hidden tab draws no frames
audio.onpause = follow;
audio.onended = () => {
  if (!loop) return;
  seek(loop.start);
  audio.play();
};

// Opening and leaving

window.onbeforeunload = (event) => {
  if (labels.unsaved && labels.isStored === false) event.preventDefault();
};

function openPage() {
  for (const { keys, meaning } of SHORTCUTS) byId("keys").append(make("dt", {}, keys), make("dd", {}, meaning));
  byId("transpose").value = song.transpose % 12;

  const hasEdits = labels.open();
  timeline.open(seek, moveBoundary);
  draw();

  if (hasEdits) say("Your earlier edits are here. Undo goes back to the first chords.");
  else say("Space plays, n finds a doubtful chord, and Enter types one.");
}

openPage();
