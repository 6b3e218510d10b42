import os
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import MagicMock

# Older pipecat downloads NLTK's sentence data when it is imported, unless it finds this folder.
_nltk_data = tempfile.TemporaryDirectory()
Path(_nltk_data.name, "tokenizers/punkt_tab").mkdir(parents=True)
os.environ["NLTK_DATA"] = _nltk_data.name

# LiveKit Agents 1.9 reads these names on import, for its turn detector, worker and remote control, which no
# test uses. They are missing where pip cannot get livekit-local-inference 0.3 and livekit-protocol 1.1.32.
with suppress(ImportError):
    from livekit import local_inference
    from livekit.protocol import agent
    from livekit.protocol.agent_pb import agent_session

    for owner, name, stand_in in (
        (local_inference, "EOT_THRESHOLDS", {"en": 0.5}),
        (agent, "JobJoinTiming", MagicMock()),
        (agent_session, "CloseReason", MagicMock()),
        (agent_session.AmdCategory, "AMD_MACHINE_SCREENING", MagicMock()),
        (agent_session.AmdCategory, "AMD_WAIT", MagicMock()),
    ):
        if not hasattr(owner, name):
            setattr(owner, name, stand_in)
