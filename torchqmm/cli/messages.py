"""Print each warning or error on one line."""

import sys


def tell(kind: str, message: object) -> None:
    print(f"torchqmm: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
