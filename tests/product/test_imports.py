import subprocess
import sys

import conformal_monitor as cm

LIGHT_USE = """
import sys
import conformal_monitor as cm
from conformal_monitor.cli.app import main

rule = cm.calibrate([i / 100 for i in range(100)], [i % 2 for i in range(100)])
cm.Monitor(rule.audit([0.2, 0.7], [0, 1])).update([0.3], [0])
try:
    main(["audit", "--help"])
finally:
    print("loaded:", *sorted({"mlflow", "prefect", "evidently"} & set(sys.modules)))
"""


def test_the_statistics_and_the_help_load_no_heavy_library():
    ran = subprocess.run([sys.executable, "-c", LIGHT_USE], capture_output=True, text=True)
    assert (ran.returncode, ran.stdout.splitlines()[-1]) == (0, "loaded:"), ran.stderr


def test_every_public_name_imports_and_explains_itself():
    """This includes Evidently, which a newer pandas breaks."""
    assert [name for name in cm.__all__ if not getattr(cm, name).__doc__] == []
