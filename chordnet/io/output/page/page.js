// The controls. Every edit is of the chord at the cursor.
const audio = byId("audio");
const RUNNERS_UP = 4, JUST_AFTER = 0.002, NUDGE = 0.05, PREVIEW = 900; // seconds, but the last is milliseconds
let time = 0, loop = null, described = null, typingIn = null, previewing = null;

const current = () => spanAt(labels.segments, time);

function say(text, isProblem = false) {
  byId("status").textContent = text;
  byId("status").classList.toggle("problem", isProblem);
}

function describe(segment, next) {
  const details = [`${Math.round(100 * segment.confidence)}% confident`, next && `next: ${shown(next.label)}`];
  byId("chord").textContent = shown(segment.label);
  byId("detail").textContent = details.filter(Boolean).join(" · ");
  byId("choices").replaceChildren(...runnersUp(segment, RUNNERS_UP).map((label, place) => make(
    "button", { type: "button", onclick: () => setChord(current(), label) }, make("small", {}, `${place + 1} `), shown(label),
  )));
}

function follow() {
  const index = current(), segment = labels.segments[index];
  if (segment !== described) describe(segment, labels.segments[index + 1]);
  described = segment;
  timeline.follow(time, index, !audio.paused);
  sheet.follow(time, index, loop);
  if (!audio.paused || !previewing) sound.hold(byId("hear").checked && !audio.paused ? segment.label : null);
}

function draw() {
  const key = song.key && `Key: ${noteNames(shift())[octave(song.key.tonic + shift())]} ${song.key.minor ? "minor" : "major"}`;
  const moved = shift() && `shown ${Math.abs(shift())} semitones ${shift() > 0 ? "higher" : "lower"} than it sounds`;
  byId("about").textContent = [key, song.time, moved].filter(Boolean).join(" · ");
  byId("doubt").textContent = `Next doubtful (${labels.segments.filter(isDoubtful).length})`;
  byId("save").textContent = labels.unsaved ? "Save .lab •" : "Save .lab";
  byId("undo").ariaDisabled = !labels.past.length;
  byId("redo").ariaDisabled = !labels.future.length;
  described = null;
  timeline.draw();
  sheet.draw(seek);
  follow();
}

function chooseLoop() {
  const bar = spanAt(sheet.cells, time), last = Math.min(bar + 3, sheet.cells.length - 1);
  loop = {
    chord: labels.segments[current()],
    bar: sheet.cells[bar],
    phrase: sheet.cells.length && { start: sheet.cells[bar].start, end: sheet.cells[last].end },
    section: song.sections[spanAt(song.sections, time)] ?? { start: 0, end: duration },
  }[byId("loop").value] || null;
}

// A loop goes along to wherever the user goes.
function seek(place) {
  time = clamp(place + JUST_AFTER, 0, duration - JUST_AFTER);
  if (!audio.hidden) audio.currentTime = time;
  if (loop && (time < loop.start || time >= loop.end)) chooseLoop();
  follow();
}

function listenAlong() {
  if (audio.paused) return;
  time = audio.currentTime;
  if (loop && time >= loop.end && !audio.seeking) audio.currentTime = time = loop.start + JUST_AFTER;
  follow();
}

function preview() {
  if (!byId("hear").checked || !audio.paused) return;
  clearTimeout(previewing);
  sound.hold(labels.segments[current()].label);
  previewing = setTimeout(() => {
    previewing = null;
    follow();
  }, PREVIEW);
}

function edit(segments, message) {
  labels.change(segments);
  draw();
  say(labels.isStored ? message : `${message} This browser keeps no edits: save before you leave.`, !labels.isStored);
}

function setChord(index, label) {
  edit(labels.relabelled(index, label), `${shown(label)} at ${clock(labels.segments[index].start)}.`);
  preview();
}

function goTo(index) {
  seek(labels.segments[clamp(index, 0, labels.segments.length - 1)].start);
  say(`${byId("chord").textContent} at ${clock(time)}.`);
  preview();
}

