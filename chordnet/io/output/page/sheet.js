// The whole song as bars under their sections. In free time each chord has a cell of its own.
const SHORTEST_OUTSIDE_BARS = 0.3; // seconds of a chord before the first beat or after the last, to get a cell
const OVER_BAR_LINE = 1 / 6; // of a bar; a chord that reaches less far into one counts as changing on its line
const LOOP_MARGIN = 0.2; // seconds; a cell that has less in the loop is not marked

// The parts of segments that lie between two times.
function clipped(segments, from, to) {
  return segments
    .map((segment) => ({ ...segment, start: Math.max(segment.start, from), end: Math.min(segment.end, to) }))
    .filter((segment) => segment.end > segment.start);
}

// The chords as the sheet writes them: segments that also have the `indices` of the labels that they stand for.
// The chords on both sides of a sliver share its time, and become one if they are the same. The labels keep it.
function writtenChords() {
  const written = [];
  let isAfterSliver = false;

  labels.segments.forEach((segment, index) => {
    if (isSliver(segment)) {
      isAfterSliver = true;
      return;
    }

    const last = written.at(-1);
    if (last && isAfterSliver && sameChord(last.label, segment.label)) {
      last.end = segment.end;
      last.confidence = Math.min(last.confidence, segment.confidence);
      last.indices.push(index);
    } else {
      const start = last ? (last.end + segment.start) / 2 : 0;
      if (last) last.end = start;
      written.push({ ...segment, start, indices: [index] });
    }
    isAfterSliver = false;
  });
  return written;
}

// The {start, end, isLeadIn} of each cell. The lead-in is all that comes before the first bar line.
function cellSpans(chords) {
  if (!bars.length) return clipped(chords, 0, duration);

  const deservesCell = ({ start, end, label }) => isChord(label) && end - start > SHORTEST_OUTSIDE_BARS;
  const before = clipped(chords, 0, bars[0].start).filter(deservesCell);
  const inside = bars.filter((bar) => bar.start < duration - NEAR_END);
  const after = clipped(chords, bars.at(-1).end, duration).filter(deservesCell);
  return [
    ...before.map((span) => ({ ...span, isLeadIn: true })),
    ...inside.map((bar) => ({ ...bar, isLeadIn: bar.number === 0 })),
    ...after,
  ];
}

// The section that holds the middle of a span. A song of one section has no headings, and gives null.
function sectionOf(span) {
  if (song.sections.length < 2) return null;
  return song.sections[spanAt(song.sections, (span.start + span.end) / 2)];
}

function makeHeading(section) {
  return make("h2", {}, make("span", {}, section.label), make("small", {}, clock(section.start)));
}

// Where a click on a written chord goes: to its first moment in the cell that is not in a sliver, so that the next
// edit is of that chord.
function firstTimeOf(chord, span) {
  const segments = chord.indices.map((index) => labels.segments[index]);
  const inCell = segments.find((segment) => segment.end > span.start + SHORTEST);
  return inCell ? Math.max(inCell.start, span.start) : segments.at(-1).start;
}

// A cell has a button for each chord, which is as wide as the chord's share of the time.
function makeCell(span, chords, seek) {
  const cell = make("div", { className: "bar" });
  const length = span.end - span.start;
  if (span.isLeadIn) cell.style.setProperty("--share", Math.min(1, length / usualBar));

  for (const chord of chords) {
    const inside = Math.min(chord.end, span.end) - Math.max(chord.start, span.start);
    const isMostlyInside = inside >= (chord.end - chord.start) / 2;
    if (inside < OVER_BAR_LINE * length && !isMostlyInside) continue;

    const button = make("button", { tabIndex: -1 }, shown(chord.label));
    button.onclick = () => seek(firstTimeOf(chord, span));
    button.classList.toggle("doubtful", isDoubtful(chord));
    button.classList.toggle("held", chord.start < span.start - OVER_BAR_LINE * length);
    button.style.flex = `${inside / length} 0 auto`;
    button.dataset.segments = chord.indices.join(" ");
    cell.append(button);
  }
  return cell;
}

const sheet = {
  element: byId("sheet"),
  cells: [], // each {start, end, element}
  current: null, // the element of the cell at the cursor

  // `seek(time)` is called when a chord is clicked.
  draw(seek) {
    const chords = writtenChords();
    this.cells = cellSpans(chords).map((span) => ({ ...span, element: makeCell(span, chords, seek) }));
    this.current = null;

    // Each section has a heading and a grid of its cells. The lead-in stands above them all.
    const leadIn = this.cells.filter((cell) => cell.isLeadIn).map((cell) => cell.element);
    const parts = leadIn.length ? [make("div", { className: "lead-in" }, ...leadIn)] : [];
    let lastSection;
    for (const cell of this.cells.filter(({ isLeadIn }) => !isLeadIn)) {
      const section = sectionOf(cell);
      if (section !== lastSection) {
        if (section) parts.push(makeHeading(section));
        parts.push(make("div", { className: "bars" }));
      }
      parts.at(-1).append(cell.element);
      lastSection = section;
    }
    this.element.replaceChildren(...parts);
  },

  // Mark the cell at a time, the buttons of segment `index`, and the cells in the loop, which may be null.
  follow(time, index, loop) {
    const cell = this.cells[spanAt(this.cells, time)]?.element;
    if (!cell) return;

    this.element.querySelectorAll(".now").forEach((element) => element.classList.remove("now"));
    this.element.querySelectorAll(`[data-segments~="${index}"]`).forEach((button) => button.classList.add("now"));
    cell.classList.add("now");

    for (const { start, end, element } of this.cells) {
      const isLooped = loop !== null && start < loop.end - LOOP_MARGIN && end > loop.start + LOOP_MARGIN;
      element.classList.toggle("looped", isLooped);
    }

    if (cell !== this.current) this.bringIntoSight(cell);
    this.current = cell;
  },

  // Scroll, if a cell or the line after it is hidden.
  bringIntoSight(cell) {
    const { scrollTop, clientHeight } = this.element;
    const isHidden = cell.offsetTop < scrollTop || cell.offsetTop + 2 * cell.offsetHeight > scrollTop + clientHeight;
    if (isHidden) this.element.scrollTop = cell.offsetTop - clientHeight / 3;
  },
};
