// The two ways to try the canceller. Each gives { before, after, sampleRate, stats }, and maybe a `problem`.
import { EchoCanceller, EchoCancellerNode, sampleRates } from "./echocfb/browser.js";

const CALL_RATE = 16000;
const REPORT_EVERY_MS = 100;
const MIC_PROBLEMS = {
  NotAllowedError:
    "The microphone was not allowed. Allow it in the browser's settings for this page, and try again.",
  NotFoundError: "No microphone was found. Connect one, and try again.",
  NotReadableError: "The microphone could not be opened. Another program may be using it.",
};

async function load(context, name) {
  const response = await fetch(name).catch(() => null);
  if (!response?.ok) throw new Error("The demo's server has stopped. Run `echocfb demo --web` again.");
  return context.decodeAudioData(await response.arrayBuffer());
}

export async function cleanBundledCall() {
  const decoder = new OfflineAudioContext(1, 1, CALL_RATE);
  const buffers = await Promise.all(["mic.wav", "reference.wav"].map((name) => load(decoder, name)));
  const [mic, reference] = buffers.map((buffer) => buffer.getChannelData(0));
  const canceller = await EchoCanceller.create({ sampleRate: CALL_RATE });
  const after = canceller.process(mic, reference).subarray(canceller.latencySamples);
  return { before: mic.subarray(0, after.length), after, sampleRate: CALL_RATE, stats: canceller.stats };
}

function openContext() {
  const context = new AudioContext();
  if (sampleRates.includes(context.sampleRate)) return context;
  context.close();
  return new AudioContext({ sampleRate: sampleRates.at(-1) });
}

async function openMic() {
  // The browser's own canceller would take the echo first, and the other two would bend its path.
  const audio = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
  try {
    return await navigator.mediaDevices.getUserMedia({ audio });
  } catch (error) {
    const problem = MIC_PROBLEMS[error.name] ?? `The microphone could not be opened (${error.message}).`;
    throw new Error(`${problem} The bundled call needs no microphone.`);
  }
}

function levelMeter(context, source) {
  const analyser = source.connect(new AnalyserNode(context, { fftSize: 4096 }));
  const samples = new Float32Array(analyser.fftSize);
  return () => {
    analyser.getFloatTimeDomainData(samples);
    return 10 * Math.log10(samples.reduce((sum, sample) => sum + sample * sample, 0) / samples.length);
  };
}

function joined(blocks, side) {
  const samples = new Float32Array(blocks.reduce((length, block) => length + block[side].length, 0));
  blocks.reduce((at, block) => (samples.set(block[side], at), at + block[side].length), 0);
  return samples;
}

// The last statistics that had the most common status. Every stream begins with "starting".
function typical(history) {
  const byStatus = {};
  for (const stats of history) if (stats.status !== "starting") (byStatus[stats.status] ??= []).push(stats);
  return (Object.values(byStatus).sort((one, other) => other.length - one.length)[0] ?? history).at(-1);
}

// Until the voice ends or `signal` aborts. Null if that was before anything was recorded.
export async function recordRoom(signal, report) {
  const context = openContext(); // At once, while the click still allows sound.
  let stream;
  try {
    const voice = new AudioBufferSourceNode(context, { buffer: await load(context, "voice.wav") });
    const canceller = await EchoCancellerNode.create(context);
    await context.audioWorklet.addModule("recorder.js");
    // A question about the microphone may never be answered.
    const opening = openMic();
    stream = await Promise.race([opening, aborted(signal)]);
    if (stream) return await record(context, { stream, voice, canceller }, signal, report);
    opening.then(stopTracks, () => {});
    return null;
  } finally {
    if (stream) stopTracks(stream);
    context.close();
  }
}

function aborted(signal) {
  return new Promise((resolve) =>
    signal.aborted ? resolve() : signal.addEventListener("abort", () => resolve()),
  );
}

function stopTracks(stream) {
  for (const track of stream.getTracks()) track.stop();
}

async function record(context, { stream, voice, canceller }, signal, report) {
  const [track] = stream.getAudioTracks();
  const mic = context.createMediaStreamSource(stream);
  const mono = { channelCount: 1, channelCountMode: "explicit" };
  const recorder = new AudioWorkletNode(context, "recorder", { numberOfInputs: 2, ...mono });
  const blocks = [];
  recorder.port.onmessage = ({ data }) => blocks.push(data);
  mic.connect(canceller, 0, 0);
  voice.connect(canceller, 0, 1);
  voice.connect(context.destination);
  mic.connect(recorder, 0, 0);
  canceller.connect(recorder, 0, 1).connect(context.destination); // The recorder's output is silence.
  const levelsDb = [voice, mic, canceller].map((source) => levelMeter(context, source));

  let isOver = false;
  voice.onended = track.onended = () => (isOver = true);
  context.resume();
  voice.start();
  const endS = context.currentTime + voice.buffer.duration;
  const history = [];
  do {
    const stats = await canceller.getStats();
    history.push(stats);
    const [playbackDb, micDb, cleanDb] = levelsDb.map((levelDb) => levelDb());
    report({ stats, playbackDb, micDb, cleanDb, leftS: Math.max(endS - context.currentTime, 0) });
    await new Promise((resolve) => setTimeout(resolve, REPORT_EVERY_MS));
  } while (!isOver && !signal.aborted);

  const after = joined(blocks, 1).subarray(canceller.latencySamples);
  const before = joined(blocks, 0).subarray(0, after.length);
  const problem =
    track.readyState === "ended"
      ? "The microphone was disconnected, so the recording ends there."
      : track.getSettings().echoCancellation
        ? "This browser kept its own echo canceller on, so both recordings have been through that."
        : before.every((sample) => sample === 0)
          ? "The microphone gave only silence. It may be muted."
          : "";
  return after.length
    ? { before, after, sampleRate: context.sampleRate, stats: typical(history), problem }
    : null;
}