function nextDoubtful(direction) {
  const { length } = labels.segments, from = current();
  const order = labels.segments.map((_, step) => (from + direction * (step + 1) + length) % length);
  const index = order.find((place) => isDoubtful(labels.segments[place]));
  if (index === undefined) say("No chord is doubtful.");
  else goTo(index);
}

// The next half-beat in a direction; or, with no snapping, a small step.
function stepFrom(place, direction) {
  const onward = direction > 0 ? halfBeats.find((x) => x > place + 0.02) : halfBeats.findLast((x) => x < place - 0.02);
  return byId("snap").checked && Math.abs(onward - place) < 1 ? onward : place + direction * NUDGE;
}

function moveBoundary(index, place) {
  if (!index) return say("The first chord begins with the song.", true);
  edit(labels.moved(index, place), "Moved the boundary.");
}

function nudge(direction) {
  const index = current();
  moveBoundary(index, stepFrom(labels.segments[index].start, direction));
  seek(labels.segments[index].start);
}

// At the cursor, or in the middle if that is at the chord's edge.
function split() {
  const index = current(), { start, end } = labels.segments[index], middle = (start + end) / 2;
  const places = byId("snap").checked ? [snapped(time), snapped(middle), middle] : [time, middle];
  const place = places.find((x) => Math.min(x - start, end - x) >= Math.min(0.2, (end - start) / 2.01));
  if (end - start < 2 * SHORTEST) return say("This chord is too short to split.", true);
  edit(labels.split(index, place), `Split at ${clock(place)}.`);
  seek(place);
}

function merge() {
  if (current() === labels.segments.length - 1) return say("This is the last chord.", true);
  edit(labels.merged(current()), "Merged with the next chord.");
}

function applyToRepeats() {
  const { segments, count, section } = song.sections.length ? labels.repeated(current(), time) : {};
  if (!count) return say("This place has no repeats.", true);
  edit(segments, `Applied to ${count} other ${section} section${count > 1 ? "s" : ""}.`);
}

function travel(from, to, message) {
  say(from.length ? message : "There is no more.");
  labels.travel(from, to);
  draw();
}

