"""Tables for the docs."""


def markdown(rows: list[dict[str, str]]) -> str:
    """The first row's keys are the heading."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *([row.get(key, "") for key in rows[0]] for row in rows)]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)
