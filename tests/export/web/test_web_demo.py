"""`echocfb demo --web`, and its page in Chromium."""

import io
import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
import soundfile
import soxr
from click.testing import CliRunner
from scipy.signal import oaconvolve

from echocfb.cli.main import main
from echocfb.study.evaluation import levels
from echocfb.study.evaluation.conversation import Conversation
from echocfb.study.evaluation.samples import SAMPLES
from echocfb.study.evaluation.scenes import make_scene

pytestmark = pytest.mark.web
FAKE_MIC, ALLOWED = "--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream"
# The page's own policy forbids fetching even its own recordings, so they are noted as they are made.
NOTE_RECORDINGS = """
    const create = URL.createObjectURL;
    window.recordings = {};
    URL.createObjectURL = (blob, url = create(blob)) => ((recordings[url] = blob), url);
    const open = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
    navigator.mediaDevices.getUserMedia = async (wishes) => (window.stream = await open(wishes));
"""


@pytest.fixture(scope="module")
def url():
    command = [sys.executable, "-m", "echocfb", "demo", "--web"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, preexec_fn=allow_interrupt) as demo:
        try:
            yield re.search(r"http://\S+", demo.stdout.readline())[0]
        finally:
            demo.send_signal(signal.SIGINT)
    assert demo.returncode == 0


def allow_interrupt():
    """A shell's background job ignores it."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextmanager
def visiting(browser, url):
    """In a narrow window. The visit may throw no error, and may only ask for the page's files."""
    errors, requests = [], []
    with browser.new_page(viewport={"width": 320, "height": 640}) as page:
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("request", lambda request: requests.append((request.method, request.url)))
        page.add_init_script(NOTE_RECORDINGS)
        page.goto(url)
        yield page
        assert_fits(page)
    assert not errors
    assert all(method == "GET" and to.removeprefix("blob:").startswith(url) for method, to in requests)


def assert_fits(page):
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def wait_for_meters(page, condition):
    values = "[...document.querySelectorAll('meter')].map((meter) => meter.value)"
    page.wait_for_function(f"() => {{ const [playback, mic, clean, voice] = {values}; return {condition} }}")


def recording(page, name):
    script = "async (player) => new Uint8Array(await recordings[player.src].arrayBuffer())"
    return soundfile.read(io.BytesIO(bytes(page.locator(f"#{name}").evaluate(script))))


def test_the_bundled_call_is_cleaned_and_played_by_keyboard(browser, url):
    with visiting(browser, url) as page:
        press(page, "Tab", "Tab", "Enter")
        page.wait_for_selector("#result")
        (before, _), (after, _) = recording(page, "before"), recording(page, "after")
        assert "It found the echo" in page.inner_text("#summary")
        press(page, "Tab", "Space")
        page.wait_for_function("() => document.querySelector('#before').currentTime > 0")
        page.focus("#after"), press(page, "Space")
        page.wait_for_function("() => document.querySelector('#before').paused")
    call = Conversation.bundled()
    assert np.allclose(before, call.mic[: len(before)], atol=1e-4)
    after = np.pad(after, (0, len(call.mic) - len(after)))
    assert call.echo_removed_db(after) > 20
    assert call.voice_lost_db(after) < 1


