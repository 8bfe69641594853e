import os

import pytest

from fedab.views.report import write_report
from fedab.views.result import result_html
from fedab_common.errors import InvalidInput
from tests.views import browser
from tests.views.results import effect, hostile, result, varied

CONSTANT = {"sampling_error": 0, "privacy_error": 0, "lower": 0, "upper": 0}
RESULTS = {
    "varied": varied(),
    "hostile": hostile(),
    "one-sided": result(effect(upper=1.0), alternative="greater"),
    "nothing compared": result(empty=["b"]),
    "no noise": result(effect(estimate=0, **CONSTANT), epsilon=10_000),
}
PAGES = [(name, width) for name in RESULTS for width in (360, 820, 1280)]
OBSERVE = """w => {
    const all = selector => [...w.document.querySelectorAll(selector)];
    const box = node => node.getBoundingClientRect();
    const middle = node => (box(node).left + box(node).right) / 2;
    const collide = (a, b) => box(a).right > box(b).left + 1 && box(b).right > box(a).left + 1
        && box(a).bottom > box(b).top + 3 && box(b).bottom > box(a).top + 3;
    const labels = all(".n, svg text, .verdict, dt");
    return {
        text: w.document.body.innerText,
        title: w.document.title,
        active: all("script, img, link, iframe, object, [src], [href], [onerror]").length,
        overflow: w.document.documentElement.scrollWidth - w.innerWidth,
        collisions: labels.filter((a, i) => labels.slice(0, i).some(b => collide(a, b)))
            .map(node => node.textContent),
        verdicts: all(".verdict").map(node => node.textContent),
        plots: all(".effect > svg").map(svg => {
            const [zero, bar, dot] = svg.querySelectorAll(".zero, .interval, circle");
            return [box(bar).left, middle(dot), box(bar).right].map(x => x - middle(zero));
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
def seen(pages):
    """What Chromium makes of each report at each width."""
    if not browser.CHROMIUM and not os.environ.get("CI"):
        pytest.skip("chromium is not on PATH")
    answers = browser.evaluate([(pages[name], width) for name, width in PAGES], OBSERVE)
    return dict(zip(PAGES, answers, strict=True))


def test_page_refers_to_nothing_outside_itself(pages):
    assert "default-src 'none'" in pages["varied"]
    for reference in ("<script", "http:", "https:", "url(", "@import", "src=", "href="):
        assert reference not in pages["varied"]


def test_page_fits_phone_and_desktop_with_no_figure_over_another(seen):
    assert {page: s["overflow"] for page, s in seen.items() if s["overflow"] > 0} == {}
    assert {page: s["collisions"] for page, s in seen.items() if s["collisions"]} == {}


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
    assert page["plots"][0][0] > 100
    assert "+0.0102 or more" in page["text"]
    assert "The true effect is +0.0180, inside" in page["text"]


def test_verdicts_follow_the_adjusted_p_values(seen):
    unclear = ["No clear difference"] * 3
    assert seen["varied", 360]["verdicts"] == ["Higher", "Lower", "Not confirmed", *unclear]


def test_page_says_all_that_a_reader_needs(seen):
    for words in (
        *varied().warnings,
        varied().scope,
        "one page raised visit, and wallet lowered visit compared with current",
        "Lift withheld. The control's mean cannot be told from zero.",
        "anywhere from -310.0 to +280.0",
        "Privacy: 10% of the variance",
        "No device joined this arm",
        "19,400",
        "at most 2.72 times",
        "At most 5% of an arm’s devices",
        "A server that lies",
    ):
        assert words in seen["varied", 360]["text"]
    assert "no meaningful protection" in seen["no noise", 360]["text"]


def test_notebook_fragment_has_the_figures_and_escapes_names():
    assert "[+0.06994, +0.08326]" in result_html(varied())
    fragment = result_html(hostile())
    assert "&lt;img src=x" in fragment
    assert not any(tag in fragment for tag in ("<img", "<script", "<style", "<html"))


def test_unwritable_path_is_named(tmp_path):
    with pytest.raises(InvalidInput, match="cannot be written"):
        write_report(varied(), tmp_path)
