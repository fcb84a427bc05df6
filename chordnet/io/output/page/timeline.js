// The chords along the time axis, with a handle at each boundary.
const pixels = (seconds) => `${seconds * PIXELS_PER_SECOND}px`;

// The hue goes round the circle of fifths, and minor chords are darker.
function colour(label) {
  const chord = parseLabel(label);
  if (!chord) return "#ddd";

  const hue = 30 * withinOctave(7 * pitchClass(chord.root));
  const lightness = chord.degrees.includes("b3") ? 76 : 86;
  return `hsl(${hue} 65% ${lightness}%)`;
}

// The mark of a beat. The first beat of a bar has a longer one, with the bar's number.
function makeTick(beat) {
  const isFirst = beat.position === 1;
  const tick = make("span", { className: isFirst ? "tick first" : "tick", ariaHidden: true }, isFirst ? beat.bar : "");
  tick.style.left = pixels(beat.time);
  return tick;
}

const timeline = {
  element: byId("timeline"),
  view: byId("window"), // the part that is in sight, which scrolls
  blocks: [], // one for each segment
  handles: [], // one for each segment but the first, at its start
  isDragging: false,

  // `seek(time)` is called to go to a place, and `move(index, time)` when the start of a segment has been dragged.
  open(seek, move) {
    this.seek = seek;
    this.move = move;

    this.element.style.width = pixels(duration);
    this.element.append(...song.beats.filter((beat) => beat.time < duration - NEAR_END).map(makeTick));
    this.element.onclick = (event) => {
      if (isByPointer(event) && !event.target.matches(".handle")) seek(this.timeAt(event));
    };
    waveform.open(this.view);
  },

  timeAt(event) {
    return (event.clientX - this.element.getBoundingClientRect().left) / PIXELS_PER_SECOND;
  },

  // Put the block and the handle of one of `segments` at its times.
  place(segments, index) {
    const { start, end } = segments[index];
    this.blocks[index].style.left = pixels(start);
    this.blocks[index].style.width = pixels(end - start);
    if (index > 0) this.handles[index - 1].style.left = pixels(start);
  },

  makeBlock(segment) {
    const symbol = shown(segment.label);
    const confidence = segment.label === "X" ? "unknown" : asPercent(segment.confidence);
    const block = make(
      "button",
      { tabIndex: -1, title: `${symbol}, ${confidence}` },
      make("b", {}, symbol),
      make("small", {}, isDoubtful(segment) ? `${confidence} ?` : confidence),
    );
    block.classList.toggle("doubtful", isDoubtful(segment));
    block.style.backgroundColor = colour(segment.label);
    block.onclick = (event) => {
      if (!isByPointer(event)) this.seek(segment.start);
    };
    return block;
  },

  // While the start of segment `index` is dragged, only the blocks move. The labels change when it is let go.
  makeHandle(index) {
    const handle = make("div", { className: "handle", title: "Drag the boundary. Alt does not snap." });
    let draggedTo = null;

    handle.onpointerdown = (event) => {
      event.preventDefault();
      handle.setPointerCapture(event.pointerId);
      this.isDragging = true;
    };
    handle.onpointermove = (event) => {
      if (!this.isDragging) return;

      const snaps = byId("snap").checked && !event.altKey;
      draggedTo = snaps ? snapped(this.timeAt(event)) : this.timeAt(event);
      const segments = labels.moved(index, draggedTo);
      this.place(segments, index - 1);
      this.place(segments, index);
    };

    const letGo = () => {
      this.isDragging = false;
      if (draggedTo !== null) this.move(index, draggedTo);
    };
    handle.onpointerup = letGo;
    handle.onpointercancel = letGo;
    return handle;
  },

  draw() {
    [...this.blocks, ...this.handles].forEach((element) => element.remove());

    const indices = [...labels.segments.keys()];
    this.blocks = labels.segments.map((segment) => this.makeBlock(segment));
    this.handles = indices.slice(1).map((index) => this.makeHandle(index));
    indices.forEach((index) => this.place(labels.segments, index));
    this.element.append(...this.blocks, ...this.handles);
  },

  // Mark the time and its segment. While the song plays, the view scrolls along. Otherwise it moves only to bring
  // the cursor into sight.
  follow(time, index, isPlaying) {
    this.element.querySelector(".now")?.classList.remove("now");
    this.blocks[index].classList.add("now");
    byId("cursor").style.left = pixels(time);

    const { scrollLeft, clientWidth } = this.view;
    const cursorLeft = time * PIXELS_PER_SECOND;
    const isHidden = cursorLeft < scrollLeft || cursorLeft > scrollLeft + 0.85 * clientWidth;
    if (!this.isDragging && (isPlaying || isHidden)) this.view.scrollLeft = cursorLeft - clientWidth / 3;
  },
};
