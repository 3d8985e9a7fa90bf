"""A behavior's parameters put into words. The words describe movement; they do not guess at its purpose."""

import math
from collections.abc import Mapping


def length_text(length: float, unit: str) -> str:
    """A length with two or three digits, in kilometres if it is long."""
    if unit == "m" and length >= 1000:
        length, unit = length / 1000, "km"
    return f"{length:,.0f} {unit}" if length >= 10 else f"{length:.2g} {unit}"


def describe(row: Mapping[str, float], usual_step: float, unit: str) -> str:
    """One line from posterior means; ``usual_step`` is the mean step of the whole data set."""
    held = row["attracted"] >= 0.5
    scatter = math.sqrt(row["sigma_xx"] + row["sigma_yy"])
    step = row["step_length"] if math.isfinite(row["step_length"]) else scatter
    clauses = [f"{_pace(step / usual_step)} steps ({length_text(step, unit)})"]
    if heading := _heading(row, scatter):
        clauses.append(heading)
    if held and row["pull"] >= 0.75:
        clauses.append(f"held within about {length_text(2 * scatter, unit)} of one place")
    elif held:
        clauses.append(f"drawn {row['pull']:.0%} of the way to one place at each step")
    elif not heading:
        clauses.append("in no set direction")
    return ", ".join(clauses)


def _pace(ratio: float) -> str:
    words = ((0.2, "Very short"), (0.6, "Short"), (1.6, "Medium"), (5, "Long"))
    return next((word for limit, word in words if ratio < limit), "Very long")


def _heading(row: Mapping[str, float], scatter: float) -> str:
    ahead, left = row["drift_ahead"], row["drift_left"]
    strength = math.hypot(ahead, left) / scatter
    if strength < 0.25:
        return (
            "to and fro along a line" if row["rho"] > 0.75 and row["sigma_xx"] > 2 * row["sigma_yy"] else ""
        )
    turn = math.degrees(math.atan2(left, ahead))
    if abs(turn) < 30:
        return "holding a straight course" if strength > 1 else "tending to keep its heading"
    if abs(turn) > 135:
        return "doubling back" if strength > 1 else "tending to double back"
    side = "left" if turn > 0 else "right"
    return f"circling to the {side}" if strength > 1 else f"tending to turn {side}"
