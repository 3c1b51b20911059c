"""``conformal-monitor demo``."""

import shutil
import sys
from pathlib import Path

from conformal_monitor.cli.output import progress, say, wrapped


def demo() -> None:
    """Watch the whole loop on a simulated stream. Needs no download and no server."""
    say("A real scikit-learn fraud model, on a simulated stream of card payments.")
    with progress("Training, calibrating and registering"):
        from conformal_monitor.cli.ledger_output import LedgerPrinter
        from conformal_monitor.jobs.audit import run_audit
        from conformal_monitor.jobs.demo import FOLDER, LABEL, World
        from conformal_monitor.jobs.register import run_registration
        from conformal_monitor.reporting.pages import monitoring_page
        from conformal_monitor.settings.combined import make_settings
        from conformal_monitor.tracking.ledger.reader import read_history

        world = World()
        registered = run_registration(
            world.name, make_settings(label=LABEL), base_model=world.train(), data=world.reference()
        )
    say(f"\nRegistered {world.name} version {registered.version} as @champion. Its promise:")
    for sentence in registered.audit.rule.promise():
        say(wrapped(sentence, indent="  "))
    printer = LedgerPrinter()
    for phase in world.live_through():
        say(f"\n{phase.caption}")
        with progress("Auditing"):
            result = run_audit(world.name, world.settings, observer=printer)
    page = FOLDER / f"{world.name}.html"
    page.write_text(monitoring_page(read_history(world.name)), encoding="utf-8")
    say("\nTo look at the results:")
    say(f"  the report     open {page} in a browser")
    local_ui = f'{_program("mlflow")} ui, and there "Model training"'
    say(f"  MLflow         {result.link or local_ui}")
    say(f"  the terminal   {_program('conformal-monitor')} status")


def _program(name: str) -> str:
    """How to call a program of this environment, which need not be on the PATH."""
    beside = Path(sys.executable).parent / name
    if not beside.exists() or shutil.which(name) == str(beside):
        return name
    return str(beside.relative_to(Path.cwd()) if beside.is_relative_to(Path.cwd()) else beside)
