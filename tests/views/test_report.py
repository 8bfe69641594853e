import numpy as np
import pytest
from markupsafe import Markup

from fedab.views import report
from fedab.views.plots import HistogramPlot
from fedab.views.report import write_report
from fedab.views.result import of_result
from fedab_common.encoding.histogram import edges
from fedab_common.errors import InvalidInput
from fedab_common.result import Distribution
from tests.views import browser
from tests.views.results import changed, decided, effect, hostile, in_waves, masked, result, varied

CONSTANT = {"sampling_error": 0, "privacy_error": 0, "lower": 0, "upper": 0}
RESULTS = {
    "varied": varied(),
    "hostile": hostile(),
    "decided": decided(),
    "long": in_waves(result(effect()), 300, {7: ("aborted", "Too few.")}),
    "one-sided": result(effect(upper=1.0), alternative="greater"),
    "nothing compared": result(empty=["b"]),
    "no noise": result(effect(estimate=0, **CONSTANT), epsilon=10_000),
}
OBSERVE = """() => {
    const all = selector => [...document.querySelectorAll(selector)];
    const box = node => node.getBoundingClientRect();
    const middle = node => (box(node).left + box(node).right) / 2;
    const drawn = svg => {
        const [zero, bar, dot] = svg.querySelectorAll(".zero, .interval, circle");
        return [box(bar).left, middle(dot), box(bar).right].map(x => x - middle(zero));
    };
    return {
        text: document.body.innerText,
        title: document.title,
        active: all("script, img, link, iframe, object, [src], [href], [onerror]").length,
        verdicts: all("#headline td:last-child").map(node => node.textContent),
        summary: all("#headline tbody tr").map(row => box(row).bottom + scrollY),
        before: all("#headline table")
            .map(rows => all("section:not(#headline)").filter(s => box(s).y < box(rows).y)),
        colours: all("#effects circle")
            .map(dot => getComputedStyle(dot).fill.match(/\\d+/g).map(Number)),
        plots: all("#effects .plot").map(drawn),
        segments: all("#segments .plot").map(drawn),
        limits: all(".limit")
            .map(line => middle(line) - middle(line.parentNode.querySelector(".zero"))),
        looks: all("#waves table")
            .map(look => [...look.querySelectorAll(".interval")].map(bar => box(bar).width)),
        quantiles: all(".distribution").map(figure => {
            const [arm, line] = figure.querySelectorAll(".of-arm, .at-arm");
            return (middle(line) - box(arm).left) / box(arm).width;
        }),
    };
}"""


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    path, pages = tmp_path_factory.mktemp("reports") / "new" / "report.html", {}
    for name, shown in RESULTS.items():
        write_report(shown, path, {("visit", "b"): 0.018} if name == "one-sided" else None)
        pages[name] = path.read_text("utf-8")
    return pages


@pytest.fixture(scope="module")
async def seen(pages):
    """What Chromium makes of each report at each width."""
    found = {}
    async with browser.chromium() as chromium:
        tab = await chromium.new_page()
        for name, page in pages.items():
            await tab.set_content(page)
            for width in (360, 820, 1280):
                await tab.set_viewport_size({"width": width, "height": 800})
                found[name, width] = await tab.evaluate(OBSERVE)
                found[name, width]["misfits"] = await tab.evaluate(browser.MISFITS)
    return found


def test_page_refers_to_nothing_outside_itself(pages):
    assert "default-src 'none'" in pages["varied"]
    for reference in ("<script", "http:", "https:", "url(", "@import", "src=", "href="):
        assert reference not in pages["varied"]


@pytest.mark.slow
def test_page_fits_phone_and_desktop_with_no_figure_over_another(seen):
    assert {page: s["misfits"] for page, s in seen.items() if s["misfits"]} == {}


def test_names_stay_text(seen):
    page = seen["hostile", 1280]
    assert page["active"] == 0
    assert page["title"].startswith("</title><img")
    assert r'<img src=x onerror="document.title=1">{0}{{7*7}}[red]:smile:\u202e' in page["text"]
    assert "</style></title><script>document.title=1</script>" in page["text"]


def test_plot_draws_each_interval_to_scale(seen):
    for drawn, shown in zip(seen["varied", 1280]["plots"], varied().effects, strict=True):
        scale = (drawn[2] - drawn[0]) / (shown.upper - shown.lower)
        assert scale > 0
        expected = [x * scale for x in (shown.lower, shown.estimate, shown.upper)]
        assert drawn == pytest.approx(expected, abs=2)


def test_open_end_of_a_one_sided_interval_does_not_squeeze_the_plot(seen):
    page = seen["one-sided", 1280]
    assert page["plots"][0][0] > 50
    assert "+0.0102 or more" in page["text"]
    assert "true effect +0.0180 inside the interval" in " ".join(page["text"].split())


def test_each_row_has_its_finding(seen):
    unclear = ["no clear difference"] * 3
    assert seen["varied", 360]["verdicts"] == ["higher", "lower", "not confirmed", *unclear]


def test_page_says_all_that_a_reader_needs(seen):
    for words in (
        *varied().warnings,
        varied().scope,
        "one page raised visit, and wallet lowered visit compared with current",
        "lift withheld. The control's mean cannot be told from zero.",
        "anywhere from -310.0 to +280.0",
        "privacy’s share of variance",
        "No device joined voice",
        "19,400",
        "at most 2.72 times",
        "At most 5% of an arm’s roster",
        "970 devices in current",
        "An aggregator that lies",
        "Bounds or segment values that were taken from the data",
    ):
        assert words in seen["varied", 1280]["text"]
    assert "no meaningful protection" in seen["no noise", 360]["text"]


def result_html(shown):
    return report.notebook(of_result(shown))


