// node transcribe.mjs [--times | --commands] MODEL AUDIO... prints what the native program does.
import { readFileSync } from "node:fs";
import { Recognizer } from "./sgmm.mjs";

const given = process.argv.slice(2);
const form = ["--times", "--commands"].includes(given[0]) ? given.shift() : "";
const [model, ...paths] = given;

function fail(path, error) {
  console.error(`transcribe: ${path}: ${error.code === "ENOENT" ? "no such file" : error.message}`);
  process.exitCode = 1;
}

/** With the spaces that Python and C write. */
function json(value) {
  if (Array.isArray(value)) return `[${value.map(json).join(", ")}]`;
  if (typeof value !== "object" || value === null) return JSON.stringify(value);
  return `{${Object.entries(value).map((pair) => pair.map(json).join(": ")).join(", ")}}`;
}

function linesOf(recognizer, path) {
  const [words, commands] = [[], []];
  const listeners = { onWords: (x) => words.push(...x), onCommand: (x) => commands.push(x) };
  const { samples, sourceRate } = recognizer.decodeWav(readFileSync(path));
  const note = recognizer.recognize(samples, listeners, sourceRate);
  if (note) console.error(`note: ${path}: ${note}`);
  if (!form) return [words.map((word) => word.text).join(" ")];
  if (form === "--times") return words.map((x) => `${x.start.toFixed(3)}\t${x.end.toFixed(3)}\t${x.text}`);
  return commands.map(
    ({ intent, slots, start, end, confidence }) =>
      `{"intent": ${json(intent)}, "slots": ${json(slots)}, "start": ${start.toFixed(4)}, ` +
      `"end": ${end.toFixed(4)}, "confidence": ${confidence.toFixed(2)}}`,
  );
}

if (!paths.length || model.startsWith("-")) {
  console.error("usage: node transcribe.mjs [--times | --commands] MODEL AUDIO...");
  process.exit(2);
}
try {
  const wasm = readFileSync(new URL("sgmm.wasm", import.meta.url));
  const recognizer = await Recognizer.load(wasm, readFileSync(model));
  for (const path of paths) {
    const shown = path.replace(/[\t\n\r]/g, (mark) => JSON.stringify(mark).slice(1, -1));
    try {
      linesOf(recognizer, path).forEach((line) => console.log(`${shown}\t${line}`));
    } catch (error) {
      fail(path, error);
    }
  }
} catch (error) {
  fail(error.path ?? model, error);
}
