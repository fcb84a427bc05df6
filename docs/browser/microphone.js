// An audio worklet that hands the microphone's samples to the page.
registerProcessor("microphone", class extends AudioWorkletProcessor {
  process([channels]) {
    if (channels.length) this.port.postMessage(channels[0]);
    return true;
  }
});
