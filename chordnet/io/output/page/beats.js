// The song's beats and bars. In free time there are none of either.
const FURTHEST_SNAP = 0.6; // seconds

const beatTimes = song.beats.map((beat) => beat.time);

// The beats, at even indices, and the times half-way between them.
const halfBeats = beatTimes.flatMap((time, index) => (index ? [(beatTimes[index - 1] + time) / 2, time] : [time]));

// Each bar's {start, end, number}. The last beat is taken to be as long as the one before it.
function findBars() {
  const found = [];
  song.beats.forEach((beat, index) => {
    if (beat.position === 1 || index === 0) found.push({ start: beat.time, number: beat.bar });
    found.at(-1).end = beatTimes[index + 1] ?? 2 * beat.time - beatTimes[index - 1];
  });
  return found;
}

const bars = findBars();

function medianLength(spans) {
  const lengths = spans.map(({ start, end }) => end - start).sort((first, second) => first - second);
  return lengths[Math.floor(lengths.length / 2)];
}

// The usual lengths in seconds. In free time, and with no whole bar, they are those of 4/4 at 120 beats a minute.
const usualBeat = medianLength(beatTimes.slice(1).map((end, index) => ({ start: beatTimes[index], end }))) ?? 0.5;
const usualBar = medianLength(bars.filter((bar) => bar.number > 0)) ?? 4 * usualBeat;

// The nearest beat or half-beat, where a half-beat counts as twice as far. Far from any, it is the time itself.
function snapped(time) {
  if (!halfBeats.length) return time;

  const distance = (index) => Math.abs(halfBeats[index] - time) * (index % 2 ? 2 : 1);
  let nearest = 0;
  for (let index = 1; index < halfBeats.length; index++) {
    if (distance(index) < distance(nearest)) nearest = index;
  }
  return Math.abs(halfBeats[nearest] - time) < FURTHEST_SNAP ? halfBeats[nearest] : time;
}

// A time as a fractional count of beats. Beyond both ends the tempo goes on, and in free time a beat is a second.
function toBeats(time) {
  if (!beatTimes.length) return time;

  const lastBefore = beatTimes.findLastIndex((beat) => beat <= time);
  const index = clamp(lastBefore, 0, beatTimes.length - 2);
  return index + (time - beatTimes[index]) / (beatTimes[index + 1] - beatTimes[index]);
}

// The inverse of `toBeats`.
function toSeconds(beats) {
  if (!beatTimes.length) return beats;

  const index = clamp(Math.floor(beats), 0, beatTimes.length - 2);
  return beatTimes[index] + (beats - index) * (beatTimes[index + 1] - beatTimes[index]);
}

// The count of beats at a section's first bar line, which may come a moment before the section.
function openingBeat(section) {
  const firstBar = bars.find((bar) => bar.number > 0 && bar.start > section.start - 0.2);
  return toBeats(firstBar?.start ?? section.start);
}
