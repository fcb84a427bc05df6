// A strip of chords that moves under a fixed line while an audio element plays. A click on a chord plays from there.
const PIXELS_PER_SECOND = 48;
const PITCH_CLASSES = { C: 0, D: 2, E: 4, F: 5, G: 7, A: 9, B: 11 };
const INSIDE = 0.001; // seconds; a browser may round the time of a seek down, into the chord before

// Roots that are a fifth apart get neighbouring colours. No chord gets none.
function colourOf(label) {
  const [, letter, accidentals] = label.match(/^([A-G])([#b]*)/) ?? [];
  if (!letter) return "transparent";

  const root = PITCH_CLASSES[letter] + (accidentals.startsWith("#") ? 1 : -1) * accidentals.length;
  return `hsl(${(root + 12) * 7 % 12 * 30} 65% 55% / 0.4)`;
}

function block({ start, end, label, symbol, confidence }, player) {
  const button = document.createElement("button");
  button.textContent = symbol;
  button.title = `${symbol} from ${start.toFixed(1)} s, confidence ${Math.round(100 * confidence)}%`;
  button.style.left = `${start * PIXELS_PER_SECOND}px`;
  button.style.width = `${(end - start) * PIXELS_PER_SECOND}px`;
  button.style.background = colourOf(label);
  button.onclick = () => { player.currentTime = start + INSIDE; };
  return button;
}

// Fill `strip` with the segments. `onChord` is given the number of the one that sounds, whenever that changes.
export function followPlayback(strip, player, segments, onChord) {
  strip.replaceChildren(...segments.map((segment) => block(segment, player)));
  let current = null;

  function draw() {
    strip.style.transform = `translateX(${-player.currentTime * PIXELS_PER_SECOND}px)`;
    const sounding = Math.max(0, segments.findLastIndex(({ start }) => start <= player.currentTime));
    if (sounding === current) return;

    strip.children[current]?.removeAttribute("aria-current");
    strip.children[sounding].setAttribute("aria-current", "true");
    current = sounding;
    onChord(sounding);
  }

  function animate() {
    if (player.paused) return;
    draw();
    requestAnimationFrame(animate);
  }

  player.onplay = animate;
  player.ontimeupdate = draw;
  draw();
}
