// The labels and their history. Segments cover the song without gaps, and every edit makes a new list of them.
const SHORTEST = 0.05; // seconds that an edit leaves of a segment
const SHORTEST_BESIDE_REPEAT = 0.25; // seconds; a repeat's times are less exact than those set by ear
const DOUBTFUL = 0.5; // a confidence below this is marked
const SLIVER_BEATS = 0.9; // a little under 1, so that an X which was set for one beat is no sliver
const MOST_UNDOS = 200;

const isDoubtful = (segment) => segment.confidence < DOUBTFUL && segment.label !== "X";

// An X of less than a beat. Labels get these where they leave a gap, or where two sources disagree about a change.
const isSliver = (segment) => segment.label === "X" && segment.end - segment.start < SLIVER_BEATS * usualBeat;

// A copy of a list, with `items` in place of the `count` that begin at `index`.
function replaced(list, index, count, ...items) {
  return [...list.slice(0, index), ...items, ...list.slice(index + count)];
}

// Segments from 0 to the song's end. A gap becomes X, unless it is only a rounding error.
function withoutGaps(segments) {
  const filled = [];
  const reached = () => filled.at(-1)?.end ?? 0;
  const fillUpTo = (time) => {
    if (time > reached() + 1e-3) filled.push({ start: reached(), end: time, label: "X", confidence: 1 });
  };

  for (const segment of segments) {
    fillUpTo(segment.start);
    filled.push({ ...segment, start: reached() });
  }
  fillUpTo(duration);
  return filled;
}

// Segments with one more laid over them. It also takes what is left of a neighbour, if that is only a sliver.
function overlaid(segments, added) {
  const before = segments.filter((segment) => segment.start < added.start - SHORTEST_BESIDE_REPEAT);
  const after = segments.filter((segment) => segment.end > added.end + SHORTEST_BESIDE_REPEAT);

  let start = 0;
  if (before.length) {
    const neighbour = before.pop();
    start = Math.min(neighbour.end, added.start);
    before.push({ ...neighbour, end: start });
  }

  let end = duration;
  if (after.length) {
    const neighbour = after.shift();
    end = Math.max(neighbour.start, added.end);
    after.unshift({ ...neighbour, start: end });
  }
  return [...before, { ...added, start, end }, ...after];
}

// Segments in which neighbours that have one chord are joined.
function joined(segments) {
  const result = [];
  for (const segment of segments) {
    const last = result.at(-1);
    if (last && sameChord(last.label, segment.label)) last.end = segment.end;
    else result.push({ ...segment });
  }
  return result;
}

function asLab(segments) {
  const lines = joined(segments).map(({ start, end, label }) => `${start.toFixed(6)}\t${end.toFixed(6)}\t${label}\n`);
  return lines.join("");
}

// Whether what the browser kept can be used.
function isUsable(stored) {
  const isValid = ({ start, end, label }) => end > start && (!isChord(label) || parseLabel(label));
  return stored?.format_version === 1 && stored.segments.length > 0 && stored.segments.every(isValid);
}

