// The level of the sound along the timeline, against which a boundary can be placed.
// A canvas as wide as a whole song is more than a browser allows, so this one holds only the part that is in sight.
const WAVEFORM_COLOUR = "#7d8590"; // shows on a light page and on a dark one
const WAVEFORM_MARGIN = 200; // pixels on each side of the view, which scrolling shows before the next drawing

const waveform = {
  canvas: byId("waveform"),
  levels: Uint8Array.from(atob(song.waveform?.levels ?? ""), (character) => character.charCodeAt(0)),

  // The highest level, from 0 to 1, of the steps that begin between two times, or else of the step that holds them.
  levelBetween(start, end) {
    const after = Math.ceil(end / song.waveform.step);
    const first = Math.min(Math.ceil(start / song.waveform.step), after - 1);
    return Math.max(0, ...this.levels.subarray(first, after)) / 255;
  },

  // Draw the part of the timeline that the scrolling element `view` shows.
  draw(view) {
    const left = Math.max(0, Math.floor(view.scrollLeft) - WAVEFORM_MARGIN);
    const right = Math.min(duration * PIXELS_PER_SECOND, view.scrollLeft + view.clientWidth + WAVEFORM_MARGIN);
    const width = Math.max(0, Math.floor(right - left));

    // The canvas has a column for each of the screen's own pixels. Setting its size also clears it.
    const { canvas } = this;
    canvas.style.left = `${left}px`;
    canvas.style.width = `${width}px`;
    canvas.width = Math.round(width * devicePixelRatio);
    canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);

    const context = canvas.getContext("2d");
    const timeOf = (column) => (left + column / devicePixelRatio) / PIXELS_PER_SECOND;
    context.fillStyle = WAVEFORM_COLOUR;
    for (let column = 0; column < canvas.width; column++) {
      const height = canvas.height * this.levelBetween(timeOf(column), timeOf(column + 1));
      context.fillRect(column, (canvas.height - height) / 2, 1, height);
    }
  },

  // Keep the drawing in step with `view`. A page with no sound has no waveform.
  open(view) {
    this.canvas.hidden = !song.waveform;
    if (!song.waveform) return;

    view.classList.add("with-waveform");
    view.addEventListener("scroll", () => this.draw(view));
    new ResizeObserver(() => this.draw(view)).observe(view); // which also draws it for the first time
  },
};
