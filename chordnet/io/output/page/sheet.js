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

// The {start, end} of each cell, and the `number` of those that are bars.
function cellSpans() {
  if (!bars.length) return clipped(labels.segments, 0, duration);

  const deservesCell = ({ start, end, label }) => isChord(label) && end - start > SHORTEST_OUTSIDE_BARS;
  return [
    ...clipped(labels.segments, 0, bars[0].start).filter(deservesCell),
    ...bars.filter((bar) => bar.start < duration - NEAR_END),
    ...clipped(labels.segments, bars.at(-1).end, duration).filter(deservesCell),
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

// A cell has a button for each chord, which is as wide as the chord's share of the time.
function makeCell(span, seek) {
  const cell = make("div", { className: "bar" });
  const length = span.end - span.start;

  labels.segments.forEach((segment, index) => {
    const inside = Math.min(segment.end, span.end) - Math.max(segment.start, span.start);
    const isMostlyInside = inside >= (segment.end - segment.start) / 2;
    if (inside < OVER_BAR_LINE * length && !isMostlyInside) return;

    const button = make("button", { tabIndex: -1 }, shown(segment.label));
    button.onclick = () => seek(Math.max(segment.start, span.start));
    button.classList.toggle("doubtful", isDoubtful(segment));
    button.classList.toggle("held", segment.start < span.start - OVER_BAR_LINE * length);
    button.style.flex = `${inside / length} 0 auto`;
    button.dataset.segment = index;
    cell.append(button);
  });
  return cell;
}

const sheet = {
  element: byId("sheet"),
  cells: [], // each {start, end, element}
  current: null, // the element of the cell at the cursor

  // `seek(time)` is called when a chord is clicked.
  draw(seek) {
    this.cells = cellSpans().map((span) => ({ ...span, element: makeCell(span, seek) }));
    this.current = null;

    // Each section has a heading and a grid of its cells.
    const parts = [];
    let lastSection;
    for (const cell of this.cells) {
      const section = sectionOf(cell);
      const isAfterPickUp = cell.number === 1 && bars[0].number === 0;
      if (section && section !== lastSection) parts.push(makeHeading(section));
      if (section !== lastSection || isAfterPickUp) parts.push(make("div", { className: "bars" }));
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
    this.element.querySelectorAll(`[data-segment="${index}"]`).forEach((button) => button.classList.add("now"));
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
