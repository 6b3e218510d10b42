"""The AudioWorklet node in Chromium, with and without a bundler."""

import os
import re
import subprocess
from base64 import b64decode

import numpy as np
import pytest

from echocfb import EchoCanceller
from echocfb.study.evaluation.levels import ratio_db
from tests.export.programs import call, require

pytestmark = pytest.mark.web
RENDER = """async ([sampleRate, options, channels]) => {
  const { EchoCancellerNode } = await import("/package/browser.js");
  const load = async (name) => new Float32Array(await (await fetch(`${name}.raw`)).arrayBuffer());
  const [mic, reference] = [await load("mic"), await load("reference")];
  const { length } = mic;
  const context = new OfflineAudioContext(3, length, sampleRate);
  const node = await EchoCancellerNode.create(context, options);
  [mic, reference].forEach((samples, input) => {
    const buffer = context.createBuffer(input ? channels : 1, length, sampleRate);
    for (let n = 0; n < buffer.numberOfChannels; n++) buffer.copyToChannel(samples.subarray(n * length), n);
    const source = new AudioBufferSourceNode(context, { buffer });
    source.connect(node, 0, input);
    source.start();
    if (input) source.stop(7); // The input then has no channels.
  });
  const merger = context.createChannelMerger(3);
  for (const output of [0, 1, 2]) node.connect(merger, output, output);
  merger.connect(context.destination);
  let stats;
  context.suspend(5.5).then(async () => ((stats = await node.getStats()), context.resume()));
  const rendered = await context.startRendering();
  const encoded = [0, 1, 2].map((n) => new Uint8Array(rendered.getChannelData(n).buffer).reduce(
    (text, byte) => text + String.fromCharCode(byte), ""));
  return [crossOriginIsolated, node.latencySamples, stats, encoded.map(btoa)];
}"""
BUNDLED = """
import { EchoCanceller, EchoCancellerNode } from "echocfb";
async function run() {
  const canceller = await EchoCanceller.create({ sampleRate: 16000 });
  const node = await EchoCancellerNode.create(new AudioContext());
  return `${canceller.stats.status}, ${(await node.getStats()).status}`;
}
run().catch(String).then((text) => (document.title = text));
"""


@pytest.fixture
def page(browser, site):
    with browser.new_page() as opened:
        opened.goto(site)
        yield opened


@pytest.mark.parametrize(
    ("rate", "channels", "options"),
    [(48000, 1, {}), (44100, 2, {}), (48000, 2, {"referenceChannels": 2})],
    ids=["mono", "stereo mixed down", "stereo"],
)
def test_it_gives_pythons_outputs_with_no_isolation(project, page, rate, channels, options):
    scene = call(rate)
    reference = np.outer(scene.reference, np.float32([1, 0.5][:channels]))
    project.save(mic=scene.mic, reference=reference.T)
    is_isolated, latency, stats, encoded = page.evaluate(RENDER, [rate, options, channels])
    clean, linear, voice = (np.frombuffer(b64decode(text), np.float32) for text in encoded)
    reference[7 * rate :] = 0
    heard = reference if options else reference.mean(axis=1)
    canceller = EchoCanceller(rate, reference_channels=options.get("referenceChannels", 1))
    expected = canceller.process_all(scene.mic, heard)
    assert not is_isolated
    assert latency == canceller.latency_samples
    assert stats["status"] == "cancelling"
    assert scene.erle_db(clean, 0, 6) == pytest.approx(scene.erle_db(expected.clean, 0, 6), abs=1)
    assert scene.erle_db(clean, 2, 3) > 25
    assert scene.voice_loss_db(np.roll(clean, -latency), 6, 7) < 2
    assert ratio_db(expected.clean, clean - expected.clean) > 50
    assert ratio_db(expected.linear, linear - expected.linear) > 50
    assert np.allclose(voice, expected.voice_probability, atol=0.05)


def test_wrong_use_is_named(page):
    wrong = {
        "Node.create()": "must be an AudioContext, not undefined",
        "Node.create(offline(96000))": "new AudioContext({ sampleRate: 48000 })",
        "Node.create(offline(32000))": "--rate 32000",
        "Node.create(offline(), { strength: 2 })": "strength must be from 0 to 1",
        "Node.create(offline(), { sampleRate: 16000 })": "no option sampleRate",
        "Node.create(offline(), { wasm: 'missing.wasm' })": "missing.wasm: the server answered 404",
        "Node.create(offline(), { worklet: 'missing.js' })": 'as the option "worklet"',
        "new Node(offline())": "await EchoCancellerNode.create(context)",
        "Node.create(offline()).then((node) => (node.close(), node.close(), node.getStats()))": "is closed",
        "Node.create(live).then((node) => live.close().then(() => node.getStats()))": "Context is closed",
        "Node.create(live)": "AudioContext is closed",
    }
    script = """async () => {
        const Node = (await import("/package/browser.js")).EchoCancellerNode, messages = [];
        const offline = (rate = 48000) => new OfflineAudioContext(1, 128, rate), live = new AudioContext();"""
    script += "".join(f"try {{ await {code} }} catch (e) {{ messages.push(e.message) }}" for code in wrong)
    for (code, expected), message in zip(
        wrong.items(), page.evaluate(script + "return messages }"), strict=True
    ):
        assert expected in message, code


@pytest.fixture
def app(project):
    require("vite")
    (folder := project.folder / "app").mkdir(exist_ok=True)
    (folder / "index.html").write_text('<script type="module" src="main.js"></script>')
    (folder / "main.js").write_text(BUNDLED)
    return folder


def title_of(page, url):
    page.goto(url)
    page.wait_for_function("document.title")
    return page.title()


def test_vite_builds_it_with_no_configuration(project, app, page, site):
    assert "externalized" not in project.run("vite", "build", "app", "--base", "./")
    assert title_of(page, f"{site}app/dist/") == "starting, starting"


def test_vites_own_server_runs_it_with_no_configuration(app, page):
    command, plain = ["vite", "--host", "127.0.0.1", "--port", "0"], os.environ | {"NO_COLOR": "1"}
    with subprocess.Popen(command, cwd=app, env=plain, stdout=subprocess.PIPE, text=True) as vite:
        try:
            url = next(found[0] for line in vite.stdout if (found := re.search(r"http://\S+", line)))
            assert title_of(page, url) == "starting, starting"
        finally:
            vite.terminate()
