"""The `sgmm` command. Everything heavy is imported late, so that help is instant."""

import sys
from collections.abc import Sequence

from sgmm.errors import InputError

HYDRA_COMMANDS = {
    "train": "train and score a recognizer: data=an4 model=compact model.rank=20 (-m sweeps)",
    "evaluate": "score a recognizer: recognizer=DIR data=an4 [adaptation=sva] [selection=gms]",
}


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        from sgmm.recipes.launch import launch

        launch(arguments[0], arguments[1:])
    except InputError as error:
        print(f"sgmm: {error}", file=sys.stderr)
        return 1
    return 0
