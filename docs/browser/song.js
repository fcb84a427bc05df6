// The chords and the key of a whole recording, with the file that `chordnet export --format onnx` writes.
import * as ort from "./node_modules/onnxruntime-web/dist/ort.wasm.min.mjs";

const OUTPUTS = ["start", "end", "label", "symbol", "confidence", "key"];

async function monoSamples(file, rate) {
  const audio = await new OfflineAudioContext(1, 1, rate).decodeAudioData(await file.arrayBuffer());
  const mono = new Float32Array(audio.length);
  for (let channel = 0; channel < audio.numberOfChannels; channel++) {
    audio.getChannelData(channel).forEach((sample, index) => { mono[index] += sample / audio.numberOfChannels; });
  }
  return mono;
}

export async function recognise({ about, session }, file) {
  const samples = new ort.Tensor(await monoSamples(file, about.sample_rate));
  const { start, end, label, symbol, confidence, key } = await session.run({ samples }, OUTPUTS);

  const segments = Array.from(start.data, (_, row) => ({
    start: start.data[row],
    end: end.data[row],
    label: label.data[row],
    symbol: symbol.data[row],
    confidence: confidence.data[row],
  }));
  return { segments, key: key.data[0] };
}
