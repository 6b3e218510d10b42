"""The package in Node."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soxr

from echocfb import EchoCanceller, PushCanceller
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.scenes import make_scene
from tests.export.programs import call, require

pytestmark = pytest.mark.web
HERE, RATE = Path(__file__).parent, 16000
STATS = ("erle_db", "linear_erle_db", "delay_ms", "drift_ppm", "mixing_weight", "voice_probability")


def assert_alike(output, expected):
    """WebAssembly sums in another order, and the network's integer inputs then round the other way."""
    assert ratio_db(np.float64(expected).ravel(), np.float64(output) - expected.ravel()) > 50


def as_int16(samples):
    return np.int16(samples * 32768)


def test_it_is_small_and_needs_nothing(project):
    manifest = json.loads((project.folder / "node_modules/echocfb/package.json").read_text())
    assert not [key for key in manifest if "ependencies" in key or key == "scripts"]
    assert (project.folder / "package/echocfb.wasm").stat().st_size <= 1.5e6
    script = (
        'print(WebAssembly.Module.imports(new WebAssembly.Module(fs.readFileSync("package/echocfb.wasm"))))'
    )
    assert project.node(script) == [[]]


@pytest.mark.parametrize("rate", [16000, 24000, 44100, 48000])
def test_it_removes_what_python_does_and_keeps_the_voice(project, rate):
    scene, canceller = call(rate), EchoCanceller(rate)
    script = f"""
        const canceller = await EchoCanceller.create({{ sampleRate: {rate} }});
        const all = canceller.processAll(load("mic"), load("reference"));
        for (const name in all) save(name, all[name]);
        print(canceller.latencySamples), print(canceller.stats);"""
    latency, stats = project.node(script, mic=scene.mic, reference=scene.reference)
    expected = canceller.process_all(scene.mic, scene.reference)
    assert latency == canceller.latency_samples
    clean, in_python = (np.roll(output, -latency) for output in (project.load("clean"), expected.clean))
    for span in ((0, 6), (2, 3), (5, 6)):
        assert scene.erle_db(clean, *span) == pytest.approx(scene.erle_db(in_python, *span), abs=1)
    assert scene.erle_db(clean, 2, 3) > 25
    assert scene.voice_loss_db(clean, 6, 7.9) < 2
    assert_alike(project.load("clean"), expected.clean)
    assert_alike(project.load("linear"), expected.linear)
    assert np.allclose(project.load("voiceProbability"), expected.voice_probability, atol=0.05)
    assert stats.pop("status") == canceller.stats.status == "cancelling"
    assert list(stats) == [
        "erleDb",
        "linearErleDb",
        "delayMs",
        "driftPpm",
        "mixingWeight",
        "voiceProbability",
    ]
    numbers = [getattr(canceller.stats, name) for name in STATS]
    assert np.allclose(list(stats.values()), numbers, rtol=0.01, atol=0.1)


def test_the_output_does_not_depend_on_the_cuts_or_on_other_cancellers(project):
    script = """
        const [mic, reference] = [load("mic"), load("reference")];
        const [one, other] = await Promise.all([0, 1].map(() => EchoCanceller.create({ sampleRate: 16000 })));
        assert.equal(one.stats.delayMs, null);
        const [whole, pieces] = [one.process(mic, reference), []];
        one.reset();
        for (let at = 0, n = 0; at < mic.length; n++) {
          const span = [at, (at += [0, 1, 160, 7, 16384, 333, 16385, 40000][n % 8])];
          pieces.push(one.process(mic.subarray(...span), reference.subarray(...span)));
          other.process(reference.subarray(...span), mic.subarray(...span));
        }
        assert.deepEqual(mic, load("mic"));
        save("whole", whole), save("pieces", ...pieces);"""
    project.node(script, mic=call(RATE).mic, reference=call(RATE).reference)
    assert project.load("whole").any()
    assert np.array_equal(project.load("whole"), project.load("pieces"))


def test_int16_and_every_option_and_the_hint_act_as_in_python(project):
    scene = make_scene(seconds=5, near_talk=[(1.5, 2.5)], delay_step=(3, 40))  # or denoise leaves silence
    mic = as_int16(np.column_stack([scene.mic, np.roll(scene.mic, 5) / 2]))
    reference = as_int16(np.column_stack([scene.reference, scene.reference / 2]))
    script = """
        const options = { micChannels: 2, referenceChannels: 2, micDelayMs: 10, strength: 0.1 };
        const canceller = await EchoCanceller.create({ sampleRate: 16000, denoise: true, ...options });
        const sides = [load("mic", Int16Array), load("reference", Int16Array)];
        const first = canceller.processAll(...sides.map((side) => side.subarray(0, 96000)));
        canceller.expectDelayChange();
        const second = canceller.processAll(...sides.map((side) => side.subarray(96000)));
        assert(first.clean instanceof Int16Array);
        for (const name in first) save(name, first[name], second[name]);"""
    project.node(script, mic=mic, reference=reference)
    options = {"mic_delay_ms": 10, "strength": 0.1, "denoise": True}
    canceller = EchoCanceller(RATE, mic_channels=2, reference_channels=2, **options)
    first = canceller.process_all(mic[:48000], reference[:48000])
    canceller.expect_delay_change()
    second = canceller.process_all(mic[48000:], reference[48000:])
    for name in ("clean", "linear"):
        expected = np.concatenate([getattr(first, name), getattr(second, name)])
        assert_alike(project.load(name, np.int16), expected)


