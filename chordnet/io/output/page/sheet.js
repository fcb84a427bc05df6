// The whole song as bars under their sections. In free time each chord has a cell of its own.
const sheet = {
  element: byId("sheet"),
  cells: [],

  // Chords before the first beat and after the last have no bars either.
  spans() {
    const free = (from, to) => labels.segments
      .map((x) => ({ label: x.label, start: Math.max(x.start, from), end: Math.min(x.end, to) }))
      .filter((x) => x.end - x.start > (bars.length ? 0.3 : 0) && !(bars.length && ["N", "X"].includes(x.label)));
    if (!bars.length) return free(0, duration);
    return [...free(0, bars[0].start), ...bars.filter((bar) => bar.start < duration - 0.3), ...free(bars.at(-1).end, duration)];
  },

  // A chord that only reaches a little over the bar line is not written in both bars.
  cell(span, seek) {
    const length = span.end - span.start, cell = make("div", { className: "bar" });
    const inside = (x) => Math.min(x.end, span.end) - Math.max(x.start, span.start);
    labels.segments.forEach((segment, index) => {
      if (inside(segment) < Math.min(length / 6, (segment.end - segment.start) / 2)) return;
      const button = make("button", { tabIndex: -1, onclick: () => seek(Math.max(segment.start, span.start)) }, shown(segment.label));
      button.classList.toggle("doubtful", isDoubtful(segment));
      button.classList.toggle("held", segment.start < span.start - length / 6);
      button.style.flex = `${inside(segment) / length} 0 auto`;
      button.dataset.segment = index;
      cell.append(button);
    });
    return cell;
  },

  draw(seek) {
    const parts = [];
    let section;
    this.cells = this.spans().map((span) => {
      const own = song.sections.length > 1 ? song.sections[spanAt(song.sections, (span.start + span.end) / 2)] : null;
      const isAfterPickUp = span.number === 1 && bars[0].number === 0;
      if (own && own !== section) parts.push(make("h2", {}, make("span", {}, own.label), make("small", {}, clock(own.start))));
      if (own !== section || isAfterPickUp) parts.push(make("div", { className: "bars" }));
      section = own;
      return { ...span, element: parts.at(-1).appendChild(this.cell(span, seek)) };
    });
    this.element.replaceChildren(...parts);
    this.current = null;
  },

  follow(time, index, loop) {
    const cell = this.cells[spanAt(this.cells, time)]?.element, view = this.element;
    if (!cell) return;
    view.querySelectorAll(".now").forEach((element) => element.classList.remove("now"));
    [cell, ...view.querySelectorAll(`[data-segment="${index}"]`)].forEach((element) => element.classList.add("now"));
    for (const { start, end, element } of this.cells) {
      element.classList.toggle("looped", Boolean(loop) && start < loop.end - 0.2 && end > loop.start + 0.2);
    }
    const isHidden = cell.offsetTop < view.scrollTop || cell.offsetTop + 2 * cell.offsetHeight > view.scrollTop + view.clientHeight;
    if (cell !== this.current && isHidden) view.scrollTop = cell.offsetTop - view.clientHeight / 3;
    this.current = cell;
  },
};