def words_of(shown):
    return Markup(report.page(shown).partition("<body>")[2]).striptags()


def test_page_gives_the_bounds_the_date_and_the_source():
    for words in ("bounds 0 to 10,000", "9 March 2026, 06:30 UTC", "Source: visits.csv"):
        assert words in words_of(decided())


@pytest.mark.parametrize("hidden", [{"sampling_error": 0}, {"sampling_hidden": True}])
def test_sampling_error_that_the_noise_hides_is_not_given_as_a_figure(hidden):
    words = words_of(result(effect(**hidden)))
    assert "visit, b hidden by the noise" in words
    assert "10%" not in words.partition("hidden by the noise")[2].partition("Who was")[0]


def test_caveat_is_part_of_the_headline():
    shown = changed(result(effect()), caveats=("This holds only for 350 rows.",))
    assert "compared with a. This holds only for 350 rows." in words_of(shown)
    assert "This holds only for 350 rows." in result_html(shown)


@pytest.mark.parametrize(
    ("masks", "said", "unsaid"),
    [
        ("peers", ["The aggregator follows the protocol", "970 devices in a"], ["trustee"]),
        ("both", ["the aggregator may cheat", "may pool", "970 devices in a"], ["lies about keys"]),
        ("trustee", ["do not pool", "read every outcome"], ["roster", "unmask", "neighbours"]),
    ],
)
def test_page_states_the_assumptions_of_its_own_mode_alone(masks, said, unsaid):
    words = words_of(masked(masks))
    assert [part for part in said + unsaid if part in words] == said


@pytest.mark.parametrize("masks", ["peers", "both", "trustee"])
def test_a_mode_that_withstands_a_cheating_aggregator_says_whose_epsilon_then_holds(masks):
    assert ("each device’s policy allows" in words_of(masked(masks))) == (masks != "peers")


def test_invalid_reports_are_counted_on_the_page():
    assert "46 invalid reports were dropped" in words_of(masked("trustee", invalid=23))


def test_waves_show_each_interval_narrowing_and_what_was_lost(seen):
    page = seen["decided", 1280]
    assert len(page["looks"]) == 4
    for widths in page["looks"]:
        assert len(widths) == 12
        assert widths[2:] == sorted(widths[2:], reverse=True)
        assert widths[2] > 2 * widths[-1]
    for words in ("Wave 4 was aborted. Arm wallet", "Wave 9 was set aside.", "It is safe to stop."):
        assert words in page["text"]
    assert len(seen["long", 360]["looks"][0]) == 50


def test_goal_makes_one_rise_green_and_another_red(seen):
    page = seen["decided", 1280]
    (red, green, _), *_, (worse_red, worse_green, _) = page["colours"]
    assert green > 2 * red
    assert worse_red > 2 * worse_green
    assert page["verdicts"][0] == "better"
    assert page["verdicts"][-2:] == ["guardrail held", "guardrail broken"]


def test_the_verdict_and_a_row_for_each_metric_fit_a_phones_first_screen(seen):
    page = seen["decided", 360]
    assert len(page["summary"]) == len(decided().effects) and max(page["summary"]) < 600
    assert page["before"] == [[]] and page["text"].lower().count("do not ship") == 1


def test_guardrail_is_drawn_where_the_harm_begins(seen):
    page, broken = seen["decided", 1280], decided().effects[-1]
    scale = page["plots"][-1][1] / broken.estimate
    assert page["limits"][-1] == pytest.approx(broken.guardrail * scale, abs=2)


def test_segments_have_sizes_intervals_and_their_test(seen):
    page = seen["decided", 1280]
    shown = [part for part in decided().segments if not part.withheld]
    scale = page["segments"][0][1] / shown[0].estimate
    for drawn, part in zip(page["segments"], shown, strict=True):
        expected = [x * scale for x in (part.lower, part.estimate, part.upper)]
        assert drawn == pytest.approx(expected, abs=2)
    for words in (
        "de\t9,012\t9,103",
        "too small to tell",
        "differs between segments (p = 0.0002",
    ):
        assert words in page["text"]


def test_quantile_is_marked_where_its_share_ends_and_the_clipped_share_is_given(seen):
    page, load = seen["decided", 360], decided().effects[-1]
    bars = HistogramPlot(load.distribution).arm
    marked = int(page["quantiles"][-1] * len(bars))
    assert sum(bars[:marked]) <= 0.95 <= sum(bars[: marked + 1])
    assert "At or above 10,000: about 1.2% in current and 1.9% in wallet" in page["text"]
    assert "At or below 0: about 0.0% in current" in page["text"]


@pytest.mark.parametrize("bounds", [(0, 10_000), (-500, 10_000), (-10_000, -3)])
def test_jumps_in_the_buckets_widths_make_no_false_peaks(bounds):
    cuts = edges(bounds)
    even = np.diff(cuts) / (bounds[1] - bounds[0])
    bars = HistogramPlot(Distribution(edges=cuts, control=even, arm=even)).arm[1:-1]
    assert sum(bars) == pytest.approx(1)
    assert not any(a < b > c for a, b, c in zip(bars, bars[1:], bars[2:], strict=False))


def test_notebook_fragment_has_the_figures_and_escapes_names():
    assert "[+0.06994, +0.08326]" in result_html(varied())
    for words in ("Do not ship", "guardrail broken", "too small to tell", "Wave 9 was set aside"):
        assert words in result_html(decided())
    fragment = result_html(hostile())
    assert "&lt;img src=x" in fragment
    assert not any(tag in fragment for tag in ("<img", "<script", "<style", "<html"))


def test_unwritable_path_is_named(tmp_path):
    with pytest.raises(InvalidInput, match="cannot be written"):
        write_report(varied(), tmp_path)
