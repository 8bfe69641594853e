// With the real libraries. tests/web has React in a browser, and React Native's engine.

import assert from "node:assert/strict";
import { type TestContext, test } from "node:test";
import { GrowthBook } from "@growthbook/growthbook";
import { OpenFeature, ProviderEvents } from "@openfeature/web-sdk";
import { act, createElement, lazy, type ReactNode, Suspense } from "react";
import { renderToString } from "react-dom/server";
import { create } from "react-test-renderer";
import { OpenFeatureProvider } from "../src/openfeature.js";
import { FedabProvider, useArm, useDevice } from "../src/react.js";
import { nativeOptions } from "../src/react-native.js";
import { clock, OPEN, offline, Server, settle, TRUSTEE } from "./server.js";

function Shop() {
  assert.ok(useDevice());
  return useArm("test") ?? "neither";
}

test("a server renders no arm, and enrols nobody", async () => {
  const props = {
    server: "/ab",
    policy: { trustees: [TRUSTEE] },
    experiments: { test: { rollout: OPEN, fallback: "a" } },
    fetch: () => assert.fail("it has called the server"),
    onError: assert.ifError,
  };
  assert.equal(renderToString(createElement(FedabProvider, props, createElement(Shop))), "neither");
  await settle();
  const unlisted = createElement(FedabProvider, { ...props, experiments: {} }, createElement(Shop));
  assert.throws(() => renderToString(unlisted), /Add "test" to FedabProvider/);
  assert.throws(() => renderToString(createElement(Shop)), /needs a FedabProvider/);
});

test("OpenFeature gets the arm, hears of a stop, and tracks without a request", async (t) => {
  const time = clock(t);
  const [server, changed] = [new Server(), [] as unknown[]];
  const provider = new OpenFeatureProvider(server.tab(), { test: { rollout: OPEN } });
  await OpenFeature.setProviderAndWait(provider);
  const client = OpenFeature.getClient();
  client.addHandler(ProviderEvents.ConfigurationChanged, (event) =>
    changed.push(event?.flagsChanged),
  );
  assert.equal(server.credentials.size, 0);
  assert.equal(client.getStringValue("test", "a"), "b");
  assert.equal(client.getBooleanDetails("test", false).errorCode, "TYPE_MISMATCH");
  assert.equal(client.getStringDetails("other", "a").errorCode, "FLAG_NOT_FOUND");
  await settle();
  client.track("x");
  client.track("x", { value: 2.5 });
  await settle();
  assert.deepEqual([server.total, server.reports, server.asked], [3.5, [], 0]);

  server.rollout = { ...OPEN, show: "a" };
  time.tick(30_000);
  await settle();
  assert.deepEqual([changed, client.getStringValue("test", "b")], [[["test"]], "a"]);
  await OpenFeature.close();
  assert.deepEqual(server.versions, [1, 2]);
});

test("GrowthBook's trackingCallback enrols the visitor in the arm that it shows", async () => {
  const server = new Server({ assignment: "device" });
  const device = server.tab();
  // The recipe in docs/developers/frameworks.md.
  const growthbook = new GrowthBook({
    attributes: { id: "visitor" },
    trackingCallback(experiment, result) {
      device.enrol(experiment.key, { arm: result.key }).catch(console.warn);
    },
  });
  const meta = [{ key: "a" }, { key: "b" }];
  const shown = growthbook.run({ key: "test", variations: ["old", "new"], weights: [0, 1], meta });
  device.record("test", { x: 1 });
  await settle();
  assert.deepEqual([shown.value, server.wanted, server.total], ["new", ["b"], 1]);
});

test("a device goes on reporting when its OpenFeature provider is replaced", async (t) => {
  const time = clock(t);
  const server = new Server();
  const device = server.tab({ reportEveryMs: 5_000 });
  const provider = () => new OpenFeatureProvider(device, { test: { rollout: OPEN } });
  await OpenFeature.setProviderAndWait(provider());
  OpenFeature.getClient().getStringValue("test", "a");
  await settle();
  await OpenFeature.setProviderAndWait(provider());
  await settle();
  const before = server.reports.length;
  await time.tickAsync(6_000);
  assert.ok(server.reports.length > before);
  await OpenFeature.clearProviders();
});

