"""One export, installed as its users install it, and one Chromium."""

import json
import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from tests.export.programs import export, require

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
# Before every script: `assert`, and the arrays that the test gave.
PRELUDE = """
import assert from "node:assert/strict";
import fs from "node:fs";
import { EchoCanceller, PushCanceller } from "echocfb";
const load = (name, type = Float32Array) => new type(new Uint8Array(fs.readFileSync(`${name}.raw`)).buffer);
const save = (name, ...pieces) =>
  fs.writeFileSync(`${name}.raw`, Buffer.concat(pieces.map((piece) => new Uint8Array(piece.buffer))));
const print = (value) => console.log(JSON.stringify(value));
"""


class Project:
    def __init__(self, folder, flags=""):
        require("node", "npm")
        self.folder = folder
        export(folder / "package", f"--host web {flags}")
        (folder / "package.json").write_text('{"type": "module"}')
        # A copy in node_modules, as from a registry or an archive.
        self.run("npm", "install", "--offline", "--no-audit", "--install-links", "./package")

    def run(self, *command):
        result = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=300)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def save(self, **arrays):
        for name, array in arrays.items():
            array.tofile(self.folder / f"{name}.raw")

    def load(self, name, dtype=np.float32):
        return np.fromfile(self.folder / f"{name}.raw", dtype)

    def node(self, script, *flags, **arrays):
        """What the script printed."""
        self.save(**arrays)
        (self.folder / "script.js").write_text(PRELUDE + script)
        return [json.loads(line) for line in self.run("node", *flags, "script.js").splitlines()]


@pytest.fixture(scope="session")
def project(tmp_path_factory):
    return Project(tmp_path_factory.mktemp("web"))


@pytest.fixture
def new_project(tmp_path):
    return partial(Project, tmp_path)


@pytest.fixture(scope="session")
def launch():
    """Starts Chromium with further flags."""
    from playwright.sync_api import sync_playwright

    require("chromium")
    with sync_playwright() as driver:
        path = shutil.which("chromium")
        yield lambda *flags: driver.chromium.launch(executable_path=path, args=[*QUIET, *flags])


@pytest.fixture(scope="session")
def browser(launch):
    with launch() as started:
        yield started


@pytest.fixture(scope="session")
def site(project):
    """The URL of the project's folder, on a server that sends no header for cross-origin isolation."""
    handler = partial(SimpleHTTPRequestHandler, directory=project.folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()
