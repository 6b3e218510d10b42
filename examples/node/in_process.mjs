// Runs echocfb inside Node, as a voice agent would. Put this file in a project that has the package:
//
//   echocfb export package --host web && npm install ./package
//   node in_process.mjs mic.raw playback.raw clean.raw
//
// The microphone is 16-bit mono at 16 kHz, and the playback the same at 24 kHz.
import { readFileSync, writeFileSync } from "node:fs";
import { PushCanceller } from "echocfb";

const [micPath, playbackPath, cleanPath] = process.argv.slice(2);
const readPcm = (path) => new Int16Array(new Uint8Array(readFileSync(path)).buffer);
const [mic, playback] = [readPcm(micPath), readPcm(playbackPath)];

const canceller = await PushCanceller.create({ sampleRate: 16000, referenceRate: 24000 });
const clean = new Int16Array(mic.length);
let [status, isTalking] = ["", false];
for (let at = 0; at < mic.length; at += 160) {
  const timeS = at / 16000;
  // Push whatever you hand to the loudspeaker, when you do. Here that is a second at a time.
  if (Number.isInteger(timeS)) canceller.pushReference(playback.subarray(timeS * 24000, (timeS + 1) * 24000));
  clean.set(canceller.process(mic.subarray(at, at + 160)), at);

  const { stats } = canceller;
  if (stats.status !== status) console.log(`${timeS} s: ${(status = stats.status)}`);
  // An agent would now drop its loudspeaker's queue, and call canceller.flushReference().
  if (!isTalking && stats.voiceProbability > 0.9) console.log(`${timeS} s: a local voice`);
  isTalking = stats.voiceProbability > (isTalking ? 0.1 : 0.9);
}
canceller.close();
writeFileSync(cleanPath, clean);
