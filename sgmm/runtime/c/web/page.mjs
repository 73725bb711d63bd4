// The page: a microphone or a file in, and words and commands out. All text is set as text.
import { Recognizer } from "./sgmm.mjs";

const QUIETEST = -60; // dB, at which the level's bar is empty
const FILE_PIECE = 1; // seconds of a file, between two paintings of the page
const MOST_ENTRIES = 200;
const REFUSALS = {
  NotAllowedError: "The microphone is denied. Allow it in this site's settings, or choose a file.",
  NotFoundError: "No microphone was found. Connect one, or choose a file.",
  NotReadableError: "The microphone is in use by another program.",
};

const [button, chooser, level, status, partial, heard] = "listen file level status partial heard"
  .split(" ")
  .map((id) => document.getElementById(id));
let recognizer;
let stopListening = null;

function say(text, isProblem = false) {
  status.textContent = text;
  status.classList.toggle("problem", isProblem);
}

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function setBusy(isBusy) {
  button.disabled = isBusy;
  chooser.disabled = isBusy || Boolean(stopListening);
}

const textOf = (words) => words.map((word) => word.text).join(" ");

const listeners = {
  onWords(words) {
    const entry = element("li");
    entry.append(element("p", textOf(words), "words"));
    heard.prepend(entry);
    heard.children[MOST_ENTRIES]?.remove();
  },
  onCommand({ intent, slots, confidence }) {
    const table = element("dl");
    for (const [name, value] of Object.entries(slots)) {
      const pair = table.appendChild(element("div"));
      const shown = typeof value === "string" ? value : JSON.stringify(value);
      pair.append(element("dt", name), element("dd", shown));
    }
    const title = element("p", "", "intent");
    title.append(element("strong", intent), ` ${Math.round(100 * confidence)}% sure`);
    heard.firstChild.append(title, table);
  },
};

function show(samples, words) {
  const power = samples.reduce((sum, x) => sum + x * x, 0) / Math.max(samples.length, 1);
  level.value = Math.max(0, 1 - (10 * Math.log10(power)) / QUIETEST);
  partial.textContent = textOf(words);
}

async function listen() {
  if (!navigator.mediaDevices) throw new Error("The microphone needs https or localhost.");
  const audio = { channelCount: 1, noiseSuppression: false, autoGainControl: false };
  const media = await navigator.mediaDevices.getUserMedia({ audio });
  const context = new AudioContext({ sampleRate: recognizer.sampleRate });
  const release = () => [media.getTracks().forEach((track) => track.stop()), context.close()];
  try {
    await context.audioWorklet.addModule("microphone.js");
    const node = new AudioWorkletNode(context, "microphone", { numberOfOutputs: 0 });
    context.createMediaStreamSource(media).connect(node);
    const stream = recognizer.stream(listeners);
    node.port.onmessage = ({ data }) => show(data, stream.feed(data));
    media.getTracks()[0].onended = () => stopListening && toggle();
    return () => {
      node.port.onmessage = null;
      release();
      stream.finish();
      show([], []);
    };
  } catch (error) {
    release();
    throw error;
  }
}

async function toggle() {
  if (stopListening) {
    stopListening();
    stopListening = null;
    say("Stopped.");
  } else {
    setBusy(true);
    try {
      stopListening = await listen();
      say("Listening.");
    } catch (error) {
      say(REFUSALS[error.name] ?? error.message, true);
    }
  }
  button.textContent = stopListening ? "Stop" : "Listen";
  setBusy(false);
  button.focus();
}

/** The browser reads any format that is not WAV, of which the first channel is heard. */
async function samplesOf(file) {
  const bytes = await file.arrayBuffer();
  try {
    return recognizer.decodeWav(bytes).samples;
  } catch {
    const context = new OfflineAudioContext(1, 1, recognizer.sampleRate);
    return (await context.decodeAudioData(bytes)).getChannelData(0);
  }
}

async function open(file) {
  if (!file || chooser.disabled) return;
  setBusy(true);
  say(`Hearing ${file.name}…`);
  try {
    const [samples, newest] = [await samplesOf(file), heard.firstChild];
    const [stream, size] = [recognizer.stream(listeners), FILE_PIECE * recognizer.sampleRate];
    for (let first = 0; first < samples.length; first += size) {
      const piece = samples.subarray(first, first + size);
      show(piece, stream.feed(piece));
      await new Promise((resolve) => setTimeout(resolve));
    }
    stream.finish();
    say(heard.firstChild === newest ? `Nothing was recognised in ${file.name}.` : `Heard ${file.name}.`);
  } catch {
    say(`${file.name} cannot be read as audio.`, true);
  }
  show([], []);
  chooser.value = "";
  setBusy(false);
}

async function fetched(name) {
  const response = await fetch(name);
  if (!response.ok) throw new Error(`${name} is missing. Run make web.`);
  return response.arrayBuffer();
}

button.onclick = toggle;
chooser.onchange = () => open(chooser.files[0]);
document.ondragover = (event) => event.preventDefault();
document.ondrop = (event) => [event.preventDefault(), open(event.dataTransfer.files[0])];
try {
  const files = await Promise.all(["sgmm.wasm", "model.sgmm"].map(fetched));
  performance.mark("arrived");
  recognizer = await Recognizer.load(...files);
  performance.measure("ready", "arrived");
  say("Ready. Press Listen, or drop a recording here.");
  setBusy(false);
} catch (error) {
  say(`The recognizer could not be loaded: ${error.message}`, true);
}
