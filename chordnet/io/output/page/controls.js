// What the user can do: move the cursor, listen, and edit the chord at the cursor. page.js ties these to the keys.
const RUNNERS_UP = 4;
const JUST_AFTER = 0.002; // seconds; the cursor goes this far past a boundary, so that it is inside the next chord
const NUDGE = 0.05; // seconds in a step that does not snap
const SHORTEST_HALF = 0.2; // seconds that a split leaves on each side, if the chord is long enough
const PREVIEW_MILLISECONDS = 900;

const audio = byId("audio");
let cursorTime = 0;
let loop = null; // {start, end}
let describedSegment = null; // the one that the large symbol and the runners-up now show
let previewTimer = null;

const currentIndex = () => spanAt(labels.segments, cursorTime);
const currentSegment = () => labels.segments[currentIndex()];

// Showing

function say(text, isProblem = false) {
  byId("status").textContent = text;
  byId("status").classList.toggle("problem", isProblem);
}

const refuse = (text) => say(text, true);

function makeChoice(label, rank) {
  const button = make("button", { type: "button" }, make("small", {}, `${rank + 1} `), shown(label));
  button.onclick = () => setChord(currentIndex(), label);
  return button;
}

// Show segment `index` in large type, with the next chord and the model's other choices.
function describe(index) {
  const segment = labels.segments[index];
  const next = labels.segments.slice(index + 1).find((later) => !isSliver(later));
  const details = [segment.label === "X" ? "unknown" : `${asPercent(segment.confidence)} confident`];
  if (next) details.push(`next: ${shown(next.label)}`);

  byId("chord").textContent = shown(segment.label);
  byId("detail").textContent = details.join(" · ");
  byId("choices").replaceChildren(...runnersUp(segment, RUNNERS_UP).map(makeChoice));
  describedSegment = segment;
}

// Bring all that depends on the cursor up to date. This runs for every frame while the song plays.
function follow() {
  const index = currentIndex();
  const segment = labels.segments[index];
  const isPlaying = !audio.paused;

  if (segment !== describedSegment) describe(index);
  timeline.follow(cursorTime, index, isPlaying);
  sheet.follow(cursorTime, index, loop);

  if (isPlaying) sound.hold(byId("hear").checked ? segment.label : null);
  else if (!previewTimer) sound.hold(null);
}

// The line under the title: the key as it is shown, the metre and tempo, and the transposition.
function aboutSong() {
  const steps = transposition();
  const facts = [];
  if (song.key) {
    const tonic = noteNames(steps)[withinOctave(song.key.tonic + steps)];
    facts.push(`Key: ${tonic} ${song.key.minor ? "minor" : "major"}`);
  }
  facts.push(song.time);
  if (steps) facts.push(`shown ${Math.abs(steps)} semitones ${steps > 0 ? "higher" : "lower"} than it sounds`);
  return facts.join(" · ");
}

// Bring the whole page up to date, after the labels or the transposition have changed.
function draw() {
  byId("about").textContent = aboutSong();
  byId("doubt").textContent = `Next doubtful (${labels.segments.filter(isDoubtful).length})`;
  byId("save").textContent = labels.unsaved ? "Save .lab •" : "Save .lab";
  byId("undo").ariaDisabled = !labels.past.length;
  byId("redo").ariaDisabled = !labels.future.length;

  describedSegment = null;
  timeline.draw();
  sheet.draw(seek);
  follow();
}

// Moving and listening

// The {start, end} of the chord, bar, phrase or section at the cursor. Any other kind gives null.
function loopAtCursor(kind) {
  if (kind === "chord") return currentSegment();
  if (kind === "section") return song.sections[spanAt(song.sections, cursorTime)] ?? { start: 0, end: duration };

  const first = spanAt(sheet.cells, cursorTime);
  const count = { bar: 1, phrase: 4 }[kind] ?? 0;
  const cells = sheet.cells.slice(first, first + count);
  return cells.length ? { start: cells[0].start, end: cells.at(-1).end } : null;
}

function chooseLoop() {
  loop = loopAtCursor(byId("loop").value);
}

// A loop goes along to wherever the user goes. The cursor may be `leeway` seconds past its end and still in it.
function bringLoopAlong(leeway = 0) {
  if (loop && (cursorTime < loop.start || cursorTime >= loop.end + leeway)) chooseLoop();
}

function seek(time) {
  cursorTime = clamp(time + JUST_AFTER, 0, duration - JUST_AFTER);
  if (!audio.hidden) audio.currentTime = cursorTime;
  bringLoopAlong();
  follow();
}

// Move the cursor to where the song has played to, or back to the start of the loop.
function listenAlong() {
  if (audio.paused) return;

  cursorTime = audio.currentTime;
  if (loop && cursorTime >= loop.end && !audio.seeking) {
    cursorTime = loop.start + JUST_AFTER;
    audio.currentTime = cursorTime;
  }
  follow();
}

