// The labels and their history. Segments cover the song without gaps, and every edit makes a new list of them.
const SHORTEST = 0.05, DOUBTFUL = 0.5, MOST_UNDOS = 200;
const duration = Math.max(song.segments.at(-1).end, song.duration);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const isDoubtful = (segment) => segment.confidence < DOUBTFUL && segment.label !== "X";

function withoutGaps(segments) {
  const filled = [];
  for (const segment of [...segments, { start: duration }]) {
    const reached = filled.at(-1)?.end ?? 0;
    if (segment.start > reached + 1e-3) filled.push({ start: reached, end: segment.start, label: "X", confidence: 1 });
    if (segment.label) filled.push({ ...segment, start: filled.at(-1)?.end ?? 0 });
  }
  return filled;
}

const bars = [];
song.beats.forEach((beat, index) => {
  const end = song.beats[index + 1]?.time ?? 2 * beat.time - song.beats[index - 1].time;
  if (beat.position === 1 || !bars.length) bars.push({ start: beat.time, number: beat.bar });
  bars.at(-1).end = end;
});
const beatTimes = song.beats.map((beat) => beat.time);
const halfBeats = beatTimes.flatMap((time, index) => (index ? [(beatTimes[index - 1] + time) / 2, time] : [time]));
const spanAt = (spans, time) => Math.max(0, spans.findLastIndex((span) => span.start <= time));

// The nearest beat or half-beat, with a pull to whole ones. Far from any, the time itself.
function snapped(time) {
  const distance = (place, index) => Math.abs(place - time) * (index % 2 ? 2 : 1);
  const nearest = halfBeats.reduce((best, place, index) => (distance(place, index) < distance(halfBeats[best], best) ? index : best), 0);
  return Math.abs(halfBeats[nearest] - time) < 0.6 ? halfBeats[nearest] : time;
}

// Times as counts of beats, and back. Beyond both ends the tempo goes on; with no beats they are seconds.
function toBeats(time) {
  if (!beatTimes.length) return time;
  const index = clamp(beatTimes.findLastIndex((beat) => beat <= time), 0, beatTimes.length - 2);
  return index + (time - beatTimes[index]) / (beatTimes[index + 1] - beatTimes[index]);
}

function toSeconds(beats) {
  if (!beatTimes.length) return beats;
  const index = clamp(Math.floor(beats), 0, beatTimes.length - 2);
  return beatTimes[index] + (beats - index) * (beatTimes[index + 1] - beatTimes[index]);
}

// `segments` with one more laid over them. What is left of a neighbour goes too, if it is a sliver.
function overlaid(segments, added, sliver = SHORTEST) {
  const before = segments.filter((x) => x.start < added.start - sliver).map((x) => ({ ...x }));
  const after = segments.filter((x) => x.end > added.end + sliver).map((x) => ({ ...x }));
  const start = before.length ? Math.min(before.at(-1).end, added.start) : 0;
  const end = after.length ? Math.max(after[0].start, added.end) : duration;
  if (before.length) before.at(-1).end = start;
  if (after.length) after[0].start = end;
  return [...before, { ...added, start, end }, ...after];
}

function joined(segments) {
  const result = [];
  for (const segment of segments) {
    if (result.length && sameChord(result.at(-1).label, segment.label)) result.at(-1).end = segment.end;
    else result.push({ ...segment });
  }
  return result;
}

const asLab = (segments) => joined(segments).map((x) => `${x.start.toFixed(6)}\t${x.end.toFixed(6)}\t${x.label}\n`).join("");

