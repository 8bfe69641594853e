"""The React example in Chromium, and a React Native app under Hermes, with real daemons."""

import json
import platform
import re
import shutil

import httpx
import pytest

from tests.web.rig import PACKAGE, ROOT, SUM, run

pytestmark = pytest.mark.web

# Every arm that is ever in the page, painted or not.
WATCH = """window.arms = new Set();
new MutationObserver(() => arms.add(document.querySelector("h1")?.dataset.arm))
    .observe(document, {subtree: true, childList: true, attributes: true})"""
COUNT_POSTS = """() => {
    const plain = fetch;
    window.posts = 0;
    window.fetch = (url, request) => (posts += request.method === "POST", plain(url, request));
}"""


@pytest.mark.timeout(600)
async def test_the_react_example_counts_every_purchase_and_shows_one_arm(rig, tarball, tmp_path):
    experiment = rig.create([SUM | {"name": "bought", "bounds": [0, 2]}], reports="compact")
    shop = shutil.copytree(
        ROOT / "examples/react", tmp_path / "shop", ignore=shutil.ignore_patterns("node_modules")
    )
    settings = {
        "server": f"{rig.tap_origin}/react",
        "policy": rig.policy,
        "token": rig.cluster.enrolment_key,
        "rollout": rig.analyst.rollout(experiment),
    }
    (shop / "settings.json").write_text(json.dumps(settings))
    run(shop, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", tarball)
    run(shop, "npm", "run", "build")
    rig.files["/shop.js"] = (shop / "public/shop.js").read_bytes()
    rig.files["/"] = rig.files["/basket"] = (shop / "public/index.html").read_bytes()
    assert b"react-dom-client.development" in rig.files["/shop.js"]  # or StrictMode does nothing

    shown, purchases = [], [0, 1, 2] * 4
    for count in purchases:
        async with rig.visitor(experiment, first=WATCH) as visitor:
            visitor.name = "react"
            tab = await visitor.context.new_page()
            await tab.goto(rig.site_origin)
            for purchase in range(count):
                await tab.get_by_text("basket").click()
                if purchase:
                    arms = await tab.evaluate("[...arms]")
                    await tab.reload()  # on a route that only records
                    await tab.evaluate("seen => seen.forEach(arm => arms.add(arm))", arms)
                await tab.get_by_text("Buy").click()
                await tab.get_by_text("Thank you").click()
            await tab.wait_for_selector("h1")
            (arm,) = filter(None, await tab.evaluate("[...arms]"))
            shown.append(arm)
            await tab.wait_for_function("localStorage['fedab/state']?.includes('reportId')")
            await visitor.close(tab)
    arms = rig.analyst.status(experiment).arms
    assert [arm.enrolled for arm in arms] == [shown.count(arm.name) for arm in arms]
    assert await rig.total(experiment, within=0.4) == sum(purchases)


async def test_a_lazy_route_below_a_suspense_boundary_makes_no_request(rig):
    experiment = rig.create([SUM])
    bundling = ("--bundle", "--jsx=automatic", "--log-level=error")
    app = run(PACKAGE, "node_modules/.bin/esbuild", "test/suspense.jsx", *bundling)
    async with rig.visitor(experiment) as visitor:
        given = {
            "server": f"{rig.tap_origin}/{visitor.name}",
            "policy": rig.policy,
            "experiment": experiment,
            "token": rig.cluster.enrolment_key,
        }
        tab = await visitor.context.new_page()
        await tab.goto(f"{rig.site_origin}/blank")
        await tab.evaluate("given => window.given = given", given)
        await tab.add_script_tag(content=app)
        await visitor.reached(1)
        await tab.evaluate(COUNT_POSTS)
        await tab.get_by_text("Buy").click()
        await tab.get_by_text("Loading").wait_for()
        await tab.evaluate("loadThanks()")
        await tab.get_by_text("Thank you").wait_for()
        # A report that a resumed device has planned runs before a timer that is set after it.
        assert await tab.evaluate("new Promise(done => setTimeout(() => done(posts)))") == 0
        await visitor.close(tab)
    assert await rig.total(experiment) == 1


def test_the_docs_react_native_snippet_awaits_only_inside_functions():
    page = (ROOT / "docs/developers/frameworks.md").read_text().partition("## React Native")[2]
    snippet = re.search(r"```jsx?\n(.*?)```", page, re.S)[1]
    # Metro makes each module a plain function, and this format refuses the same `await`.
    transform = "esbuild.transformSync(process.argv[1], {loader: 'jsx', format: 'cjs'})"
    run(PACKAGE, "node", "-e", f"const esbuild = require('esbuild'); {transform}", snippet)


@pytest.fixture(scope="module")
def app():
    return run(PACKAGE, "node", "test/hermes/build.js")


@pytest.mark.skipif(platform.machine() != "x86_64", reason="Hermes is published for x86 alone")
@pytest.mark.parametrize("reports", ["full", "compact"])
async def test_an_app_under_hermes_keeps_its_arm_and_counts_its_purchases(
    rig, app, reports, tmp_path
):
    folder = {"Linux": "linux64-bin", "Darwin": "osx-bin"}[platform.system()]
    hermes = PACKAGE / "node_modules/hermes-engine-cli" / folder / "hermes"
    experiment = rig.create([SUM], reports, name=f"茶 {reports} 🫖")
    given = {
        "server": rig.cluster.http,
        "policy": rig.policy,
        "experiment": experiment,
        "token": rig.cluster.enrolment_key,
        "replies": [],
    }
    while True:
        (tmp_path / "app.js").write_text(f"var given = {json.dumps(given)};\n{app}")
        said = json.loads(run(tmp_path, hermes, "-w", "app.js").splitlines()[0])
        if "url" not in said:
            break
        body = bytes(said.pop("body"))
        async with httpx.AsyncClient(trust_env=False) as network:
            reply = await network.request(**said, content=body)
        given["replies"].append(list(reply.raise_for_status().content))
    assert "problem" not in said
    (arm,) = (arm.name for arm in rig.analyst.status(experiment).arms if arm.enrolled)
    assert said == {"arms": [None, arm, arm, arm]}
    assert await rig.total(experiment) == 0.75
