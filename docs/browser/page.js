import { loadModel, Stream } from "./stream.js";

const EARLIER = 5;
const element = (id) => document.getElementById(id);
const say = (text) => { element("status").textContent = text; };
let model, stopListening = null, busy = false;

function show(segments, index) {
  const current = segments[index];
  element("chord").textContent = current?.symbol ?? "–";
  element("confidence").value = current?.confidence ?? 0;
  const earlier = segments.slice(Math.max(0, index - EARLIER), Math.max(0, index));
  element("earlier").textContent = earlier.map((segment) => segment.symbol).join(" ");
}

function list(segments) {
  element("all").textContent = segments.map(({ start, symbol }) => `${start.toFixed(2).padStart(7)} ${symbol}`).join("\n");
}

// One job at a time, since they share the model. Its failure is shown.
async function attempt(job, failure) {
  if (busy) return;
  element("listen").disabled = element("file").disabled = busy = true;
  try {
    await job();
  } catch (error) {
    say(`${failure}: ${error.message}`);
  }
  element("listen").disabled = element("file").disabled = busy = false;
}

async function open(file) {
  await stopListening?.();
  const rate = model.about.sample_rate, player = element("player");
  const audio = await new OfflineAudioContext(1, 1, rate).decodeAudioData(await file.arrayBuffer());
  const mono = new Float32Array(audio.length), stream = new Stream(model, rate);
  for (let channel = 0; channel < audio.numberOfChannels; channel++) {
    audio.getChannelData(channel).forEach((sample, index) => { mono[index] += sample / audio.numberOfChannels; });
  }
  for (let first = 0; first < mono.length; first += 2 * rate) {
    await stream.push(mono.subarray(first, first + 2 * rate));
    say(`${file.name}: ${Math.round(100 * stream.seconds / audio.duration)}%`);
    await new Promise((resolve) => setTimeout(resolve));
  }
  await stream.close();
  URL.revokeObjectURL(player.src);
  Object.assign(player, { src: URL.createObjectURL(file), hidden: false });
  player.ontimeupdate = () => show(stream.segments, stream.segments.findLastIndex((s) => s.start <= player.currentTime));
  show(stream.segments, 0);
  list(stream.segments);
  say(`${file.name}: done. Play it to follow the chords.`);
}

async function listen() {
  // What makes speech clear would take sustained notes for noise.
  const audio = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
  const media = await navigator.mediaDevices.getUserMedia({ audio }), context = new AudioContext();
  await context.audioWorklet.addModule("microphone.js");
  const node = new AudioWorkletNode(context, "microphone", { numberOfOutputs: 0, channelCount: 1, channelCountMode: "explicit" });
  const stream = new Stream(model, context.sampleRate);
  let work = Promise.resolve();
  node.port.onmessage = ({ data }) => {
    work = work.then(async () => {
      const before = stream.reached;
      await stream.push(data);
      if (stream.reached > before) show(stream.segments, stream.segments.length - 1);
    });
  };
  context.createMediaStreamSource(media).connect(node);
  stopListening = async (message = "Stopped.") => {
    stopListening = node.port.onmessage = null;
    media.getTracks().forEach((track) => track.stop());
    await Promise.all([context.close(), work.then(() => stream.close())]);
    list(stream.segments);
    element("listen").textContent = "Listen";
    say(message);
  };
  media.getTracks()[0].onended = () => stopListening?.("The microphone has gone.");
  Object.assign(element("player"), { hidden: true, ontimeupdate: null }).pause();
  element("listen").textContent = "Stop";
  list([]);
  say(`Listening, ${model.about.delay} s behind.`);
}

const openSong = (file) => file && attempt(() => open(file), `${file.name} cannot be read`);
try {
  model = await loadModel("live.onnx");
  element("listen").onclick = () => attempt(stopListening ?? listen, "The microphone cannot be used");
  element("file").onchange = ({ target }) => openSong(target.files[0]);
  document.ondragover = (event) => event.preventDefault();
  document.ondrop = (event) => {
    event.preventDefault();
    openSong(event.dataTransfer.files[0]);
  };
  element("listen").disabled = element("file").disabled = false;
  say("Ready.");
} catch (error) {
  say(`The model did not load (${error.message}). Write it with: chordnet export --format onnx --stream --out live.onnx`);
}