const labels = {
  first: withoutGaps(song.segments), // as the page was written
  segments: [], // as they are now
  past: [], // lists of segments for undo, with the latest last
  future: [], // and for redo
  saved: "", // the text of the last .lab that was saved
  isStored: null, // whether the browser kept the last edit; null before the first
  storageKey: `chordnet-${song.id}`,

  // Begin with the edits of an earlier visit, or else with the first chords. Returns whether there were such edits.
  open() {
    this.segments = this.first;
    this.saved = asLab(this.first);
    try {
      const stored = JSON.parse(localStorage.getItem(this.storageKey));
      if (!isUsable(stored)) return false;

      this.segments = stored.segments;
      this.saved = String(stored.saved);
      this.past = [this.first];
      Object.assign(song.suffixes, stored.suffixes);
      return true;
    } catch {
      return false; // the storage is forbidden, or holds something else
    }
  },

  store() {
    const stored = { format_version: 1, segments: this.segments, saved: this.saved, suffixes: song.suffixes };
    try {
      localStorage.setItem(this.storageKey, JSON.stringify(stored));
      this.isStored = true;
    } catch {
      this.isStored = false;
    }
  },

  get unsaved() {
    return asLab(this.segments) !== this.saved;
  },

  markSaved() {
    this.saved = asLab(this.segments);
    this.store();
  },

  // Make an edit that can be undone.
  change(segments) {
    this.past = [...this.past.slice(-MOST_UNDOS), this.segments];
    this.future = [];
    this.segments = segments;
    this.store();
  },

  // Take one step through the history: from `past` to `future` is undo, and the other way is redo.
  // Returns whether there was a step to take.
  travel(from, to) {
    if (!from.length) return false;

    to.push(this.segments);
    this.segments = from.pop();
    this.store();
    return true;
  },

  // The methods below change nothing. Each returns the segments as they would be after an edit of segment `index`.

  // With another label, or with the same one confirmed.
  relabelled(index, label) {
    return replaced(this.segments, index, 1, { ...this.segments[index], label, confidence: 1 });
  },

  // With its start at `time`, or as near as it and the segment before it allow.
  moved(index, time) {
    const before = this.segments[index - 1];
    const own = this.segments[index];
    const boundary = clamp(time, before.start + SHORTEST, own.end - SHORTEST);
    if (boundary <= before.start || boundary >= own.end) return this.segments;

    return replaced(this.segments, index - 1, 2, { ...before, end: boundary }, { ...own, start: boundary });
  },

  split(index, time) {
    const own = this.segments[index];
    return replaced(this.segments, index, 1, { ...own, end: time }, { ...own, start: time });
  },

  // With its chord held through the next segment.
  merged(index) {
    return replaced(this.segments, index, 2, { ...this.segments[index], end: this.segments[index + 1].end });
  },

  // With its part in the section at `time` laid over the same beats of that section's repeats.
  // This returns {segments, count, letter}: also how many repeats were changed, and their letter.
  repeated(index, time) {
    const segment = this.segments[index];
    const section = song.sections[spanAt(song.sections, time)];
    const firstBeat = toBeats(Math.max(segment.start, section.start)) - openingBeat(section);
    const lastBeat = toBeats(Math.min(segment.end, section.end)) - openingBeat(section);

    let segments = this.relabelled(index, segment.label);
    let count = 0;
    for (const repeat of song.sections) {
      if (repeat === section || repeat.label !== section.label) continue;

      const timeOf = (beat) => clamp(toSeconds(openingBeat(repeat) + beat), repeat.start, repeat.end);
      const copy = { start: timeOf(firstBeat), end: timeOf(lastBeat), label: segment.label, confidence: 1 };
      if (copy.end - copy.start < 2 * SHORTEST) continue;

      segments = overlaid(segments, copy);
      count++;
    }
    return { segments, count, letter: section.label };
  },
};

// The labels of the model's likeliest chords over a segment, apart from its own. There are at most `most`.
function runnersUp(segment, most) {
  if (!song.candidates) return [];

  const { labels: vocabulary, start, step, best, percent } = song.candidates;
  const firstStep = clamp(Math.round((segment.start - start) / step), 0, best.length - 1);
  const endStep = clamp(Math.round((segment.end - start) / step), firstStep + 1, best.length);

  const scores = new Map();
  for (let row = firstStep; row < endStep; row++) {
    best[row].forEach((chord, rank) => {
      const tieBreak = 0.1 / (rank + 1); // many shares are rounded to 0 percent
      scores.set(chord, (scores.get(chord) ?? 0) + percent[row][rank] + tieBreak);
    });
  }

  return [...scores.keys()]
    .sort((first, second) => scores.get(second) - scores.get(first))
    .map((chord) => respelt(vocabulary[chord], 0, 0))
    .filter((label) => !sameChord(label, segment.label))
    .slice(0, most);
}
