"""Markdown tables, printed a row at a time."""


def header(*names):
    row(*names)
    print("|---|" + "--:|" * (len(names) - 1), flush=True)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
