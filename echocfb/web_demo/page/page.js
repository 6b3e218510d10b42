// The buttons, the meters and the messages.
import { peakOf, showRecording } from "./players.js";
import { cleanBundledCall, recordRoom } from "./trials.js";

const ADVICE = {
  starting: "It is looking for the echo.",
  cancelling: "It has found the echo, and is removing it.",
  "no echo found":
    "The microphone does not hear the loudspeaker. Take off headphones, or turn the volume up.",
  "silent reference": "Nothing is playing.",
  "reference late": "The echo seems to come before the playback, so it cannot be removed.",
  "voice in reference": "The playback seems to hold your own voice, which is kept.",
  "same signal": "The microphone is the playback itself. Choose a real microphone.",
  "echo passing": "It knows the echo, but removes little of it. Try a lower volume.",
  clipping: "The microphone is overloaded. Turn it or the loudspeaker down.",
};

const element = (id) => document.getElementById(id);
const [liveButton, callButton] = [element("live-button"), element("call-button")];
const players = [element("before"), element("after")];
let trial = null; // The AbortController of the one that is running.

// A screen reader would read a live region again for the same text.
function write(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text;
}

const capitalised = (text) => text[0].toUpperCase() + text.slice(1);

function showLevel(id, levelDb) {
  const meter = element(id);
  meter.value = Math.max(levelDb, meter.min);
  write(`${id}-text`, levelDb < meter.min ? "silent" : `${Math.round(levelDb)} dB`);
}

function showLive({ stats, playbackDb, micDb, cleanDb, leftS }) {
  write("activity", "");
  write("time-left", `${Math.ceil(leftS)} s left`);
  write("status", `${capitalised(stats.status)}.`);
  write("advice", ADVICE[stats.status] ?? "");
  showLevel("playback-level", playbackDb);
  showLevel("mic-level", micDb);
  showLevel("clean-level", cleanDb);
  element("voice").value = stats.voiceProbability ?? 0;
  write(
    "voice-text",
    stats.voiceProbability === null ? "off" : `${Math.round(100 * stats.voiceProbability)}%`,
  );
  if (!element("live").hidden) return;
  element("live").hidden = false;
  element("live").scrollIntoView({ block: "nearest" });
}

function summaryOf({ status, delayMs }) {
  if (status === "starting") return "The recording ended before an echo was found.";
  if (status !== "cancelling") return `${capitalised(status)}. ${ADVICE[status] ?? ""}`;
  const delay = delayMs === null ? "" : `, ${Math.round(delayMs)} ms after the playback`;
  return `It found the echo${delay}. Both pictures have the same scale.`;
}

function showResult({ before, after, sampleRate, stats, problem = "" }) {
  write("problem", problem);
  write("summary", summaryOf(stats));
  const fullScale = peakOf(before);
  showRecording("before", before, sampleRate, fullScale);
  showRecording("after", after, sampleRate, fullScale);
  element("result").hidden = false;
  element("result-heading").focus(); // The next Tab reaches the players.
  element("result").scrollIntoView({ block: "nearest" });
}

// A disabled button would lose the keyboard's focus, so the other one is only marked.
async function run(otherButton, activity, makeResult) {
  trial = new AbortController();
  otherButton.setAttribute("aria-disabled", "true");
  for (const player of players) player.pause();
  const hadResult = !element("result").hidden;
  element("result").hidden = true;
  write("problem", "");
  write("activity", activity);
  const result = await makeResult(trial.signal).catch((error) => write("problem", error.message));
  trial = null;
  otherButton.removeAttribute("aria-disabled");
  write("activity", "");
  element("live").hidden = true;
  element("result").hidden = !hadResult;
  if (result) showResult(result);
}

liveButton.addEventListener("click", async () => {
  if (trial) return trial.abort();
  const label = liveButton.textContent;
  liveButton.textContent = "Stop and listen";
  await run(callButton, "Waiting for the microphone…", (signal) => recordRoom(signal, showLive));
  liveButton.textContent = label;
});

callButton.addEventListener("click", () => trial || run(liveButton, "Cleaning the call…", cleanBundledCall));

for (const player of players)
  player.addEventListener("play", () => players.find((other) => other !== player).pause());
