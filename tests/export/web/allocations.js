// Runs the worklet's script as an audio thread would, and weighs the heap's new objects before and after.
import fs from "node:fs";
import v8 from "node:v8";

let Processor;
const answers = [];
globalThis.AudioWorkletProcessor = class {
  port = { postMessage: (answer) => answers.push(answer) };
};
globalThis.registerProcessor = (name, processor) => (Processor = processor);
await import("echocfb/worklet.js");

const module = new WebAssembly.Module(fs.readFileSync("package/echocfb.wasm"));
const processor = new Processor({
  processorOptions: { module, settings: { sampleRate: 48000, referenceChannels: 2 } },
});
const [mic, reference] = ["mic", "reference"].map(
  (name) => new Float32Array(fs.readFileSync(`${name}.raw`).buffer),
);
const blocks = Array.from({ length: mic.length / 128 }, (_, n) => {
  const [heard, played] = [mic, reference].map((side) => side.slice(128 * n, 128 * (n + 1)));
  return n < 10 ? [[], []] : [[heard], [played, played]];
});
const outputs = [0, 1, 2].map(() => [new Float32Array(128)]);

const youngBytes = () =>
  v8.getHeapSpaceStatistics().find((space) => space.space_name === "new_space").space_used_size;

function bytesForEachBlock(step) {
  gc();
  const before = youngBytes();
  for (let n = 0; n < blocks.length; n++) step(blocks[n], outputs);
  return (youngBytes() - before) / blocks.length;
}

const process = processor.process.bind(processor);
bytesForEachBlock(process); // The first calls allocate their own code.
const result = {
  bytesForEachBlock: bytesForEachBlock(process),
  bytesIfItAllocated: bytesForEachBlock((one) => [one]),
};
processor.port.onmessage({ data: "stats" });
console.log(JSON.stringify({ ...result, status: answers[0].status }));
