"""`dhlnn export` writes one step of a trained band, for use without this package."""

from pathlib import Path

from dhlnn_cli.commands.terminal import console
from dhlnn_cli.errors import UserError


def run(arguments: list[str]) -> int:
    if len(arguments) != 2:
        raise UserError("dhlnn export needs a run and a file, as in dhlnn export RUN hedge.onnx.")
    from dhlnn_cli.reports.description import describe
    from dhlnn_cli.runs.checkpoint import load_checkpoint
    from dhlnn_cli.serving.export import export
    from dhlnn_cli.serving.step import OUTPUTS

    model, file = load_checkpoint(arguments[0]), Path(arguments[1]).expanduser()
    beside, step, check = export(model, file, console.say)
    ties = f", but for {check.at_a_threshold} at the very edge of an order" * bool(
        check.at_a_threshold
    )
    console.say(
        describe(model.experiment),
        f"Inputs: {', '.join(step.names)}. Outputs: {', '.join(OUTPUTS)}. All are float32 vectors.",
        f"Read back, it gives the checkpoint's {check.decisions:,} positions on fresh paths to"
        f" {check.largest_difference:.0e}{ties}.",
        f"The step is in {file}, and {beside.name} describes it.",
    )
    return 0
