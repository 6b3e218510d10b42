// Puts a recording into a player, and draws it.

const WAVE_COLUMNS = 400;

function wavOf(samples, sampleRate) {
  const pcm = Int16Array.from(samples, (sample) => Math.round(32767 * Math.max(-1, Math.min(1, sample))));
  const words = (...values) => Uint32Array.from(values);
  const halves = (...values) => Uint16Array.from(values);
  const format = [halves(1, 1), words(sampleRate, 2 * sampleRate), halves(2, 16)]; // PCM, mono, 16 bits
  const chunks = ["fmt ", words(16), ...format, "data", words(pcm.byteLength), pcm];
  return new Blob(["RIFF", words(36 + pcm.byteLength), "WAVE", ...chunks], { type: "audio/wav" });
}

export function peakOf(samples) {
  return samples.reduce((peak, sample) => Math.max(peak, Math.abs(sample)), 0);
}

// `fullScale` is the amplitude at the picture's edge.
export function showRecording(name, samples, sampleRate, fullScale) {
  const player = document.getElementById(name);
  URL.revokeObjectURL(player.src);
  player.src = URL.createObjectURL(wavOf(samples, sampleRate));
  const step = samples.length / WAVE_COLUMNS;
  const lines = Array.from({ length: WAVE_COLUMNS }, (_, column) => {
    const height = (45 * peakOf(samples.subarray(column * step, (column + 1) * step))) / (fullScale || 1);
    return `M${column} ${-height}V${height}`;
  });
  const wave = document.getElementById(`${name}-wave`);
  wave.setAttribute("viewBox", `0 -50 ${WAVE_COLUMNS} 100`);
  wave.firstElementChild.setAttribute("d", lines.join(""));
}
