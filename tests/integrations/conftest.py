import os
import tempfile
from pathlib import Path

# Older pipecat downloads NLTK's sentence data when it is imported, unless it finds this folder.
_nltk_data = tempfile.TemporaryDirectory()
Path(_nltk_data.name, "tokenizers/punkt_tab").mkdir(parents=True)
os.environ["NLTK_DATA"] = _nltk_data.name