@pytest.mark.real_time
def test_a_visitor_talks_over_the_voice_and_only_they_remain(launch, url, tmp_path):
    """Chromium's microphone plays a file: the voice's echo, and from 7 s a local talker."""
    voice, voice_rate = soundfile.read(SAMPLES / "voices/voice1.ogg")
    scene = make_scene(sample_rate=48000, seconds=22, far_talk=(), near_talk=[(7, 22)])
    room = make_scene(sample_rate=48000, seconds=1, delay_ms=500).echo_path
    echo = oaconvolve(soxr.resample(voice, voice_rate, 48000), room)[: len(scene.mic)]
    soundfile.write(tmp_path / "mic.wav", scene.mic + echo * 0.05 / echo.std(), 48000)
    flags = [FAKE_MIC, ALLOWED, f"--use-file-for-fake-audio-capture={tmp_path / 'mic.wav'}"]
    with launch(*flags) as browser, visiting(browser, url) as page:
        press(page, "Tab", "Enter")
        page.wait_for_selector("#status:has-text('Cancelling')")
        wait_for_meters(page, "playback > -50 && mic > clean + 20")
        wait_for_meters(page, "voice > 0.9 && clean > -40")
        assert_fits(page)
        page.wait_for_function("() => parseInt(document.querySelector('#time-left').textContent) <= 12")
        press(page, "Enter")
        page.wait_for_selector("#result")
        (before, rate), (after, _) = recording(page, "before"), recording(page, "after")
        assert page.evaluate("stream.getTracks().map((track) => track.readyState)") == ["ended"]
        assert page.inner_text("#problem") == ""
    echo_only, both = slice(4 * rate, 6 * rate), slice(15 * rate // 2, 19 * rate // 2)
    removed_db = levels.ratio_db(before[echo_only], after[echo_only])
    lost_db = 20 * np.log10(scene.near[scene.span(7.5, 9.5)].std() / after[both].std())
    print(f"At {rate} Hz it removed {removed_db:.1f} dB, and the voice is {lost_db:.1f} dB fainter.")
    assert removed_db > 20
    assert abs(lost_db) < 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([FAKE_MIC, f"{ALLOWED}=deny"], "The microphone was not allowed."),
        ([ALLOWED], "No microphone was found."),
    ],
    ids=["refused", "missing"],
)
def test_with_no_microphone_it_says_why_and_the_call_still_works(launch, url, flags, message):
    with launch(*flags) as browser, visiting(browser, url) as page:
        kinds = page.evaluate(
            "async () => (await navigator.mediaDevices.enumerateDevices()).map((d) => d.kind)"
        )
        if FAKE_MIC not in flags and "audioinput" in kinds:
            pytest.skip("this machine has a microphone")
        press(page, "Tab", "Enter")
        assert page.wait_for_selector("[role=alert]:not(:empty)").inner_text().startswith(message)
        press(page, "Tab", "Enter")
        page.wait_for_selector("#result")
        assert page.inner_text("#problem") == ""


def test_a_silent_microphone_is_not_called_a_success(launch, url, tmp_path):
    soundfile.write(tmp_path / "mic.wav", np.zeros(48000), 48000)
    flags = [FAKE_MIC, ALLOWED, f"--use-file-for-fake-audio-capture={tmp_path / 'mic.wav'}"]
    with launch(*flags) as browser, visiting(browser, url) as page:
        press(page, "Tab", "Enter")
        page.wait_for_selector("#time-left:has-text('21 s')")
        press(page, "Enter")
        page.wait_for_selector("#result")
        assert "only silence" in page.inner_text("#problem")
        assert "It found" not in page.inner_text("#summary")


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's table of sockets")
def test_it_listens_on_the_loopback_address_alone(url):
    port = f":{urlsplit(url).port:04X}"
    rows = [
        line.split() for table in Path("/proc/net").glob("tcp*") for line in table.read_text().splitlines()
    ]
    assert [row[1] for row in rows if row[1].endswith(port) and row[3] == "0A"] == [f"0100007F{port}"]


@pytest.mark.parametrize(
    ("method", "path", "status"), [("GET", "/?a", 200), ("GET", "/../server.py", 404), ("POST", "/", 501)]
)
def test_it_hands_out_the_page_and_nothing_else(url, method, path, status):
    connection = HTTPConnection(urlsplit(url).netloc)
    connection.request(method, path)
    assert connection.getresponse().status == status
    connection.close()


def test_wrong_flags_and_a_taken_port_get_one_line():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        wrong = {
            f"--web --port {taken.getsockname()[1]}": "give another --port",
            "--port 8000": "only to --web",
            "--web -o folder": "writes no files",
            "--web --strength 3": "strength",
        }
        for flags, message in wrong.items():
            result = CliRunner().invoke(main, ["demo", *flags.split()], catch_exceptions=False)
            assert result.exit_code and message in result.output.splitlines()[-1]