function playOrPause() {
  if (audio.hidden) return;
  if (audio.paused) audio.play();
  else audio.pause();
}

// While the song is paused, play the chord at the cursor for a moment.
function preview() {
  if (!byId("hear").checked || !audio.paused) return;

  clearTimeout(previewTimer);
  sound.hold(currentSegment().label);
  previewTimer = setTimeout(() => {
    previewTimer = null;
    follow();
  }, PREVIEW_MILLISECONDS);
}

function goTo(index) {
  seek(labels.segments[clamp(index, 0, labels.segments.length - 1)].start);
  say(`${shown(currentSegment().label)} at ${clock(cursorTime)}.`);
  preview();
}

// Here and below, a direction is 1 for onwards and -1 for back. This search goes round the ends of the song.
function goToDoubtful(direction) {
  const count = labels.segments.length;
  const from = currentIndex();
  for (let step = 1; step <= count; step++) {
    const index = (from + direction * step + count) % count;
    if (isDoubtful(labels.segments[index])) return goTo(index);
  }
  say("No chord is doubtful.");
}

// The next half-beat from a time. With no snapping, or no half-beat within a second, it is a small step.
function stepFrom(time, direction) {
  const isOnward = (halfBeat) => direction * (halfBeat - time) > 0.02; // and so not the one that the time is on
  const next = direction > 0 ? halfBeats.find(isOnward) : halfBeats.findLast(isOnward);
  const snaps = byId("snap").checked && next !== undefined && Math.abs(next - time) < 1;
  return snaps ? next : time + direction * NUDGE;
}

// Editing

function edit(segments, message) {
  labels.change(segments);
  draw();
  if (labels.isStored) say(message);
  else say(`${message} This browser keeps no edits: save before you leave.`, true);
}

function setChord(index, label) {
  edit(labels.relabelled(index, label), `${shown(label)} at ${clock(labels.segments[index].start)}.`);
  preview();
}

function confirmChord() {
  setChord(currentIndex(), currentSegment().label);
}

function moveBoundary(index, time) {
  if (index === 0) return refuse("The first chord begins with the song.");
  edit(labels.moved(index, time), "Moved the boundary.");
}

// Move the start of the chord at the cursor by one step, and the cursor with it.
function nudge(direction) {
  const index = currentIndex();
  moveBoundary(index, stepFrom(labels.segments[index].start, direction));
  seek(labels.segments[index].start);
}

// Split the chord at the cursor, or in its middle if the cursor is at its edge.
function split() {
  const { start, end } = currentSegment();
  if (end - start < 2 * SHORTEST) return refuse("This chord is too short to split.");

  const middle = (start + end) / 2;
  const choices = [cursorTime, middle].map((time) => (byId("snap").checked ? snapped(time) : time));
  const margin = Math.min(SHORTEST_HALF, (end - start) / 2.01);
  const time = choices.find((choice) => choice - start >= margin && end - choice >= margin) ?? middle;

  edit(labels.split(currentIndex(), time), `Split at ${clock(time)}.`);
  seek(time);
}

function merge() {
  if (currentIndex() === labels.segments.length - 1) return refuse("This is the last chord.");
  edit(labels.merged(currentIndex()), "Merged with the next chord.");
}

function applyToRepeats() {
  const repeated = song.sections.length ? labels.repeated(currentIndex(), cursorTime) : null;
  if (!repeated?.count) return refuse("This place has no repeats.");

  const { segments, count, letter } = repeated;
  edit(segments, `Applied to ${count} other ${letter} ${count > 1 ? "sections" : "section"}.`);
}

// Make the labels what is shown, for a sheet that was in the wrong key.
function keepTransposition() {
  const steps = transposition();
  if (!steps) return refuse("Set a transposition first.");

  byId("transpose").value = 0;
  const segments = labels.segments.map((segment) => ({ ...segment, label: transposed(segment.label, steps) }));
  edit(segments, `Moved every label by ${steps} semitones.`);
}

function reset() {
  edit(labels.first, "Back to the first chords.");
}

function undo() {
  say(labels.travel(labels.past, labels.future) ? "Undone." : "There is no more.");
  draw();
}

function redo() {
  say(labels.travel(labels.future, labels.past) ? "Redone." : "There is no more.");
  draw();
}

function save() {
  const name = `${song.name.replace(/\.[^.]*$/, "")}.lab`;
  const file = new Blob([asLab(labels.segments)], { type: "application/octet-stream" });
  const address = URL.createObjectURL(file);
  make("a", { href: address, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(address), 10000); // once the download has surely begun

  labels.markSaved();
  draw();
  say(`Saved ${name}, at the pitch that sounds. Put it beside the song to train on it.`);
}
