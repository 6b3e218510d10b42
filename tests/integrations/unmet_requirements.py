"""Print what the named packages require and this environment lacks, for .ci/integrations.sh."""

import sys
from importlib.metadata import distributions, requires

from packaging.requirements import Requirement

for line in (line for package in sys.argv[1:] for line in requires(package)):
    needed = Requirement(line)
    if not needed.marker or needed.marker.evaluate({"extra": ""}):
        installed = next(iter(distributions(name=needed.name)), None)
        if not installed or installed.version not in needed.specifier:
            print(f"{needed.name}{needed.specifier}")
