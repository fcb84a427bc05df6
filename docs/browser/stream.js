// Live recognition with the step that `chordnet export --format onnx --stream` writes.
import * as ort from "./node_modules/onnxruntime-web/dist/ort.wasm.min.mjs";

const ZERO_CROSSINGS = 16, PHASES = 512, BAND = 0.92;

export async function loadModel(address) {
  const response = await fetch(`${address}.json`);
  if (!response.ok) throw new Error(`${address}.json was not found`);
  ort.env.wasm.numThreads = 1;
  return { about: await response.json(), session: await ort.InferenceSession.create(address) };
}

// A windowed sinc for each place between two samples.
function kernels(reach, stretch) {
  return Array.from({ length: PHASES + 1 }, (_, phase) => {
    const kernel = Float32Array.from({ length: 2 * reach + 1 }, (_, tap) => {
      const distance = tap - reach - (phase / PHASES - 0.5), angle = Math.PI * distance * BAND / stretch;
      return (angle ? Math.sin(angle) / angle : 1) * Math.cos(Math.PI / 2 * distance / (reach + 1)) ** 3;
    });
    const sum = kernel.reduce((a, b) => a + b);
    return kernel.map((weight) => weight / sum);
  });
}

class Resampler {
  constructor(rate, about) {
    this.ratio = rate / about.sample_rate;
    this.reach = this.ratio === 1 ? 0 : Math.ceil(ZERO_CROSSINGS * Math.max(1, this.ratio));
    this.kernels = kernels(this.reach, Math.max(1, this.ratio));
    this.size = about.hop;
    this.next = -about.lead;
    this.first = Math.floor(this.next * this.ratio) - this.reach;
    this.waiting = new Float32Array(-this.first);
  }

  add(samples) {
    const joined = new Float32Array(this.waiting.length + samples.length);
    joined.set(this.waiting);
    joined.set(samples, this.waiting.length);
    this.waiting = joined;
  }

  // The next hop at the model's rate, or null until its input is there.
  take() {
    const last = Math.round((this.next + this.size - 1) * this.ratio);
    if (last + this.reach >= this.first + this.waiting.length) return null;
    const hop = Float32Array.from({ length: this.size }, (_, index) => {
      const place = (this.next + index) * this.ratio, nearest = Math.round(place);
      const start = nearest - this.reach - this.first;
      const kernel = this.kernels[Math.round((place - nearest + 0.5) * PHASES)];
      return kernel.reduce((sum, weight, tap) => sum + weight * this.waiting[start + tap], 0);
    });
    this.waiting = this.waiting.subarray(last - this.reach - this.first);
    this.first = last - this.reach;
    this.next += this.size;
    return hop;
  }
}

// Wait for each push before the next. `segments` grows, and its last one lengthens while the chord stays.
export class Stream {
  constructor({ about, session }, rate) {
    Object.assign(this, { about, session, rate, segments: [], seconds: 0, frame: -about.waiting });
    this.resampler = new Resampler(rate, about);
    this.state = new ort.Tensor(new Float32Array(about.state_size));
  }

  get reached() {
    return this.segments.at(-1)?.end ?? 0;
  }

  async push(samples) {
    this.seconds += samples.length / this.rate;
    await this.#decide(samples);
  }

  async close() {
    while (this.reached < this.seconds) await this.#decide(new Float32Array(1024));
  }

  async #decide(samples) {
    const { about } = this;
    this.resampler.add(samples);
    for (let hop; (hop = this.resampler.take()); this.frame++) {
      const result = await this.session.run({ samples: new ort.Tensor(hop), state: this.state });
      this.state = result.next_state;
      const end = Math.min(about.start_seconds + (this.frame + 0.5) * about.hop / about.sample_rate, this.seconds);
      if (this.frame < 0 || end <= this.reached) continue;
      const chord = Number(result.chord.data[0]), label = about.labels[chord];
      if (this.segments.at(-1)?.label !== label) {
        this.segments.push({ start: this.reached, label, symbol: about.symbols[chord] });
      }
      Object.assign(this.segments.at(-1), { end, confidence: result.confidence.data[0] });
    }
  }
}