for (const [trouble, errorCode] of [
  [offline, "GENERAL"],
  [async () => Response.json({ code: "not_found" }, { status: 404 }), "FLAG_NOT_FOUND"],
] as const) {
  test(`OpenFeature gives each caller their own default, with the error ${errorCode}`, async () => {
    const server = new Server();
    server.trouble = trouble;
    await OpenFeature.setProviderAndWait(new OpenFeatureProvider(server.tab(), { test: {} }));
    const details = (given: string) => OpenFeature.getClient().getStringDetails("test", given);
    assert.equal(details("first").reason, "STALE");
    await settle();
    const { value, reason, errorCode: code } = details("second");
    assert.deepEqual([value, reason, code], ["second", "ERROR", errorCode]);
    await OpenFeature.clearProviders();
  });
}

/** Renders as React Native does: with effects, and with no page. */
async function render(t: TestContext, tree: ReactNode) {
  t.mock.method(console, "error", () => {}); // the renderer says that it is deprecated
  Object.assign(globalThis, { IS_REACT_ACT_ENVIRONMENT: true });
  let root: ReturnType<typeof create> | undefined;
  await act(async () => {
    root = create(tree as never);
  });
  await settle();
  assert.ok(root);
  return root;
}

function provided(server: Server, child: ReactNode, options: object = { storage: server.storage }) {
  const experiments = { test: { rollout: OPEN } };
  const props = { server: "https://ab.example", policy: { trustees: [TRUSTEE] }, experiments };
  return createElement(FedabProvider, { ...props, fetch: server.fetch, ...options }, child);
}

test("a lazy route below a Suspense boundary makes no request", async (t) => {
  const [time, server] = [clock(t), new Server()];
  const app = (route: ReactNode) => createElement(Suspense, null, provided(server, route));
  const root = await render(t, app(createElement(Shop)));
  await time.tickAsync(1);
  assert.deepEqual([root.toJSON(), server.versions], ["b", [1]]);
  let load = () => {};
  const loaded = new Promise<void>((resolve) => (load = resolve));
  const Thanks = lazy(() => loaded.then(() => ({ default: () => "thanks" })));
  await act(async () => root.update(app(createElement(Thanks))));
  await act(async () => load());
  await time.tickAsync(1);
  assert.deepEqual([root.toJSON(), server.versions, server.asked], ["thanks", [1], 0]);
  await act(async () => root.unmount());
  assert.deepEqual(server.versions, [1, 2]);
});

test("outside a page, a provider without storage says so, and calls nobody", async (t) => {
  const server = new Server();
  const rendered = render(t, provided(server, createElement(Shop), {}));
  await assert.rejects(rendered, ({ errors }: AggregateError) => /needs `storage`/.test(errors[0]));
  await settle();
  assert.equal(server.credentials.size, 0);
});

test("a phone app reports in the background, and not for a payment sheet", async (t) => {
  const [time, server] = [clock(t), new Server()];
  let listener = (_: string) => {};
  const appState = {
    currentState: "active",
    addEventListener(_: "change", given: typeof listener) {
      listener = given;
      return { remove() {} };
    },
  };
  const storage = { getAllKeys: async () => [] } as never;
  const { lifecycle } = await nativeOptions({ storage, appState });
  const pass = async (...states: string[]) => {
    for (appState.currentState of states) listener(appState.currentState);
    await time.tickAsync(1);
    return [server.reports.length, server.asked];
  };
  await server.tab({ lifecycle }).enrol("test");
  assert.deepEqual(await pass(), [1, 0]);
  assert.deepEqual(await pass("inactive", "active"), [1, 0]);
  await lifecycle.quietly(() => pass("background"));
  assert.deepEqual(await pass("active"), [1, 0]);
  assert.deepEqual(await pass("inactive", "background", "active"), [2, 1]);
});
