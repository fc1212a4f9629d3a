"""The commands that put a model to the test: validate and project."""

import dataclasses
from argparse import Namespace

import mpiparo
from mpiparo.cli import facts, running
from mpiparo.cli.console import Console
from mpiparo.cli.exits import Exit
from mpiparo.cli.fit import fitting_keywords
from mpiparo.cli.flags import keywords_for
from mpiparo.cli.running import check_output
from mpiparo.results import summaries
from mpiparo.results.plots import picture_format
from mpiparo.results.record import frame_of
from mpiparo.search.signals import catching


def validate(arguments: Namespace, console: Console) -> Exit:
    world, output = console.world, arguments.output
    if output is not None:
        world.on_root(lambda: picture_format(output))
    world.on_root(lambda: check_output(arguments))
    keywords = fitting_keywords(mpiparo.split_half, arguments, console)
    keywords.setdefault("rank", getattr(arguments, "result", None))
    with catching(resumable=False, as_program=True, salvages=True):
        found = running.outcome_of(lambda: mpiparo.split_half(arguments.input, **keywords))
        if isinstance(found, mpiparo.Validation):
            _show(found, output, console)
        else:
            console.say(f"{summaries.of_fit(found)}\nNo split was finished.")
        running.wait_for_output(console)
    is_whole = isinstance(found, mpiparo.Validation)
    return running.exit_code(False, found.stop_reason) if is_whole else Exit.INTERRUPTED


def _show(found: "mpiparo.Validation", output: str | None, console: Console) -> None:
    console.warn(*found.result.warnings)
    if output is not None:
        with console.world.together():
            if console.world.is_root:
                found.plot(output)
    console.say_saved(output, "Add -o PICTURE.png to see the halves.")
    own = {name: getattr(found, name) for name in ("mode", "match", "passed", "verdict")}
    own |= {"congruence": found.congruence.tolist(), "cut_short": found.stop_reason}
    console.answer(facts.of_fit(found.result) | own | {"output": output}, repr(found))


def project(arguments: Namespace, console: Console) -> Exit:
    world, output = console.world, arguments.output
    world.on_root(lambda: check_output(arguments))
    result = world.on_root(lambda: mpiparo.load(arguments.result))
    keywords = keywords_for(mpiparo.Result.project, arguments)
    found = result.project(arguments.input, **keywords, comm=world.comm)
    console.warn(*found.warnings)
    if output is not None:
        world.on_root(lambda: found.save(output))
    highest = result.leverage[
        frame_of(result).number("--mode", getattr(arguments, "mode", 0))
    ].max()
    console.say(
        f"The model's own samples have an error of {result.relative_error:.3g} together, and a "
        f"leverage of at most {highest:.3g}."
    )
    console.say_saved(output, "Add -o SCORES.csv to keep the scores.")
    names = "labels", "scores", "relative_errors", "leverage"
    own = {name: getattr(found, name).tolist() for name in names}
    own["scales"] = None if found.scales is None else found.scales.tolist()
    own |= {"notes": found.notes, "warnings": found.warnings, "output": output}
    # The remarks have gone to standard error already.
    console.answer(own, repr(dataclasses.replace(found, notes=(), warnings=())))
    return Exit.FINISHED
