"""The page's first screen: what was found, how far to trust it, and the map."""

from collections.abc import Sequence

from torchstap._base.wording import count, percent
from torchstap._posterior.behaviors import Behaviors, grouping_of
from torchstap._report.explorer import explorer
from torchstap._report.facts import Facts
from torchstap._report.sections.parts import Caution, Part, Points, Section, Verdict

_MOST = 5  # behaviors that get a line


def first_screen(behaviors: Behaviors, facts: Facts, animals: Sequence[str] | None) -> Section:
    tracks, summary, sites = grouping_of(behaviors).fitted.tracks, behaviors.summary, behaviors.sites()
    lead = f"{count(len(summary), 'behavior')} in {count(summary['steps'].sum(), 'step')}"
    if len(sites):
        shared = int((sites["shared_with"] != "").sum())
        lead += f", with {count(len(sites), 'site')} of rest or return" + f" ({shared:,} shared)" * bool(
            shared
        )
    largest = summary.nlargest(_MOST, "steps").sort_index()
    lines = [
        f"{name if isinstance(name, str) else f'Behavior {name}'}, {percent(share)} of the time. {text}."
        for name, share, text in zip(
            largest["behavior"], largest["share"], largest["description"], strict=True
        )
    ]
    lines += [f"{count(len(summary) - _MOST, 'smaller one')}, listed below."] * (len(summary) > _MOST)
    parts: list[Part] = [
        f"{lead}.",
        Points(tuple(lines)),
        Verdict(trust(facts)),
        *map(Caution, facts.cautions),
    ]
    if doubts := len(tracks.account.warnings):
        parts.append(
            Caution(f"The reading of the input has {count(doubts, 'warning')}, near the end of this page.")
        )
    return Section("What was found", (*parts, explorer(behaviors, animals)))


def trust(facts: Facts) -> str:
    """What the chains have settled, in a sentence that can stand in an article."""
    diagnostics, table = facts.diagnostics, facts.diagnostics.table
    if diagnostics.status == "unchecked":
        return "There are too few chains or draws to check them."
    text = f"The largest R-hat is {table['r_hat'].max():.2f}, and "
    text += f"the fewest effective draws are {table['ess_bulk'].min():,.0f}."
    findings = diagnostics.findings
    if diagnostics.status == "doubtful":
        return f"{text} But the search for modes, or the divergences, leave the result in doubt."
    if diagnostics.converged or findings.empty:
        return text
    labels, rest = findings.iloc[0], findings.iloc[1:]
    return (
        f"{text} The labels of the default {labels['about']} "
        f"{'repeat' if labels['settled'] else 'do not repeat'} between chains; {(~rest['settled']).sum():,} "
        f"of the {len(rest):,} statements about single animals are not settled."
    )
