import { recognise } from "./song.js";
import { loadModel, Stream } from "./stream.js";
import { followPlayback } from "./timeline.js";

const EARLIER = 5;
const element = (id) => document.getElementById(id);
const say = (text) => { element("status").textContent = text; };
const EXPORTS = { "chords.onnx": "--format onnx", "live.onnx": "--format onnx --stream" };
const models = {};
let stopListening = null, busy = false;

// Each model is loaded when it is first needed, so that the page works with either of them alone.
async function modelIn(file) {
  try {
    return models[file] ??= await loadModel(file);
  } catch (error) {
    throw new Error(`${error.message}. Write the model with: chordnet export ${EXPORTS[file]} --out ${file}`);
  }
}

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

// One job at a time. Its failure is shown.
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
  const player = element("player");
  player.pause();
  say(`${file.name}: finding its chords.`);
  const { segments, key } = await recognise(await modelIn("chords.onnx"), file);

  URL.revokeObjectURL(player.src);
  Object.assign(player, { src: URL.createObjectURL(file), hidden: false });
  element("timeline").hidden = false;
  followPlayback(element("strip"), player, segments, (index) => show(segments, index));
  list(segments);
  say(`${file.name}: done. ${key ? `It is in ${key}. Play it to follow the chords.` : "It has no chords."}`);
}

async function listen() {
  const model = await modelIn("live.onnx");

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
  element("timeline").hidden = true;
  element("listen").textContent = "Stop";
  list([]);
  say(`Listening, ${model.about.delay} s behind.`);
}

const openSong = (file) => file && attempt(() => open(file), `${file.name} cannot be read`);
element("listen").onclick = () => attempt(stopListening ?? listen, "The microphone cannot be used");
element("file").onchange = ({ target }) => openSong(target.files[0]);
document.ondragover = (event) => event.preventDefault();
document.ondrop = (event) => {
  event.preventDefault();
  openSong(event.dataTransfer.files[0]);
};
element("listen").disabled = element("file").disabled = false;
say("Ready.");
