"""Virtual environments for the peers, whose requirements clash with each other's and ours."""

import os
import subprocess
import sys
from pathlib import Path

HOME = Path(os.environ.get("JAXNEURON_PEERS", Path(__file__).resolve().parent / ".environments"))


def python_with(name, packages, version=None):
    """The interpreter of an environment holding `packages`, made on first use."""
    python, finished = HOME / name / "bin" / "python", HOME / name / "installed"
    if not finished.exists():
        base = f"python{version}" if version else sys.executable
        subprocess.run([base, "-m", "venv", HOME / name], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *packages], check=True)
        finished.touch()
    return python