def test_a_pushed_reference_acts_as_in_python(project):
    scene = call(RATE)
    reference = as_int16(soxr.resample(scene.reference, RATE, 24000))
    script = """
        const canceller = await PushCanceller.create({ sampleRate: 16000, referenceRate: 24000 });
        const [mic, pieces] = [load("mic"), []];
        const take = (...span) => {
          pieces.push(canceller.process(mic.subarray(...span)));
          print(canceller.queuedMs);
        };
        canceller.pushReference(load("reference", Int16Array));
        take(0, 47840), take(47840, 48000);
        canceller.pauseReference(), take(48000, 64000);
        canceller.resumeReference(1000), take(64000, 96000);
        for (let n = 0; n < 100; n++) canceller.flushReference(500);
        print(canceller.queuedMs), take(96000);
        save("clean", ...pieces);"""
    queued_ms = project.node(script, mic=scene.mic, reference=reference)
    canceller, pieces, expected_ms = PushCanceller(RATE, reference_rate=24000), [], []

    def take(start, stop=None):
        pieces.append(canceller.process(scene.mic[start:stop]))
        expected_ms.append(canceller.queued_ms)

    canceller.push_reference(reference)
    take(0, 47840), take(47840, 48000)
    canceller.pause_reference(), take(48000, 64000)
    canceller.resume_reference(1000), take(64000, 96000)
    canceller.flush_reference(500), expected_ms.append(canceller.queued_ms), take(96000)
    assert queued_ms == pytest.approx(expected_ms)
    assert_alike(project.load("clean"), np.concatenate(pieces))
    assert scene.erle_db(project.load("clean"), 2, 3) > 25


WRONG = {
    "EchoCanceller.create()": "options must be an object",
    "EchoCanceller.create(16000)": "such as { sampleRate: 16000 }, not 16000",
    "EchoCanceller.create({})": "sampleRate is required",
    "EchoCanceller.create({ sample_rate: 16000 })": "no option sample_rate, only sampleRate",
    "EchoCanceller.create({ sampleRate: '16000' })": 'sampleRate must be a whole number, not "16000"',
    "EchoCanceller.create({ sampleRate: 96000 })": "from 8000 to 48000, not 96000",
    "EchoCanceller.create({ sampleRate: 8000 })": "--host web --rate 16000 --rate 24000 --rate 44100 "
    "--rate 48000 --rate 8000",
    "make({ strength: NaN })": "strength must be from 0 to 1",
    "make({ denoise: 'no' })": "denoise must be true or false",
    "make({ micChannels: 2 ** 32 + 1 })": "micChannels must be from 1 to 16",
    "make({ referenceChannels: 3 })": "referenceChannels must be 1 or 2",
    "make({ referenceRate: 8000 })": "no option referenceRate",
    "make({ wasm: 'missing.wasm' })": "cannot load missing.wasm: ENOENT",
    "make({ wasm: 'package.json' })": 'give its URL or its bytes as the option "wasm"',
    "new EchoCanceller({ sampleRate: 16000 })": "await EchoCanceller.create(",
    "paired.process([0], floats(1))": "mic must be a Float32Array or an Int16Array, not Array",
    "paired.process(floats(1), null)": "reference must be a Float32Array or an Int16Array, not null",
    "paired.process(new Float64Array(1), floats(1))": "not Float64Array",
    "paired.process(Buffer.alloc(2), floats(1))": "not Buffer. For 16-bit PCM",
    "paired.process(floats(1))": "reference is missing",
    "paired.process(floats(2), floats(3))": "mic has 2 frames but reference has 3",
    "paired.process(floats(2), new Int16Array(2))": "of one type, not Float32Array and Int16Array",
    "(await make({ micChannels: 2 })).process(floats(3), floats(1))": "not whole frames of 2 channels",
    "pushed.process(floats(1), floats(1))": "takes its reference in pushReference()",
    "pushed.pushReference(floats(2))": "1001 ms ahead of the microphone, but queueMs is 1000",
    "pushed.flushReference(-1)": "keepMs must be a finite number from 0 up, not -1",
    "pushed.resumeReference('1')": "skipMs must be",
    "closed.process(floats(1), floats(1))": "this canceller is closed",
}