function save() {
  const address = URL.createObjectURL(new Blob([asLab(labels.segments)], { type: "application/octet-stream" }));
  const name = `${song.name.replace(/\.[^.]*$/, "")}.lab`;
  make("a", { href: address, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(address), 10000);
  labels.saved = asLab(labels.segments);
  labels.store();
  draw();
  say(`Saved ${name}, at the pitch that sounds. Put it beside the song to train on it.`);
}

function keepTransposition() {
  const steps = shift();
  if (!steps) return say("Set a transposition first.", true);
  byId("transpose").value = 0;
  edit(labels.segments.map((x) => ({ ...x, label: transposed(x.label, steps) })), `Moved every label by ${steps} semitones.`);
}

function changed(id, change) {
  change(byId(id));
  byId(id).dispatchEvent(new Event("change"));
}

const cycle = (id) => changed(id, (list) => { list.selectedIndex = (list.selectedIndex + 1) % list.length; });
const toggle = (id) => changed(id, (box) => { box.checked = !box.checked; });
const transposeBy = (steps) => changed("transpose", (field) => { field.value = clamp(shift() + steps, -11, 11); });
const undo = () => travel(labels.past, labels.future, "Undone.");
const redo = () => travel(labels.future, labels.past, "Redone.");
const confirmChord = () => setChord(current(), labels.segments[current()].label);
const playOrPause = () => audio.hidden || (audio.paused ? audio.play() : audio.pause());

// Each row: what the help shows, what it does, and each key's action.
const KEYS = [
  ["Space", "Play or pause", { " ": playOrPause }],
  ["← →", "The chord before or after", { ArrowLeft: () => goTo(current() - 1), ArrowRight: () => goTo(current() + 1) }],
  [", .", "Half a beat back or on", { ",": () => seek(stepFrom(time, -1)), ".": () => seek(stepFrom(time, 1)) }],
  ["n p", "The next or previous doubtful chord", { n: () => nextDoubtful(1), p: () => nextDoubtful(-1) }],
  ["Enter", "Type a chord: Am7, C/E, N for none, X for unknown", { Enter: () => byId("typed").focus() }],
  ["1 to 4", "Take one of the model's other choices", Object.fromEntries([1, 2, 3, 4].map((n) => [n, () => byId("choices").children[n - 1]?.click()]))],
  ["k", "Keep it: it is right", { k: confirmChord }],
  ["[ ] or Shift ← →", "Move the chord's start", { "[": () => nudge(-1), "]": () => nudge(1), "Shift ArrowLeft": () => nudge(-1), "Shift ArrowRight": () => nudge(1) }],
  ["s m", "Split; merge with the next", { s: split, m: merge }],
  ["r", "Apply the chord to the section's repeats", { r: applyToRepeats }],
  ["l v h", "Loop; speed; hear the chords", { l: () => cycle("loop"), v: () => cycle("speed"), h: () => toggle("hear") }],
  ["+ -", "Transpose what is shown", { "+": () => transposeBy(1), "-": () => transposeBy(-1) }],
  ["Ctrl Z, Y, S", "Undo; redo; save", { "Ctrl z": undo, "Ctrl y": redo, "Ctrl Shift z": redo, "Ctrl s": save }],
];
const actions = new Map(KEYS.flatMap(([, , keys]) => Object.entries(keys)));

document.onkeydown = (event) => {
  const { target } = event, isCommand = (event.ctrlKey && !event.altKey) || event.metaKey;
  const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
  const name = (isCommand ? "Ctrl " : "") + (event.shiftKey && (isCommand || key.length > 1) ? "Shift " : "") + key;
  if (key === "Escape") return target.blur?.();
  // A control keeps the keys that it needs itself.
  if (target.matches("#typed, #transpose, select") && name !== "Ctrl s") return;
  if (target.matches("button:not([tabindex]), input, summary, audio") && [" ", "Enter"].includes(key)) return;
  if ((target.matches("audio") || event.altKey) && key.startsWith("Arrow")) return;
  if (!actions.has(name)) return;
  event.preventDefault();
  actions.get(name)();
};

// The song may play on while a chord is typed; it goes to where the typing began.
byId("typed").oninput = ({ target }) => { typingIn = target.value ? typingIn ?? time : null; };
byId("typing").onsubmit = (event) => {
  event.preventDefault();
  const field = byId("typed"), label = toLabel(field.value);
  if (!field.value.trim()) return field.blur();
  if (!label) return say(`“${field.value}” is not a chord. Write it like Am7, C/E or A:min7.`, true);
  setChord(spanAt(labels.segments, typingIn ?? time), transposed(label, -shift(), 0));
  field.value = "";
  typingIn = null;
  field.blur();
};

const buttons = { doubt: () => nextDoubtful(1), confirm: confirmChord, split, merge, repeats: applyToRepeats, undo, redo, save };
Object.assign(buttons, { keep: keepTransposition, reset: () => edit(labels.first, "Back to the first chords."), print: () => print() });
for (const [id, action] of Object.entries(buttons)) byId(id).onclick = action;
// After a click the keys are the page's again, so that Space plays and does not press the button once more.
document.onclick = (event) => event.detail && event.target.closest("button")?.blur();
byId("keys").append(...KEYS.flatMap(([keys, meaning]) => [make("dt", {}, keys), make("dd", {}, meaning)]));
byId("loop").onchange = () => {
  chooseLoop();
  follow();
};
byId("speed").onchange = ({ target }) => { audio.playbackRate = Number(target.value); };
byId("hear").onchange = () => {
  follow();
  preview();
};
byId("transpose").onchange = draw;

audio.onseeked = () => {
  if (Math.abs(audio.currentTime - time) < 0.01) return;
  time = audio.currentTime;
  if (loop && (time < loop.start || time >= loop.end + 0.3)) chooseLoop();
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
window.onbeforeunload = (event) => {
  if (labels.unsaved && labels.isStored === false) event.preventDefault();
};

byId("transpose").value = song.transpose % 12;
const hasEdits = labels.open();
timeline.open(seek, moveBoundary);
draw();
say(hasEdits ? "Your earlier edits are here. Undo goes back to the first chords." : "Space plays, n finds a doubtful chord, and Enter types one.");
