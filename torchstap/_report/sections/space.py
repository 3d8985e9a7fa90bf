"""The section of the page on where the animals go: tracks, sites, areas of use and attractors."""

from collections.abc import Sequence

from torchstap._base.wording import percent
from torchstap._posterior.behaviors import Behaviors, grouping_of
from torchstap._posterior.tables.description import CENTRE, length_text
from torchstap._posterior.tables.sites import LONG_STAY, VISITS
from torchstap._report.figures import gallery
from torchstap._report.sections import cells
from torchstap._report.sections.parts import Part, Picture, Section

_MOST_SITES = 5  # of each animal


def section(behaviors: Behaviors, animals: Sequence[str] | None) -> Section:
    tracks = (
        "Each step in the colour of its behavior; north (or y) is up, and panels may differ in scale. A star "
        "marks an attractor, a place that draws the animal, where the tracks identify one."
    )
    areas = (
        "The areas that hold half and 95% of a kernel density of the fixes at which each behavior's "
        "steps start, over all of the animal's fixes in grey. The number is the 95% area. It describes "
        "these fixes and is not a home-range estimate."
    )
    parts = (
        Picture(gallery.tracks(behaviors, animals), tracks, "tracks"),
        _sites(behaviors),
        Picture(gallery.space_use(behaviors, animals), areas, "space-use"),
        _attractors(behaviors),
    )
    return Section("Where they go", parts)


def _sites(behaviors: Behaviors) -> Part:
    grouping, every = grouping_of(behaviors), behaviors.sites()
    rows, tracks = every[every["site"] <= _MOST_SITES], grouping.fitted.tracks
    if rows.empty:
        return "No animal stays in one place for long, or keeps returning to one."
    columns = cells.place_columns(rows, "", tracks) | {
        "Radius": rows["radius"].map(lambda radius: length_text(radius, tracks.unit)),
        "Visits": rows["visits"],
        "Time": rows["share"].map(percent),
        "Used": cells.period(rows["first"], rows["last"]),
        "Also used by": rows["shared_with"].map(lambda names: names if len(names) < 60 else f"{names[:58]}…"),
    }
    caption = (
        f"Sites. These are places of a slow behavior with {VISITS} visits or {LONG_STAY} steps, or more. The "
        "radius holds 90% of their fixes."
    ) + f" Each animal's {_MOST_SITES} most used are shown; sites.csv has all {len(every):,}." * (
        len(rows) < len(every)
    )
    return cells.by_entry(grouping, rows, columns, caption)


def _attractors(behaviors: Behaviors) -> Part:
    grouping, rows = grouping_of(behaviors), behaviors.attractors.query("not rare")
    if rows.empty:
        return "No common behavior is drawn to a place that the tracks identify."
    tracks = grouping.fitted.tracks
    radius = rows["attractor_radius"].map(lambda radius: length_text(radius, tracks.unit))
    columns = (
        {"Is a": rows["attractor_kind"]}
        | cells.place_columns(rows, "attractor_", tracks)
        | {
            "Known to within": cells.marked(radius, rows["attractor_settled"]),
            "Pull": cells.intervals(rows["pull"], rows["pull_low"], rows["pull_high"], cells.two_places),
            "Steps drawn to it": rows["attractor_share"].map(percent),
            "Acts": cells.period(rows["attractor_from"], rows["attractor_until"]),
        }
    )
    caption = (
        "Attractors. These are parameters of the model, and need not be sites: the animal is seldom found "
        f"at a {CENTRE}. The dates are those of its fixes within the attractor's reach.{cells.ABOUT_DOUBT}"
    )
    return cells.by_entry(grouping, rows, columns, caption)
