// Runs echocfb as a child process, as a voice agent or a meeting recorder would.
//
//   node examples/node/clean.mjs mic.raw playback.raw clean.raw
//
// The microphone is 16-bit mono at 16 kHz, and the playback the same at 24 kHz. `echocfb` must be on the path.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createReadStream, createWriteStream, readFileSync } from "node:fs";
import { createInterface } from "node:readline";

const [micPath, playbackPath, cleanPath] = process.argv.slice(2);
const flags = "--rate 16000 --reference 3 --reference-rate 24000 --control 4 --events 5".split(" ");
const child = spawn("echocfb", ["stream", ...flags], {
  stdio: ["pipe", "pipe", "inherit", "pipe", "pipe", "pipe"],
});
const [mic, clean, , reference, control, events] = child.stdio;
for (const pipe of [mic, reference, control]) pipe.on("error", () => {}); // The child says why it ended.

let playedBytes = 0;
// Call this with whatever you hand to the loudspeaker, however far ahead of time.
function play(audio) {
  playedBytes += audio.length;
  return new Promise((written) => reference.write(audio, written));
}

// Call this when you drop the loudspeaker's queue, as on `voice_start`. A recording plays on, so we don't.
export function stopPlaying() {
  control.write(`flush ${playedBytes}\n`);
}

createInterface({ input: events }).on("line", (line) => {
  const { event, time_s, status } = JSON.parse(line);
  if (event === "status") console.log(`${time_s} s: ${status}`);
  if (event === "voice_start" || event === "voice_stop") console.log(`${time_s} s: ${event}`);
});
clean.pipe(createWriteStream(cleanPath));

const closed = once(child, "close");
await play(readFileSync(playbackPath));
createReadStream(micPath).pipe(mic);
process.exitCode = (await closed)[0] ?? 1;
