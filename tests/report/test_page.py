import numpy as np
import pytest

from tests.posterior.handmade import REST, TRAVEL, known_run, simulated
from tests.states import state_values


def opened(browser, path):
    page, requests, complaints = browser.new_context(offline=True).new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.goto(path.as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert not complaints
    return page


def test_the_page_works_offline_and_names_stay_text(browser, written, awkward_names):
    page = opened(browser, written.folder / "report.html")
    assert page.title().startswith("Behaviors of 3 animals")
    assert page.locator("h2").all_inner_texts()[1:3] == ["How the input was read", "What was found"]
    assert (
        page.locator("main > section")
        .first.inner_text()
        .startswith(written.diagnostics().verdict.split(". ")[0])
    )
    assert {*awkward_names, "-resting</b>"} <= set(page.locator("td").all_text_contents())
    assert page.locator("script").count() == 1
    assert page.locator("img").count() == page.locator("figure").count() >= 12
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 1000)")
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 400


def test_a_thousand_animals_with_a_den_each(browser, tmp_path):
    places = 3000 * np.transpose(np.divmod(np.arange(1000), 32))
    dens = [state_values(mu=place, spread=(30, 30), tau=0.5, rho=0) for place in places]
    states = np.array([REST, TRAVEL, *dens])
    frame = simulated({f"cat {i}": (0, 2 + i) for i in range(1000)}, states, steps=24)
    run = known_run(frame, states=states, chains=2, draws=3, error=0, slots=3)
    report = run.write_results(tmp_path, "all")
    assert len(run.behaviors("all").summary) > 700 and len(run.behaviors().summary) == 2
    assert report.stat().st_size < 8e6

    page = opened(browser, report)
    assert page.evaluate("document.documentElement.scrollHeight") < 20_000
    table = page.locator("details", has_text="Each animal's behaviors").first
    table.locator("summary").click()
    table.locator("input").fill("cat 987")
    shown = table.locator("tbody tr:not([hidden]) td:first-child").all_text_contents()
    assert shown and set(shown) == {"cat 987"}
    table.locator("input").fill("")
    table.get_by_text("Steps", exact=True).click()
    steps = table.evaluate(
        "(table) => [...table.querySelectorAll('td:nth-child(4)')].map((td) => +td.textContent)"
    )
    assert len(steps) > 1000 and steps == sorted(steps)


@pytest.mark.filterwarnings("error")
def test_the_smallest_run_gets_a_page_too(tmp_path):
    frame = simulated({"a": (0,)}, steps=4).drop(columns="time")
    report = known_run(frame, chains=1, draws=1).write_results(tmp_path, figures="svg")
    assert "Convergence was not checked" in report.read_text(encoding="utf-8")
    assert "<svg" in (tmp_path / "figures" / "tracks.svg").read_text(encoding="utf-8")
