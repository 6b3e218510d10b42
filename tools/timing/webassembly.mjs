// node webassembly.mjs FOLDER RATE: prints the CPU seconds of two cold streams. The first also pays for V8's compilers.
import { readFileSync } from "node:fs";
import { pathToFileURL } from "node:url";

const [folder, sampleRate] = [process.argv[2], Number(process.argv[3])];
const { EchoCanceller } = await import(pathToFileURL(`${folder}/node.js`));
const frame = sampleRate / 100;
const [mic, reference] = ["mic", "reference"].map((name) => {
  const samples = new Float32Array(new Uint8Array(readFileSync(`${folder}/${name}.raw`)).buffer);
  return Array.from({ length: samples.length / frame }, (_, n) =>
    samples.subarray(n * frame, (n + 1) * frame),
  );
});
for (let stream = 0; stream < 2; stream++) {
  const canceller = await EchoCanceller.create({ sampleRate });
  const started = process.cpuUsage();
  for (let n = 0; n < mic.length; n++) canceller.process(mic[n], reference[n]);
  const { user, system } = process.cpuUsage(started);
  console.log((user + system) / 1e6);
}
