"""After Ctrl-C, say what is kept and how to go on."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .help import Command
from .printing import print_message

# The file that shows that a command's folder holds work to go on from.
_KEPT = {
    "benchmark": "progress.sqlite",
    "experiment": "**/progress.sqlite",
    "suite": "**/progress.*",
    "train": "checkpoint.safetensors",
}


class InterruptibleCommand(Command):
    """A command that says how to go on when it is interrupted."""

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            print_message(f"Interrupted. {_way_on(str(self.name), ctx.params)}")
            raise


def _way_on(command: str, given: Mapping[str, Any]) -> str:
    if command not in _KEPT:
        return "This command cannot resume, so run it again from the start."
    if given["out"] is None:
        return "Nothing is kept. With --out FOLDER, the same command would go on from here."
    if not any(Path(given["out"]).glob(_KEPT[command])):
        return "Nothing was stored yet, so run the same command again."
    if given.get("train") and given.get("version", 1) == 1:
        return "The suite calls a training function anew, so run it again with --overwrite."
    changes = ["with --resume"] if command == "train" and not given["resume"] else []
    if given["overwrite"]:
        changes.append("without --overwrite")
    how = f" {' and '.join(changes)}" if changes else ""
    return f"What was finished is in {given['out']}. To go on, run the same command{how}."
