// Checks the options, and compiles the WebAssembly. Each entry point has its own `ownWasm` and `readUrl`.

const WHOLE_NUMBERS = ["sampleRate", "micChannels", "referenceChannels", "referenceRate"];
const modules = new Map(); // By URL.

function describe(value) {
  if (typeof value === "string") return JSON.stringify(value);
  return Object(value) === value ? (value.constructor?.name ?? "an object") : String(value);
}

function checkOptions(options, names) {
  if (Object(options) !== options)
    throw new TypeError(
      `the options must be an object, such as { sampleRate: 16000 }, not ${describe(options)}`,
    );
  for (const [name, value] of Object.entries(options)) {
    if (!names.includes(name)) throw new TypeError(`there is no option ${name}, only ${names.join(", ")}`);
    if (value === undefined || !SETTINGS.includes(name)) continue;
    const [kind, isRight] =
      name === "denoise"
        ? ["true or false", typeof value === "boolean"]
        : WHOLE_NUMBERS.includes(name)
          ? ["a whole number", Number.isInteger(value)]
          : ["a number", typeof value === "number"];
    if (!isRight) throw new TypeError(`${name} must be ${kind}, not ${describe(value)}`);
  }
}

function rateError(rate) {
  if (sampleRates.includes(rate)) return "";
  if (rate < LOWEST_RATE || rate > HIGHEST_RATE)
    return `sampleRate must be from ${LOWEST_RATE} to ${HIGHEST_RATE}, not ${rate}`;
  const flags = [...sampleRates, rate].map((each) => `--rate ${each}`).join(" ");
  return (
    `this package was exported for ${sampleRates.join(", ")} Hz, not for ${rate} Hz. ` +
    `To add that, run: echocfb export FOLDER --host web ${flags}`
  );
}

async function fetchBytes(url) {
  const response = await fetch(url);
  if (!response.ok) throw new Error(`the server answered ${response.status}`);
  return response.arrayBuffer();
}

async function compileFrom(url) {
  try {
    return await WebAssembly.compile(await readUrl(url));
  } catch (cause) {
    modules.delete(String(url)); // The next try may find the network again.
    const remedy = String(url).includes("/.vite/deps/")
      ? 'Before version 8, Vite needs optimizeDeps: { exclude: ["echocfb"] }'
      : 'If the file has moved, give its URL or its bytes as the option "wasm"';
    throw new Error(`cannot load ${url}: ${cause.message}. ${remedy}`, { cause });
  }
}

async function compile(source = ownWasm()) {
  if (source instanceof WebAssembly.Module) return source;
  if (typeof source !== "string" && !(source instanceof URL)) return WebAssembly.compile(source);
  if (!modules.has(String(source))) modules.set(String(source), compileFrom(source));
  return modules.get(String(source));
}

async function instantiate(module, options) {
  return new Instance((await WebAssembly.instantiate(module)).exports, options);
}
