// An AudioWorklet that passes the microphone's samples to the page, some 30 ms at a time.
const PIECE = 512;

class Microphone extends AudioWorkletProcessor {
  held = [];

  process([[samples]]) {
    this.held.push(...(samples ?? []));
    if (this.held.length >= PIECE) this.port.postMessage(Float32Array.from(this.held.splice(0)));
    return true;
  }
}

registerProcessor("microphone", Microphone);
