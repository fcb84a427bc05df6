// The chords along the time axis, with a handle at each boundary.
const PIXELS_PER_SECOND = 70;
const pixels = (seconds) => `${seconds * PIXELS_PER_SECOND}px`;
const clock = (seconds) => `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, "0")}`;
const shift = () => clamp(Math.trunc(Number(byId("transpose").value)) || 0, -11, 11);
const shown = (label) => toSymbol(transposed(label, shift()));

// Text goes in as text alone, never as markup.
function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// Hue goes round the circle of fifths.
function colour(label) {
  const chord = parseLabel(label);
  return chord ? `hsl(${30 * octave(7 * pitchClass(chord.root))} 65% ${chord.degrees.includes("b3") ? 76 : 86}%)` : "#ddd";
}

const timeline = {
  element: byId("timeline"),
  blocks: [],
  handles: [],
  isDragging: false,

  // `seek(time)` goes to a place, and `move(index, time)` ends the drag of a boundary.
  open(seek, move) {
    Object.assign(this, { seek, move });
    this.element.style.width = pixels(duration);
    for (const beat of song.beats.filter(({ time }) => time < duration - 0.3)) {
      const tick = make("span", { className: beat.position === 1 ? "tick first" : "tick", ariaHidden: true });
      tick.append(beat.position === 1 ? beat.bar : "");
      tick.style.left = pixels(beat.time);
      this.element.append(tick);
    }
    this.element.onclick = (event) => {
      if (event.detail && !event.target.matches(".handle")) seek(this.timeAt(event));
    };
  },

  timeAt(event) {
    return (event.clientX - this.element.getBoundingClientRect().left) / PIXELS_PER_SECOND;
  },

  place(segments, index) {
    const { start, end } = segments[index];
    Object.assign(this.blocks[index].style, { left: pixels(start), width: pixels(end - start) });
    if (index) this.handles[index - 1].style.left = pixels(start);
  },

  handle(index) {
    const handle = make("div", { className: "handle", title: "Drag the boundary. Alt does not snap." });
    let time = null;
    handle.onpointerdown = (event) => {
      event.preventDefault();
      handle.setPointerCapture(event.pointerId);
      this.isDragging = true;
    };
    handle.onpointermove = (event) => {
      if (!this.isDragging) return;
      time = byId("snap").checked && !event.altKey ? snapped(this.timeAt(event)) : this.timeAt(event);
      [index - 1, index].forEach((side) => this.place(labels.moved(index, time), side));
    };
    handle.onpointerup = handle.onpointercancel = () => {
      this.isDragging = false;
      if (time !== null) this.move(index, time);
    };
    return handle;
  },

  draw() {
    [...this.blocks, ...this.handles].forEach((element) => element.remove());
    this.blocks = labels.segments.map((segment) => {
      const percent = `${Math.round(100 * segment.confidence)}%`, note = isDoubtful(segment) ? `${percent} ?` : percent;
      const block = make("button", { tabIndex: -1, title: `${shown(segment.label)}, ${percent}` });
      block.append(make("b", {}, shown(segment.label)), make("small", {}, note));
      block.classList.toggle("doubtful", isDoubtful(segment));
      block.style.backgroundColor = colour(segment.label);
      block.onclick = (event) => event.detail || this.seek(segment.start); // a key press has no position
      return block;
    });
    this.handles = labels.segments.slice(1).map((_, index) => this.handle(index + 1));
    labels.segments.forEach((_, index) => this.place(labels.segments, index));
    this.element.append(...this.blocks, ...this.handles);
  },

  // While the song plays it scrolls along. Otherwise it moves only to bring the cursor into sight.
  follow(time, index, isPlaying) {
    const view = byId("window"), left = time * PIXELS_PER_SECOND;
    this.element.querySelector(".now")?.classList.remove("now");
    this.blocks[index].classList.add("now");
    byId("cursor").style.left = pixels(time);
    const isHidden = left < view.scrollLeft || left > view.scrollLeft + 0.85 * view.clientWidth;
    if (!this.isDragging && (isPlaying || isHidden)) view.scrollLeft = left - view.clientWidth / 3;
  },
};
