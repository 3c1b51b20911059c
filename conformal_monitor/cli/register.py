"""``conformal-monitor register``."""

from typing import TYPE_CHECKING

from conformal_monitor.cli.options import AsJson, Name, Options, with_options
from conformal_monitor.cli.output import notice, print_json, progress, say, wrapped
from conformal_monitor.cli.profile import show_promise, show_rates
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.settings import verbs

if TYPE_CHECKING:
    from conformal_monitor.jobs.register import Registration


@with_options(*verbs.REGISTER)
def register(name: Name, options: Options, as_json: AsJson = False) -> None:
    """Calibrate a classifier on labelled rows, audit it, and make it the model's @champion."""
    settings = options.settings(name)
    if "probability" in options.flags:
        if "base_model" in options.flags:
            raise InputError(
                "--base-model computes the probabilities and --probability reads them, so give "
                "one of the two. To name a base model's output, use --score-output."
            )
        settings = settings.model_copy(update={"base_model": None})
    with progress(f"Registering {name}"):
        from conformal_monitor.jobs.register import run_registration

        made = run_registration(name, settings, stated=options.flags)
    for text in made.notices:
        notice(wrapped(f"Notice: {text}"))
    if as_json:
        print_json(_as_json(made))
        return
    say(f"Registered {name} version {made.version} as @champion. Its promise:")
    show_promise(made.audit)
    say()
    show_rates(made.audit)
    for line in made.choice:
        say(wrapped(line))
    say(f"\nServe it as models:/{name}@champion.")
    if made.link:
        say(f"Report: {made.link}")


def _as_json(made: "Registration") -> Json:
    from conformal_monitor.core.profile import profile

    rule = made.audit.rule
    return {
        "name": made.name,
        "version": made.version,
        "model_uri": made.model_uri,
        "rule_id": rule.rule_id,
        "thresholds": {str(label): value for label, value in rule.thresholds.items()},
        "promise": rule.promise(),
        "expected": profile(made.audit.table),
        "notices": list(made.notices),
    }
