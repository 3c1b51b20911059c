"""Running peers in environments of their own, and keeping their answers."""

import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.detection.peers import ENVIRONMENTS, PEERS

NO_TELEMETRY = {
    "DO_NOT_TRACK": "true",
    "EVIDENTLY_DISABLE_TELEMETRY": "1",
    "NML_DISABLE_USAGE_LOGGING": "1",
    "NML_DISABLE_USER_ANALYTICS": "1",
}


def peer_alarms(jobs, work):
    """Each job's first alarm. A job is (peer, window, scenario, run); ``work`` keeps answers."""
    answers = work / "answers.jsonl"
    answers.touch()
    for name in ENVIRONMENTS:
        known = _read(answers)
        due = [job for job in jobs if PEERS[job[0]][1] == name and job not in known]
        if due:
            print(f"Running {len(due):,} jobs in the environment {name!r}", file=sys.stderr)
            with answers.open("a") as output:
                subprocess.run(
                    [python_for(name, work), "-m", "benchmarks.detection.peers"],
                    input="\n".join(map(json.dumps, due)),
                    stdout=output,
                    text=True,
                    check=True,
                    cwd=Path(__file__).parents[2],
                    env=os.environ | NO_TELEMETRY,
                )
    return _read(answers)


def _read(answers):
    return {tuple(job): row for job, row in map(json.loads, answers.read_text().splitlines())}


def python_for(name, work):
    python, uv = work / name / "bin" / "python", [sys.executable, "-m", "uv", "--quiet"]
    if not python.exists():
        subprocess.run([*uv, "venv", "--python", "3.11", work / name], check=True)
    subprocess.run([*uv, "pip", "install", "--python", python, *ENVIRONMENTS[name]], check=True)
    return python