const labels = {
  first: withoutGaps(song.segments),
  past: [],
  future: [],
  storageKey: `chordnet-${song.id}`,

  // Returns whether there were edits from an earlier visit.
  open() {
    this.segments = this.first;
    this.saved = asLab(this.first);
    try {
      const stored = JSON.parse(localStorage.getItem(this.storageKey));
      const isSound = (x) => x.end > x.start && (["N", "X"].includes(x.label) || parseLabel(x.label));
      if (stored?.format_version !== 1 || !stored.segments.length || !stored.segments.every(isSound)) return false;
      Object.assign(this, { segments: stored.segments, saved: String(stored.saved), past: [this.first] });
      Object.assign(song.suffixes, stored.suffixes);
      return true;
    } catch {
      return false;
    }
  },

  store() {
    const { segments, saved } = this;
    try {
      localStorage.setItem(this.storageKey, JSON.stringify({ format_version: 1, segments, saved, suffixes: song.suffixes }));
      this.isStored = true;
    } catch {
      this.isStored = false;
    }
  },

  get unsaved() {
    return asLab(this.segments) !== this.saved;
  },

  change(segments) {
    this.past = [...this.past.slice(-MOST_UNDOS), this.segments];
    this.future = [];
    this.segments = segments;
    this.store();
  },

  // From `past` to `future` is undo, and the other way redo.
  travel(from, to) {
    if (!from.length) return;
    to.push(this.segments);
    this.segments = from.pop();
    this.store();
  },

  relabelled(index, label) {
    return this.segments.map((x, place) => (place === index ? { ...x, label, confidence: 1 } : x));
  },

  // With the boundary before segment `index` at `time`, or as near as its neighbours allow.
  moved(index, time) {
    const { segments } = this, place = clamp(time, segments[index - 1].start + SHORTEST, segments[index].end - SHORTEST);
    if (place <= segments[index - 1].start || place >= segments[index].end) return segments;
    return segments.map((x, n) => (n === index - 1 ? { ...x, end: place } : n === index ? { ...x, start: place } : x));
  },

  split(index, time) {
    return this.segments.flatMap((x, place) => (place === index ? [{ ...x, end: time }, { ...x, start: time }] : [x]));
  },

  merged(index) {
    const { segments } = this;
    return [...segments.slice(0, index), { ...segments[index], end: segments[index + 1].end }, ...segments.slice(index + 2)];
  },

  // With the part of segment `index` that lies in the section at `time` laid over the same beats of that section's repeats.
  repeated(index, time) {
    const own = song.sections[spanAt(song.sections, time)], segment = this.segments[index];
    const opening = (section) => toBeats(bars.find((bar) => bar.number > 0 && bar.start > section.start - 0.2)?.start ?? section.start);
    const offsets = [Math.max(segment.start, own.start), Math.min(segment.end, own.end)].map((x) => toBeats(x) - opening(own));
    let segments = this.relabelled(index, segment.label), count = 0;
    for (const section of song.sections.filter((x) => x !== own && x.label === own.label)) {
      const [start, end] = offsets.map((beats) => clamp(toSeconds(opening(section) + beats), section.start, section.end));
      if (end - start < 2 * SHORTEST) continue;
      segments = overlaid(segments, { start, end, label: segment.label, confidence: 1 }, 0.25);
      count++;
    }
    return { segments, count, section: own.label };
  },
};

// The model's likeliest chords over a segment, apart from its own.
function runnersUp(segment, most) {
  const { labels: names, start, step, best, percent } = song.candidates ?? {}, sums = new Map();
  if (!names) return [];
  const first = clamp(Math.round((segment.start - start) / step), 0, best.length - 1);
  const last = clamp(Math.round((segment.end - start) / step), first + 1, best.length);
  for (let row = first; row < last; row++) {
    best[row].forEach((chord, place) => sums.set(names[chord], (sums.get(names[chord]) ?? 0) + percent[row][place] + 0.1 / (place + 1)));
  }
  const respelt = (label) => label.replace(/^[A-G][b#]*/, (root) => noteNames(0)[pitchClass(root)]);
  return [...sums].sort((a, b) => b[1] - a[1]).map(([label]) => respelt(label)).filter((x) => !sameChord(x, segment.label)).slice(0, most);
}