def test_wrong_input_is_named_and_changes_nothing(project):
    script = """
        const make = (options) => EchoCanceller.create({ sampleRate: 16000, ...options });
        const floats = (length) => new Float32Array(length).fill(0.1);
        const [paired, fresh, closed] = [await make(), await make(), await make()];
        const pushed = await PushCanceller.create({ sampleRate: 16000, queueMs: 1000 });
        pushed.pushReference(floats(15999)), closed.close(), closed.close();
    """
    script += "".join(
        f"try {{ await {code}; print('') }} catch (e) {{ print(e.message) }}\n" for code in WRONG
    )
    script += """
        pushed.pushReference(floats(1));
        assert.equal(pushed.queuedMs, 1000);
        assert.deepEqual(paired.process(floats(999), floats(999)), fresh.process(floats(999), floats(999)));
        assert(paired.process(floats(999).fill(NaN), floats(999).fill(Infinity)).every(Number.isFinite));
        const foreign = (await import("node:vm")).runInNewContext("new Int16Array(5)");
        assert.equal(paired.process(foreign, foreign).length, 5);"""
    for (code, expected), message in zip(WRONG.items(), project.node(script), strict=True):
        assert expected in message, code


@pytest.mark.parametrize("ending", ["canceller.close(), kept.push(canceller)", ""], ids=["closed", "dropped"])
def test_memory_is_freed(project, ending):
    script = f"""
        const [kept, memories, instantiate] = [[], [], WebAssembly.instantiate];
        WebAssembly.instantiate = async (module) => {{
          const instance = await instantiate(module);
          return memories.push(new WeakRef(instance.exports.memory)), instance;
        }};
        const open = await EchoCanceller.create({{ sampleRate: 16000 }});
        await (async () => {{
          for (let n = 0; n < 20; n++) {{
            const canceller = await EchoCanceller.create({{ sampleRate: 16000 }});
            canceller.process(new Float32Array(160), new Float32Array(160));
            {ending};
          }}
        }})();
        await new Promise((resolve) => setTimeout(resolve, 10));
        gc();
        print(memories.map((memory) => Boolean(memory.deref()))), print([open, ...kept].length);"""
    assert project.node(script, "--expose-gc")[0] == [True] + 20 * [False]


def test_the_processor_allocates_nothing_for_a_block(project):
    shutil.copy(HERE / "allocations.js", project.folder)
    project.save(mic=call(48000).mic, reference=call(48000).reference)
    # With no compiler for JavaScript, none can hide an allocation or make one.
    flags = ["--expose-gc", "--max-lazy", "--no-opt", "--min-semi-space-size=64"]
    result = json.loads(project.run("node", *flags, "allocations.js"))
    assert result["status"] == "cancelling"
    assert result["bytesForEachBlock"] < 1  # The smallest object has 12.
    assert result["bytesIfItAllocated"] > 12


def test_commonjs_can_require_it(project):
    script = """require("echocfb").EchoCanceller.create({ sampleRate: 16000 })
        .then((canceller) => console.log(require.resolve("echocfb"), canceller.process(...sides).length));
        const sides = [new Int16Array(3), new Int16Array(3)];"""
    (project.folder / "script.cjs").write_text(script)
    assert project.run("node", "script.cjs").endswith("node.cjs 3\n")


def test_the_exports_flags_are_its_defaults(new_project):
    project = new_project("--rate 8000 --no-suppress --reference-channels 3")
    script = """
        const canceller = await EchoCanceller.create({ sampleRate: 8000 });
        const { clean, voiceProbability } = canceller.processAll(load("mic"), load("reference"));
        save("clean", clean), print([voiceProbability, canceller.stats.voiceProbability]);
        await assert.rejects(EchoCanceller.create({ sampleRate: 48000 }), /--rate 8000 --rate 48000/);
        await assert.rejects(EchoCanceller.create({ sampleRate: 8000, denoise: true }), /--no-suppress/);"""
    mic, reference = call(8000).mic, np.outer(call(8000).reference, np.float32([1, 0.5, 0.2]))
    assert project.node(script, mic=mic, reference=reference) == [[None, None]]
    expected = EchoCanceller(8000, suppress=False, reference_channels=3).process(mic, reference)
    assert_alike(project.load("clean"), expected)


def test_the_example_removes_the_echo(project):
    shutil.copy(HERE.parents[2] / "examples/node/in_process.mjs", project.folder)
    scene = call(RATE)
    project.save(mic=as_int16(scene.mic), playback=as_int16(soxr.resample(scene.reference, RATE, 24000)))
    printed = project.run("node", "in_process.mjs", "mic.raw", "playback.raw", "clean.raw")
    clean = project.load("clean", np.int16) / 32768
    assert len(clean) == len(scene.mic)
    assert scene.erle_db(clean, 2, 3) > 25
    assert "cancelling" in printed
    assert 6 <= float(next(line for line in printed.splitlines() if "voice" in line).split()[0]) < 7


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("in_node.mts", "--module nodenext --lib es2022"),
        ("in_node.cts", "--module nodenext --lib es2022"),
        ("in_browser.ts", "--module preserve --moduleResolution bundler --lib es2022,dom"),
    ],
)
def test_typescript_accepts_right_programs_and_refuses_wrong_ones(project, name, flags):
    require("tsc")
    shutil.copy((HERE / name).with_suffix(".ts"), project.folder / name)
    project.run("tsc", "--strict", "--noEmit", "--target", "es2022", *flags.split(), name)
