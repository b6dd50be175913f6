"""Choosing a benchmark's rows on the command line."""

from argparse import ArgumentParser, Namespace
from collections.abc import Collection


def chosen(parser: ArgumentParser, rows: Collection[str]) -> tuple[Namespace, list[str]]:
    """The arguments, and the rows whose names begin with any of those given."""
    listed = ", ".join(rows)
    parser.add_argument("rows", nargs="*", help=f"names or their beginnings, of: {listed}")
    arguments = parser.parse_args()
    for start in arguments.rows:
        if not any(name.startswith(start) for name in rows):
            parser.error(f"no row begins with {start!r}: choose from {listed}")
    return arguments, [name for name in rows if name.startswith(tuple(arguments.rows) or "")]
